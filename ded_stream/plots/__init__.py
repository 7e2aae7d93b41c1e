"""Every matplotlib picture. Each function returns a figure, and writes no file."""
