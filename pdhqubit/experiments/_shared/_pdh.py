"""The PDH signal, whichever detector took it."""

import numpy as np
import xarray as xr

from pdhqubit.engine import Setup
from pdhqubit.signal import TONES, pdh_signal


def pdh_of(shots: xr.Dataset, prefix: str = "") -> np.ndarray:
    """One measurement's PDH signal, from its tones or from a square-law detector."""
    if prefix + "pdh" in shots:
        return shots[prefix + "pdh"].values
    return np.asarray(pdh_signal(*(shots[prefix + tone].values for tone in TONES)))


def pdh_unit(setup: Setup) -> str:
    """A product of two tones, or a detector's own output."""
    return "V" if setup.wiring.square_law else "V²"
