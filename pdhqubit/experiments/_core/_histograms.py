"""IQ histograms of a run's shots, stored as datasets of their own since plottr makes none."""

from collections import defaultdict

import numpy as np
import xarray as xr

from pdhqubit.signal import pdh_signal
from pdhqubit.storage._reader import StoredRun

_BINS = 60


def histogram(run: StoredRun, section: str, name: str) -> xr.Dataset | None:
    """All of the section's shots, and those of each prepared state. None if there are none."""
    reach, unit = 0.0, "V"
    for shots in run.each_point(section):
        values, unit = _quantity(shots, name)
        reach = max(reach, float(np.abs(values).max()))
    if not reach > 0:
        return None
    counts: dict[str, np.ndarray] = defaultdict(lambda: np.zeros((_BINS, _BINS)))
    for shots in run.each_point(section):
        values = _quantity(shots, name)[0]
        counts["all"] += _binned(values, reach)
        if (label := name.removesuffix("carrier").removesuffix("pdh") + "prepared") in shots:
            for state, letter in enumerate("ge"):
                counts[letter] += _binned(values[shots[label].values == state], reach)
    centres = (np.arange(_BINS) + 0.5) * 2 * reach / _BINS - reach
    titles = {"all": "Shots", "g": "Shots prepared in g", "e": "Shots prepared in e"}
    return xr.Dataset(
        {
            f"counts_{key}": (("q", "i"), values, {"long_name": titles[key], "units": ""})
            for key, values in counts.items()
        },
        {axis: (axis, centres, {"long_name": axis.upper(), "units": unit}) for axis in "qi"},
    )


def _quantity(shots: xr.Dataset, name: str) -> tuple[np.ndarray, str]:
    if name in shots:
        return shots[name].values, "V"
    tones = (
        shots[name.removesuffix("pdh") + tone].values for tone in ("lower", "carrier", "upper")
    )
    return np.asarray(pdh_signal(*tones)), "V^2"


def _binned(values: np.ndarray, reach: float) -> np.ndarray:
    i, q = (
        np.clip(((part / reach + 1) * _BINS / 2).astype(int), 0, _BINS - 1)
        for part in (values.real, values.imag)
    )
    # I runs fastest, since plottr puts the last axis across.
    return np.bincount(q * _BINS + i, minlength=_BINS**2).reshape(_BINS, _BINS)
