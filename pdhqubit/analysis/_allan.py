"""The overlapping Allan deviation of any evenly sampled quantity."""

import math
from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdhqubit._errors import InputError

_FEWEST = 3  # averages that a stretch must hold


def allan_deviation(values: ArrayLike, interval: ArrayLike = 1.0) -> dict[str, NDArray]:
    """The RMS change between neighbouring averages over a time τ, divided by √2.

    The averages overlap, and τ goes in octaves up to a third of the longest stretch. Nothing is
    averaged across a gap, and no drift is removed.

    Args:
        values: Readings of a frequency, a fractional frequency or any other quantity, each
            averaged over one interval. NaN marks a gap.
        interval: Seconds from one reading to the next, or the time of each reading. A step that
            is over 50 % off the usual one is a gap.

    Returns:
        The arrays `tau_s`, `deviation` and `deviation_err`, the last two in the unit of `values`.
    """
    readings, seconds = _numbers(values, "values"), _numbers(interval, "interval")
    if readings.ndim != 1 or readings.size < _FEWEST:
        raise InputError(f"values: give a flat list of at least {_FEWEST} readings.")
    if seconds.shape not in ((), readings.shape):
        raise InputError("interval: give one number, or one time for each reading.")
    steps = np.diff(seconds) if seconds.ndim else np.full(readings.size - 1, seconds)
    if not np.all(np.isfinite(steps) & (steps > 0)):
        raise InputError("interval: give a positive number of seconds, or times that rise.")
    usual, known = float(np.median(steps)), np.isfinite(readings)
    breaks = (np.abs(steps - usual) > usual / 2) | ~known[1:] | ~known[:-1]
    found = pooled_allan_deviation(np.split(readings, np.flatnonzero(breaks) + 1), usual)
    if not found["tau_s"].size:
        raise InputError(f"values: no {_FEWEST} readings follow each other without a gap.")
    return found


def pooled_allan_deviation(stretches: Iterable[NDArray], interval: float) -> dict[str, NDArray]:
    """The same for readings that are already split at their gaps."""
    import allantools

    sums: dict[int, NDArray] = {}
    for stretch in (stretch for stretch in stretches if stretch.size >= _FEWEST):
        octaves = 2.0 ** np.arange(int(math.log2(stretch.size / _FEWEST)) + 1)
        # To allantools, a quantity that is averaged rather than accumulated is a "frequency".
        taus, deviations, _, pairs = allantools.oadev(
            stretch - stretch.mean(), data_type="freq", taus=octaves
        )
        for tau, deviation, count in zip(taus, deviations, pairs, strict=True):
            terms = np.array([count * deviation**2, count, stretch.size / tau - 1])
            sums[round(tau)] = sums.get(round(tau), 0) + terms
    squares, counts, independent = np.reshape([sums[tau] for tau in sorted(sums)], (-1, 3)).T
    deviations = np.sqrt(squares / counts)
    return {
        "tau_s": interval * np.array(sorted(sums), float),
        "deviation": deviations,
        "deviation_err": deviations / np.sqrt(2 * independent),
    }


def _numbers(values: ArrayLike, name: str) -> NDArray[np.float64]:
    try:
        if not np.iscomplexobj(values):
            return np.asarray(values, float)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name}: give real numbers.")
