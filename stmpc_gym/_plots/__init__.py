"""Every figure, from plain arrays. Importing a module here imports matplotlib."""
