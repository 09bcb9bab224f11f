"""What every part uses: errors, checked values, atomic storage, tables, progress and workers."""
