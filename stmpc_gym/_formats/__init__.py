"""Bytes to plain data and back. Nothing here knows a Loop, and reading never runs code."""
