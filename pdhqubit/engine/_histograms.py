"""IQ histograms of a run's shots, stored as datasets of their own since plottr makes none."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from pdhqubit.signal import TONES, pdh_signal
from pdhqubit.storage import StoredRun

_BINS = 60


def histograms(run: StoredRun, section: str, names: Sequence[str]) -> dict[str, xr.Dataset]:
    """For each quantity: all of the section's shots, and those of each prepared state."""
    reaches, units = dict.fromkeys(names, 0.0), {}
    for shots in run.each_point(section) if names else ():
        for name in names:
            values, units[name] = _quantity(shots, name)
            reaches[name] = max(reaches[name], float(np.abs(values).max()))
    counts: dict[str, dict[str, np.ndarray]] = {name: {} for name in names if reaches[name] > 0}
    for shots in run.each_point(section) if counts else ():
        for name, tally in counts.items():
            for key, values in _by_state(shots, name).items():
                tally[key] = tally.get(key, 0) + _binned(values, reaches[name])
    return {name: _on_grid(tally, reaches[name], units[name]) for name, tally in counts.items()}


def _by_state(shots: xr.Dataset, name: str) -> dict[str, np.ndarray]:
    values = _quantity(shots, name)[0]
    label = name.removesuffix("carrier").removesuffix("pdh") + "prepared"
    if label not in shots:
        return {"all": values}
    prepared = shots[label].values
    return {"all": values, "g": values[prepared == 0], "e": values[prepared == 1]}


def _on_grid(counts: dict[str, np.ndarray], reach: float, unit: str) -> xr.Dataset:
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
    tones = (shots[name.removesuffix("pdh") + tone].values for tone in TONES)
    return np.asarray(pdh_signal(*tones)), "V²"


def _binned(values: np.ndarray, reach: float) -> np.ndarray:
    i, q = (
        np.clip(((part / reach + 1) * _BINS / 2).astype(int), 0, _BINS - 1)
        for part in (values.real, values.imag)
    )
    # I runs fastest, since plottr puts the last axis across.
    return np.bincount(q * _BINS + i, minlength=_BINS**2).reshape(_BINS, _BINS)
