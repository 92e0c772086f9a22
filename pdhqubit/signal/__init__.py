"""Demodulation, the PDH signal and the scissors phase: arrays in, arrays out."""
