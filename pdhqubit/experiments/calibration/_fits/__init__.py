"""The steps' fits: arrays in, estimates out."""
