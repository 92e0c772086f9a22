"""Repeats a stored run on the twins, and compares the two."""
