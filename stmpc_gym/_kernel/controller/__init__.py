"""What the controller knows and does. Nothing here can see a true state."""
