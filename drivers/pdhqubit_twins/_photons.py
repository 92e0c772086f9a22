"""The field in a resonator, as the compiled walk through a qubit's history reads it.

The field is a forced part, which the open windows would raise in an empty resonator, plus a free
part that only rings down. Times and rates are in steps. `plays` says which windows are open:
(whether each play has closed, the oldest that has not, one past the last that has opened).
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d

from pdhqubit_twins._cache import Cache
from pdhqubit_twins._kernel import inner
from pdhqubit_twins._resonator import Feed, Hanger, respond
from pdhqubit_twins._truth import LEVELS
from pdhqubit_twins._upconversion import STEP

STRIDE = 8  # steps

Plays = tuple[NDArray[np.bool_], int, int]


class Tables(NamedTuple):
    """The windows' responses, joined. Levels come first in each table."""

    fields: NDArray[np.complex64]
    peaks: NDArray[np.float32]
    strides: NDArray[np.float32]  # the highest peak of the stride that begins there
    exposures: NDArray[np.float64]  # the sum of the squared peaks before it
    highest: NDArray[np.float32]  # of each window's peaks
    residues: NDArray[np.complex64]  # of each window
    origins: NDArray[np.int64]  # where in `peaks` each play would have step 0
    windows: NDArray[np.int64]  # of each play
    starts: NDArray[np.int64]
    ends: NDArray[np.int64]
    steady: NDArray[np.complex128]  # from the idle field
    poles: NDArray[np.complex128]
    decays: NDArray[np.complex128]  # of a free field, over 0 to STEP samples
    photons: float  # in a field of 1


def tabulate(feed: Feed, hanger: Hanger, step: float, photons: float, cache: Cache) -> Tables:
    responses = [cache.get(respond, window, hanger) for window in feed.windows]
    fields = [r.field for r in responses] or [np.zeros((LEVELS, STEP), np.complex64)]
    peaks = [r.peaks for r in responses] or [np.zeros((LEVELS, 1), np.float32)]
    residues = [r.residue for r in responses] or [np.zeros(LEVELS, np.complex64)]
    joined = np.concatenate(peaks, axis=1)
    squares = np.square(joined, dtype=np.float64)
    return Tables(
        fields[0] if len(fields) == 1 else np.concatenate(fields, axis=1),
        joined,
        maximum_filter1d(joined, STRIDE, mode="nearest", origin=-STRIDE // 2),
        squares.cumsum(axis=1) - squares,
        np.stack([table.max(axis=1) for table in peaks], axis=1),
        np.stack(residues, axis=1),
        np.cumsum([0] + [table.shape[1] for table in peaks])[feed.index] - feed.start,
        feed.index,
        feed.start,
        feed.end,
        feed.idle * hanger.response(np.zeros(1))[:, 0].astype(np.complex128),
        hanger.poles * step,
        np.exp(hanger.poles[:, None] * (step / STEP * np.arange(STEP + 1))),
        float(photons),
    )


@inner
def square(field: complex) -> float:
    return field.real * field.real + field.imag * field.imag


@inner
def decayed(free: complex, pole: complex, steps: float) -> complex:
    """A free field, so many steps later."""
    if pole.real * steps < -30 or square(free) < 1e-24:
        return 0j
    return free * cmath.exp(pole * steps) if steps else free


@inner
def forced(tables: Tables, plays: Plays, level: int, sample: int) -> complex:
    """At a sample of the AWG."""
    closed, oldest, opened = plays
    field = tables.steady[level]
    for play in range(oldest, opened):
        if not closed[play]:
            field += tables.fields[level, tables.origins[play] * STEP + sample]
    return field


@inner
def ceilings(tables: Tables, plays: Plays, level: int, now: int) -> tuple[float, float, float]:
    """Sizes that the forced field stays under: for a step, a stride, and until a window opens."""
    closed, oldest, opened = plays
    here = near = far = math.sqrt(square(tables.steady[level]))
    for play in range(oldest, opened):
        if not closed[play]:
            here += tables.peaks[level, tables.origins[play] + now]
            near += tables.strides[level, tables.origins[play] + now]
            far += tables.highest[level, tables.windows[play]]
    return here, near, far


@inner
def most_exposure(tables: Tables, oldest: int, level: int, now: int, until: int) -> float:
    """A bound on the forced |field|², summed over these steps, whichever windows open in them."""
    total, play = math.sqrt(square(tables.steady[level]) * (until - now)), oldest
    while play < len(tables.starts) and tables.starts[play] < until:
        first, last = max(now, tables.starts[play]), min(until, tables.ends[play])
        if last > first:
            sums, origin = tables.exposures[level], tables.origins[play]
            total += math.sqrt(max(sums[origin + last] - sums[origin + first], 0.0))
        play += 1
    return total * total


@inner
def residue(tables: Tables, plays: Plays, level: int, now: int) -> complex:
    """By how much the open windows' periodic responses exceed their forced fields."""
    closed, oldest, opened = plays
    total = 0j
    for play in range(oldest, opened):
        if not closed[play]:
            first = tables.residues[level, tables.windows[play]] + 0j
            total += decayed(first, tables.poles[level], now - tables.starts[play])
    return total
