"""A process that counts and estimates a range of pixels."""
