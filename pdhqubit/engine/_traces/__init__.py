"""Keeping a run's raw records, and demodulating them again."""
