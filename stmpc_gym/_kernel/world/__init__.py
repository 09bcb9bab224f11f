"""The plants, their sensors and their links."""
