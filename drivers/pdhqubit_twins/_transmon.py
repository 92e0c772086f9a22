"""One qubit's history through a playback: jumps, drives, ionisation, and its resonator's ring.

The resonator always sees a definite level. Beside it the density matrix is carried from one
drive to the next, unless photons have measured the qubit in between; then the level is the state.
"""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._cache import Cache
from pdhqubit_twins._drive import Pushes, Transmon, driven_maps, free_maps
from pdhqubit_twins._kernel import inner, kernel
from pdhqubit_twins._resonator import Feed, Hanger, exposure, periodic_field
from pdhqubit_twins._truth import LEVELS
from pdhqubit_twins._upconversion import STEP

_MIST_RATE = 1e6  # per second at the critical photon number
_STRIDE = 40e-9  # s between looks at the photon number
_IONISED = LEVELS - 1
_DRIVE_ENDS, _WINDOW_CLOSES, _WINDOW_OPENS, _DRIVE_STARTS, _HORIZON = range(5)


@dataclass(frozen=True)
class History:
    """From each of these steps to the next, a level and a free ring-down that starts at `ring`."""

    step: NDArray[np.int64]
    level: NDArray[np.int64]
    ring: NDArray[np.complex128]


def events(feed: Feed, stretches: Pushes, horizon: int) -> NDArray[np.int64]:
    """Three rows: the step, kind and index of each event, in order of time."""
    groups = [stretches.end, feed.end, feed.start, stretches.start, np.array([horizon])]
    step = np.concatenate(groups)
    kind = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    index = np.concatenate([np.arange(len(group)) for group in groups])
    order = np.argsort(step, kind="stable")
    return np.stack([step, kind, index]).take(order[step[order] <= horizon], axis=1)


def history(
    random: np.random.Generator,
    level: int,
    begin: int,
    timeline: NDArray[np.int64],
    feed: Feed,
    hanger: Hanger,
    photons: float,
    transmon: Transmon,
    stretches: Pushes,
    cache: Cache,
) -> History:
    """Follow a qubit from `level` at step `begin`. A field of 1 is `photons` in its resonator."""
    qubit, step = transmon.qubit, STEP / transmon.awg_rate
    tables = [cache.get(periodic_field, window, hanger) for window in feed.windows]
    # Where in the joined tables each play would have its step 0.
    origins = np.cumsum([0] + [table.shape[1] for table in tables])[feed.index] - feed.start
    fields = np.concatenate([*tables, np.zeros((LEVELS, 1), np.complex64)], axis=1)
    steady = feed.idle * hanger.response(np.zeros(1))[:, 0].astype(np.complex128)
    waits = stretches.start - np.append(stretches.start[:1], stretches.end[:-1])
    waits, wait_index = np.unique(waits, return_inverse=True)
    dephasing = np.diff(exposure(feed, hanger, step, stretches.start, cache), prepend=0)
    leaving = np.arange(LEVELS, dtype=float)
    leaving[:2] = qubit.thermal_population, 1 - qubit.thermal_population
    arguments = (
        (np.ascontiguousarray(fields), origins, steady, hanger.poles * step),
        (leaving * step / qubit.t1, _MIST_RATE * step, photons / qubit.critical_photons),
        (free_maps(transmon, waits), wait_index, driven_maps(transmon, stretches, cache)),
        stretches.index,
        float(qubit.preparation_error),
        -np.expm1(-photons * dephasing.clip(0)),
        np.exp(hanger.poles[:, None] * step * np.arange(max(round(_STRIDE / step), 1) + 1)),
    )
    key, room = int(random.integers(2**63)), 2 * timeline.shape[1] + 64
    while True:
        out = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.complex128)
        state, closed = np.array([key], np.uint64), np.zeros(len(origins), bool)
        scratch = np.zeros((2, 9), np.complex128)
        count = _walk(state, level, begin, timeline, *arguments, closed, scratch, *out)
        if count < room:
            return History(out[0][:count], out[1][:count], out[2][:count])
        room *= 4


@inner
def _uniform(state: NDArray) -> float:
    """SplitMix64, in (0, 1)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52


@inner
def _apply(matrix: NDArray, state: NDArray, out: NDArray) -> None:
    for row in range(9):
        total = 0j
        for column in range(9):
            total += matrix[row, column] * state[column]
        out[row] = total


@inner
def _steepness(field: complex, criticality: float) -> float:
    """The sixth power of the photon number over the critical one."""
    share = criticality * (field.real * field.real + field.imag * field.imag)
    cube = share * share * share
    return cube * cube


@inner
def _faded(ring: complex, rest: complex, criticality: float) -> bool:
    """Whether the ring-down can no longer matter to ionisation, so that a wait is one leap."""
    ringing = ring.real * ring.real + ring.imag * ring.imag
    resting = rest.real * rest.real + rest.imag * rest.imag
    return criticality * (ringing + resting) < 0.1 or criticality * ringing < 1e-4


@inner
def _forced(resonator, closed, level, now, oldest, opened):  # type: ignore[no-untyped-def]
    """The field in the resonator, less its ring-down."""
    fields, origins, steady, _ = resonator
    field = steady[level]
    for play in range(oldest, opened):
        if not closed[play]:
            field += fields[level, origins[play] + now]
    return field


@kernel
def _walk(  # type: ignore[no-untyped-def]
    random, level, now, timeline, resonator, rates, maps, driven_index, failure, measured, decays,
    closed, scratch, steps, levels, rings,
):  # fmt: skip
    """Fill `steps`, `levels` and `rings`; their length comes back if they were too short.

    Times and rates are in steps. `measured` is, for each drive, the chance that the qubit was
    measured since the one before. `decays` is the ring-down over 0 steps up to one stride.
    """
    fields, origins, steady, poles = resonator
    leaving, mist_rate, criticality = rates
    free, free_index, driven = maps
    density, spare = scratch[0], scratch[1]
    oldest = opened = count = np.int64(0)
    ring, coherent, failed = 0j, False, False
    patience = -math.log(_uniform(random))  # hazard left before the next jump
    stride = decays.shape[1] - 1

    event, changed = 0, True
    while True:
        if changed:
            if count == len(steps):
                return count
            steps[count], levels[count], rings[count] = now, level, ring
            count += 1
        changed, target = False, level
        until, kind, index = timeline[0, event], timeline[1, event], timeline[2, event]
        fragility = 0.0 if level == _IONISED else mist_rate
        # The usual cases, in a tight loop up to a jump: strides through one window, or a ring-down.
        rest, decay, leaves = steady[level], decays[level, stride], leaving[level]
        origin = origins[oldest] if opened > oldest else 0
        while opened <= oldest + 1 and now + stride <= until:
            if opened > oldest:
                field = rest + fields[level, np.uint64(origin + now)] + ring
            elif _faded(ring, rest, criticality):
                break
            else:
                field = rest + ring
            hazard = stride * (leaves + fragility * _steepness(field, criticality))
            if hazard > patience:
                break
            patience -= hazard
            ring *= decay
            now += stride
        if now < until:
            leap = oldest == opened and _faded(ring, rest, criticality)
            field = (
                steady[level]
                if leap
                else _forced(resonator, closed, level, now, oldest, opened) + ring
            )
            ionising = fragility * _steepness(field, criticality)
            rate = leaving[level] + ionising
            span = until - now if leap else min(stride, until - now)
            if rate * span > patience:
                span = max(math.ceil(patience / rate), 1)
                target = level - 1 if level else 1
                if _uniform(random) * rate < ionising:
                    target = _IONISED
                patience = -math.log(_uniform(random))
            else:
                patience -= rate * span
            if span <= stride:
                ring *= decays[level, span]
            elif poles[level].real * span < -30:
                ring = 0j
            else:
                ring *= cmath.exp(poles[level] * span)
            now += span
        else:
            event += 1
            if kind == _HORIZON:
                return count
            if kind == _WINDOW_OPENS:
                ring -= fields[level, origins[index] + now]
                opened, changed = index + 1, True
            elif kind == _WINDOW_CLOSES:
                ring += fields[level, origins[index] + now]
                closed[index] = changed = True
                while oldest < opened and closed[oldest]:
                    oldest += 1
            elif kind == _DRIVE_STARTS:
                if level == _IONISED or not coherent or _uniform(random) < measured[index]:
                    failed = level == _IONISED or _uniform(random) < failure
                    for entry in range(9):
                        spare[entry] = 1.0 if entry == 4 * level else 0.0
                else:
                    _apply(free[free_index[index]], density, spare)
                coherent = level != _IONISED
            elif not failed and level != _IONISED:
                _apply(driven[driven_index[index]], spare, density)
                draw = _uniform(random) - density[0].real
                target = 0 if draw < 0 else 1 if draw < density[4].real else 2
        if target != level:
            # The field inside is continuous, so the ring-down takes up the difference.
            ring += _forced(resonator, closed, level, now, oldest, opened)
            ring -= _forced(resonator, closed, target, now, oldest, opened)
            level, changed = target, True
