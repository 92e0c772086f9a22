"""Simulated instruments at the wire, and the fridge that they share."""

from pdhqubit_twins._awg import HDAWGTwin
from pdhqubit_twins._fridge import Fridge

__all__ = ["Fridge", "HDAWGTwin"]
