"""The check of a rack before its first run."""
