"""Simulated instruments at the wire, and the fridge that they share."""

from pdhqubit_twins._alazar import ATS9360Twin
from pdhqubit_twins._awg import HDAWGTwin
from pdhqubit_twins._digitizer import AqMD3Twin
from pdhqubit_twins._fridge import Fridge
from pdhqubit_twins._loopback import serve_generator

__all__ = ["ATS9360Twin", "AqMD3Twin", "Fridge", "HDAWGTwin", "serve_generator"]
