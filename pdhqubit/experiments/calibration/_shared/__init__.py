"""Pulses, columns and conclusions that several steps use."""
