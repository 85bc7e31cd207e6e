"""Reading and writing zone text."""
