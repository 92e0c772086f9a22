"""Demodulation, the PDH signal and the scissors phase: arrays in, arrays out."""

from pdhqubit.signal._demodulate import demodulate
from pdhqubit.signal._pdh import pdh_signal, scissors_phase

__all__ = ["demodulate", "pdh_signal", "scissors_phase"]
