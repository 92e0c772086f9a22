"""Readers for data taken elsewhere."""
