"""Pulses and columns that several experiments use."""
