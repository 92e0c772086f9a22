"""Simulated instruments at the wire, and the fridge that they share."""
