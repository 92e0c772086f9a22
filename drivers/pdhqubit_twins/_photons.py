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

from pdhqubit_twins._cache import Cache
from pdhqubit_twins._kernel import inner
from pdhqubit_twins._resonator import STRIDE, Feed, Hanger, respond
from pdhqubit_twins._truth import LEVELS
from pdhqubit_twins._upconversion import STEP

Plays = tuple[NDArray[np.bool_], int, int]


class Tables(NamedTuple):
    """The windows' responses, joined. Levels come first in each table."""

    fields: NDArray[np.complex64]
    peaks: NDArray[np.float32]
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
    return Tables(
        fields[0] if len(fields) == 1 else np.concatenate(fields, axis=1),
        np.concatenate(peaks, axis=1),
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
def ceilings(tables: Tables, plays: Plays, level: int, now: int) -> tuple[float, float]:
    """Sizes that the forced field stays under: for a stride, and until a window opens."""
    closed, oldest, opened = plays
    near = far = math.sqrt(square(tables.steady[level]))
    for play in range(oldest, opened):
        if not closed[play]:
            near += tables.peaks[level, tables.origins[play] + now]
            far += tables.highest[level, tables.windows[play]]
    return near, far


@inner
def ceiling_between(tables: Tables, oldest: int, level: int, now: int, until: int) -> float:
    """The same for any stretch, whichever windows open in it."""
    total, play = math.sqrt(square(tables.steady[level])), oldest
    while play < len(tables.starts) and tables.starts[play] < until:
        first, last, peak = max(now, tables.starts[play]), min(until, tables.ends[play]), 0.0
        for step in range(first, last, STRIDE):
            inside = max(min(step, last - STRIDE), tables.starts[play])
            peak = max(peak, tables.peaks[level, tables.origins[play] + inside])
        total, play = total + peak, play + 1
    return total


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
