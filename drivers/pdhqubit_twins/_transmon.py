"""One qubit's history through a playback: jumps, drives, ionisation, and its resonator's ring.

The resonator always sees a definite level. Beside it the density matrix is carried from one
drive to the next, unless photons have measured the qubit in between; then the level is the state.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins import _coherence as coherence
from pdhqubit_twins._cache import Cache
from pdhqubit_twins._drive import (
    DriveSegments,
    Transmon,
    driven_maps,
    free_maps,
    step_decay,
    step_turns,
)
from pdhqubit_twins._kernel import inner, kernel, uniform
from pdhqubit_twins._photons import STRIDE, ceilings, decayed, forced, residue, square, tabulate
from pdhqubit_twins._resonator import Feed, Hanger
from pdhqubit_twins._sorting import count_below, distinct, merge
from pdhqubit_twins._truth import LEVELS
from pdhqubit_twins._upconversion import STEP

_MIST_RATE = 1e6  # per second at the critical photon number
_SHORTEST_LEAP = 200  # steps; where trials of ionisation would come sooner, strides are cheaper
_MOST_TRIALS = 2  # in a stride; where more would come, single steps are cheaper
_DEPHASED = 20  # times T2, after which no coherence is left
_IONISED = LEVELS - 1
_DRIVE_ENDS, _WINDOW_CLOSES, _WINDOW_OPENS, _DRIVE_STARTS, _HORIZON = range(5)
_NEEDS_TURNS = -1


class _Rates(NamedTuple):
    """Of jumps, in a step."""

    leaving: NDArray[np.float64]  # each level
    mist: float  # at the critical photon number
    criticality: float  # the photons in a field of 1, over that number


class _Drives(NamedTuple):
    """The stretches of drive, and the maps of the density matrix through and between them."""

    ends: NDArray[np.int64]
    kinds: NDArray[np.int64]  # into `maps` and `bounds`
    maps: NDArray[np.complex128]
    wait_kinds: NDArray[np.int64]  # of the wait before each, into `wait_maps`
    wait_maps: NDArray[np.complex128]
    forgotten: NDArray[np.bool_]  # whether its coherence is gone before the next
    failure: float
    decay: NDArray[np.float64]  # in one step
    # Each step's unitary. They are worked out only once a drive has met photons.
    turns: NDArray[np.complex128] = np.zeros((0, 3, 3), np.complex128)
    bounds: NDArray[np.int64] = np.zeros(0, np.int64)


@dataclass(frozen=True)
class History:
    """From each of these steps to the next, a level and a free ring-down that starts at `ring`.

    The ring-down is what the field has beyond the periodic responses of the open windows.
    """

    step: NDArray[np.int64]
    level: NDArray[np.int64]
    ring: NDArray[np.complex128]


def events(feed: Feed, stretches: DriveSegments, horizon: int) -> NDArray[np.int64]:
    """Three rows: the step, kind and index of each event, in order of time."""
    return merge([stretches.end, feed.end, feed.start, stretches.start, np.array([horizon])])


def history(
    random: np.random.Generator,
    level: int,
    begin: int,
    timeline: NDArray[np.int64],
    feed: Feed,
    hanger: Hanger,
    photons: float,
    transmon: Transmon,
    stretches: DriveSegments,
    cache: Cache,
) -> History:
    """Follow a qubit from `level` at step `begin`. A field of 1 is `photons` in its resonator."""
    qubit, step = transmon.qubit, STEP / transmon.awg_rate
    tables = tabulate(feed, hanger, step, photons, cache)
    leaving = np.arange(LEVELS, dtype=float)
    leaving[:2] = qubit.thermal_population, 1 - qubit.thermal_population
    rates = _Rates(leaving * step / qubit.t1, _MIST_RATE * step, photons / qubit.critical_photons)
    waits = stretches.start - np.append(stretches.start[:1], stretches.end[:-1])
    # Within a sequence all pulses fail or none, so only a wait with a readout in it counts.
    read = count_below(feed.start, stretches.start[1:]) > count_below(
        np.maximum.accumulate(feed.end), stretches.end[:-1]
    )
    forgotten = np.append(read & (waits[1:] * step > _DEPHASED * qubit.t2), True)
    waits, wait_kinds = distinct(waits)
    drives = _Drives(
        stretches.end,
        stretches.index,
        driven_maps(transmon, stretches, cache),
        wait_kinds,
        free_maps(transmon, waits),
        forgotten,
        qubit.preparation_error,
        cache.get(step_decay, transmon),
    )
    key, room = int(random.integers(2**63)), 2 * timeline.shape[1] + 64
    while True:
        out = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.complex128)
        scratch = (
            np.array([key], np.uint64),
            np.zeros(len(feed.start), bool),
            np.zeros((2, 9), np.complex128),
            np.zeros(1, coherence.BRANCHES),
        )
        count = _walk(level, begin, timeline, tables, rates, drives, *scratch, *out)
        if count == _NEEDS_TURNS:
            turns, bounds = step_turns(transmon, stretches, cache)
            drives = drives._replace(turns=turns, bounds=bounds)
        elif count < room:
            return History(out[0][:count], out[1][:count], out[2][:count])
        else:
            room *= 4


@inner
def _apply(matrix: NDArray, state: NDArray, spare: NDArray) -> None:
    for entry in range(9):
        spare[entry] = state[entry]
    for row in range(9):
        total = 0j
        for column in range(9):
            total += matrix[row, column] * spare[column]
        state[row] = total


@inner
def _ionising(squared: float, rates: _Rates) -> float:
    """The rate for this |field|²: it goes as the sixth power of the photon number."""
    share = rates.criticality * squared
    cube = share * share * share
    return rates.mist * cube * cube


@inner
def _ionisation(random, tables, plays, rates, level, free, now, until, hazard_left):  # type: ignore[no-untyped-def]
    """Whole steps that pass before the qubit ionises, or -1; and the hazard left to a trial.

    By thinning: trials come at a rate that the true one cannot exceed, each at a sample of its
    own, and succeed by the ratio of the two. That is exact, and a weak pulse is a single leap.
    """
    pole, begin = tables.poles[level], now
    ringing, fading = math.sqrt(square(free)), math.sqrt(square(tables.decays[level, STEP]))
    while now < until:
        here, near, far = ceilings(tables, plays, level, now)
        span, ceiling = until - now, _ionising((far + ringing) ** 2, rates)
        if ceiling * _SHORTEST_LEAP > 1:
            span, ceiling = min(span, STRIDE), _ionising((near + ringing) ** 2, rates)
            if ceiling * span > _MOST_TRIALS:
                span, ceiling = 1, _ionising((here + ringing) ** 2, rates)
        elif ceiling * span > 1:
            span = int(1 / ceiling)
        sample, end, each = now * STEP, (now + span) * STEP, ceiling / STEP
        while each * (end - sample) > hazard_left:
            sample += int(hazard_left / each)
            field = forced(tables, plays, level, sample) + decayed(
                free, pole, sample / STEP - begin
            )
            rate = _ionising(square(field), rates)
            hazard_left = -math.log(uniform(random))
            if uniform(random) * math.expm1(-each) > math.expm1(-rate / STEP):
                return sample // STEP - begin, hazard_left
            sample += 1
        hazard_left -= each * (end - sample)
        now += span
        if now < until and ringing > 1e-12:
            ringing *= fading**span
    return -1, hazard_left


@kernel
def _walk(  # type: ignore[no-untyped-def]
    level, now, timeline, tables, rates, drives, random, closed, matrices, records,
    steps, levels, rings,
):  # fmt: skip
    """Fill `steps`, `levels` and `rings`; their length comes back if they were too short."""
    state, spare, branches = matrices[0], matrices[1], records[0]
    oldest = opened = count = np.int64(0)
    free, coherent, failed = 0j, False, False
    lit = -1  # the stretch of drive that is now being followed step by step, among photons
    # The hazards left before the next jump, and before the next trial of ionisation.
    hazard_left, trial = -math.log(uniform(random)), -math.log(uniform(random))

    event, changed = 0, True
    while True:
        plays = (closed, oldest, opened)
        if changed:
            if count == len(steps):
                return count
            steps[count], levels[count] = now, level
            rings[count] = free - residue(tables, plays, level, now)
            count += 1
        changed, target = False, level
        until, kind, index = timeline[0, event], timeline[1, event], timeline[2, event]
        if now < until:
            span, leaving = until - now, rates.leaving[level]
            if leaving * span > hazard_left:
                span = min(max(math.ceil(hazard_left / leaving), 1), span)
                target = level - 1 if level else 1
            if level != _IONISED:
                seen = (tables, plays, rates, level, free)
                after, trial = _ionisation(random, *seen, now, now + span, trial)
                if after >= 0:
                    span, target = after + 1, _IONISED
            hazard_left = (
                hazard_left - leaving * span if target == level else -math.log(uniform(random))
            )
            if lit >= 0:
                row = drives.kinds[lit]
                turns = drives.turns[drives.bounds[row] : drives.bounds[row + 1]]
                pushed = (turns, drives.ends[lit], drives.decay, state, spare)
                coherence.drive(random, branches, tables, plays, now, now + span, *pushed)
            elif coherent:
                coherent = coherence.wait(branches, tables, plays, now, now + span)
            free = decayed(free, tables.poles[level], span)
            now += span
        else:
            event += 1
            if kind == _HORIZON:
                return count
            if kind == _WINDOW_OPENS:
                opened, changed = index + 1, True
            elif kind == _WINDOW_CLOSES:
                sample = (tables.origins[index] + now) * STEP
                free += tables.fields[level, sample]
                branches.free[0] += tables.fields[0, sample]
                branches.free[1] += tables.fields[1, sample]
                closed[index] = changed = True
                while oldest < opened and closed[oldest]:
                    oldest += 1
            elif kind == _DRIVE_STARTS:
                if coherent and level != _IONISED:
                    _apply(drives.wait_maps[drives.wait_kinds[index]], state, spare)
                    coherence.settle(branches, state)
                else:
                    coherent = level != _IONISED
                    failed = not coherent or uniform(random) < drives.failure
                    coherence.collapse(state, level)
                    field = forced(tables, plays, level, now * STEP) + free
                    coherence.split(random, branches, tables, plays, now, field)
                end = drives.ends[index]
                if not failed and coherence.has_photons(branches, tables, oldest, now, end):
                    if not len(drives.turns):
                        return _NEEDS_TURNS
                    lit = index
            else:
                if not failed and level != _IONISED:
                    if lit < 0:
                        _apply(drives.maps[drives.kinds[index]], state, spare)
                    target = coherence.draw(random, state)
                lit, coherent = -1, coherent and not drives.forgotten[index]
        if target != level:
            # The field inside is continuous, so the ring-down takes up the difference.
            free += forced(tables, plays, level, now * STEP)
            free -= forced(tables, plays, target, now * STEP)
            level, changed = target, True
