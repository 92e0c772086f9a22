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
from pdhqubit_twins._resonator import STRIDE, Feed, Hanger, exposure, respond
from pdhqubit_twins._truth import LEVELS
from pdhqubit_twins._upconversion import STEP

_MIST_RATE = 1e6  # per second at the critical photon number
_SHORTEST_LEAP = 200  # steps; where trials of ionisation would come sooner, strides are cheaper
_IONISED = LEVELS - 1
_DRIVE_ENDS, _WINDOW_CLOSES, _WINDOW_OPENS, _DRIVE_STARTS, _HORIZON = range(5)


@dataclass(frozen=True)
class History:
    """From each of these steps to the next, a level and a free ring-down that starts at `ring`.

    The ring-down is what the field has beyond the periodic responses of the open windows.
    """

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
    waits = stretches.start - np.append(stretches.start[:1], stretches.end[:-1])
    waits, wait_index = np.unique(waits, return_inverse=True)
    dephasing = np.diff(exposure(feed, hanger, step, stretches.start, cache), prepend=0)
    leaving = np.arange(LEVELS, dtype=float)
    leaving[:2] = qubit.thermal_population, 1 - qubit.thermal_population
    arguments = (
        _resonator(feed, hanger, step, cache),
        (leaving * step / qubit.t1, _MIST_RATE * step, photons / qubit.critical_photons),
        (free_maps(transmon, waits), wait_index, driven_maps(transmon, stretches, cache)),
        stretches.index,
        float(qubit.preparation_error),
        -np.expm1(-photons * dephasing.clip(0)),
    )
    key, room = int(random.integers(2**63)), 2 * timeline.shape[1] + 64
    while True:
        out = np.empty(room, np.int64), np.empty(room, np.int64), np.empty(room, np.complex128)
        state, closed = np.array([key], np.uint64), np.zeros(len(feed.start), bool)
        scratch = np.zeros((2, 9), np.complex128)
        count = _walk(state, level, begin, timeline, *arguments, closed, scratch, *out)
        if count < room:
            return History(out[0][:count], out[1][:count], out[2][:count])
        room *= 4


def _resonator(feed: Feed, hanger: Hanger, step: float, cache: Cache) -> tuple[NDArray, ...]:
    """The windows' responses in joined tables, and where each play finds its own."""
    responses = [cache.get(respond, window, hanger) for window in feed.windows]
    fields = [r.field for r in responses] or [np.zeros((LEVELS, STEP), np.complex64)]
    peaks = [r.peaks for r in responses] or [np.zeros((LEVELS, 1), np.float32)]
    return (
        fields[0] if len(fields) == 1 else np.concatenate(fields, axis=1),
        np.concatenate(peaks, axis=1),
        np.array([table.max(axis=1) for table in peaks]),
        np.array([r.residue for r in responses], np.complex64).reshape(-1, LEVELS),
        np.cumsum([0] + [table.shape[1] for table in peaks])[feed.index] - feed.start,
        feed.index,
        feed.start,
        feed.idle * hanger.response(np.zeros(1))[:, 0].astype(np.complex128),
        hanger.poles * step,
    )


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
def _size(field: complex) -> float:
    return math.sqrt(field.real * field.real + field.imag * field.imag)


@inner
def _ionising(size: float, rates: tuple) -> float:
    """The rate in a field of this size: it goes as the sixth power of the photon number."""
    share = rates[2] * size * size
    cube = share * share * share
    return rates[1] * cube * cube


@inner
def _rung(ring: complex, pole: complex, steps: float) -> complex:
    """A free field, so many steps later."""
    if steps == 0 or ring == 0:
        return ring
    if pole.real * steps < -30 or abs(ring.real) + abs(ring.imag) < 1e-12:
        return 0j
    return ring * cmath.exp(pole * steps)


@inner
def _forced(resonator, plays, level, sample):  # type: ignore[no-untyped-def]
    """The field in the resonator at a sample of the AWG, less its free part."""
    fields, _, _, _, origins, _, _, steady, _ = resonator
    closed, oldest, opened = plays
    field = steady[level]
    for play in range(oldest, opened):
        if not closed[play]:
            field += fields[level, origins[play] * STEP + sample]
    return field


@inner
def _ceilings(resonator, plays, level, now):  # type: ignore[no-untyped-def]
    """Sizes that the forced field stays under: for a stride, and up to the next event."""
    _, peaks, highest, _, origins, windows, _, steady, _ = resonator
    closed, oldest, opened = plays
    near = far = _size(steady[level])
    for play in range(oldest, opened):
        if not closed[play]:
            near += peaks[level, origins[play] + now]
            far += highest[windows[play], level]
    return near, far


@inner
def _residue(resonator, plays, level, now):  # type: ignore[no-untyped-def]
    """By how much the open windows' periodic responses exceed their true ones."""
    _, _, _, residues, _, windows, starts, _, poles = resonator
    closed, oldest, opened = plays
    total = 0j
    for play in range(oldest, opened):
        if not closed[play]:
            total += _rung(residues[windows[play], level] + 0j, poles[level], now - starts[play])
    return total


@inner
def _ionisation(random, resonator, plays, rates, level, free, now, until, patience):  # type: ignore[no-untyped-def]
    """Whole steps that pass before the qubit ionises, or -1; and the hazard left to a trial.

    By thinning: trials come at a rate that the true one cannot exceed, each at a sample of its
    own, and succeed by the ratio of the two. That is exact, and a weak pulse is a single leap.
    """
    pole, begin = resonator[-1][level], now
    ringing, fading = _size(free), 0.0
    while now < until:
        near, far = _ceilings(resonator, plays, level, now)
        span, ceiling = until - now, _ionising(far + ringing, rates)
        if ceiling * _SHORTEST_LEAP > 1:
            span, ceiling = min(span, STRIDE), _ionising(near + ringing, rates)
        elif ceiling * span > 1:
            span = int(1 / ceiling)
        sample, end, each = now * STEP, (now + span) * STEP, ceiling / STEP
        while each * (end - sample) > patience:
            sample += int(patience / each)
            field = _forced(resonator, plays, level, sample)
            rate = _ionising(_size(field + _rung(free, pole, sample / STEP - begin)), rates)
            patience = -math.log(_uniform(random))
            if _uniform(random) * math.expm1(-each) > math.expm1(-rate / STEP):
                return sample // STEP - begin, patience
            sample += 1
        patience -= each * (end - sample)
        now += span
        if now < until and ringing > 1e-12:
            fading = fading or math.exp(pole.real * STRIDE)
            ringing *= fading if span == STRIDE else math.exp(pole.real * span)
    return -1, patience


@kernel
def _walk(  # type: ignore[no-untyped-def]
    random, level, now, timeline, resonator, rates, maps, driven_index, failure, measured,
    closed, scratch, steps, levels, rings,
):  # fmt: skip
    """Fill `steps`, `levels` and `rings`; their length comes back if they were too short.

    Times and rates are in steps. `measured` is, for each drive, the chance that the qubit was
    measured since the one before.
    """
    fields, _, _, _, origins, _, _, _, poles = resonator
    leaving = rates[0]
    waits, wait_index, driven = maps
    density, spare = scratch[0], scratch[1]
    oldest = opened = count = np.int64(0)
    free, coherent, failed = 0j, False, False
    # The hazards left before the next jump, and before the next trial of ionisation.
    patience, trial = -math.log(_uniform(random)), -math.log(_uniform(random))

    event, changed = 0, True
    while True:
        plays = (closed, oldest, opened)
        if changed:
            if count == len(steps):
                return count
            steps[count], levels[count] = now, level
            rings[count] = free - _residue(resonator, plays, level, now)
            count += 1
        changed, target = False, level
        until, kind, index = timeline[0, event], timeline[1, event], timeline[2, event]
        if now < until:
            span = until - now
            if leaving[level] * span > patience:
                span = min(max(math.ceil(patience / leaving[level]), 1), span)
                target = level - 1 if level else 1
            if level != _IONISED:
                seen = (resonator, plays, rates, level, free)
                after, trial = _ionisation(random, *seen, now, now + span, trial)
                if after >= 0:
                    span, target = after + 1, _IONISED
            patience -= leaving[level] * span
            if target != level:
                patience = -math.log(_uniform(random))
            free = _rung(free, poles[level], span)
            now += span
        else:
            event += 1
            if kind == _HORIZON:
                return count
            if kind == _WINDOW_OPENS:
                opened, changed = index + 1, True
            elif kind == _WINDOW_CLOSES:
                free += fields[level, (origins[index] + now) * STEP]
                closed[index] = changed = True
                while oldest < opened and closed[oldest]:
                    oldest += 1
            elif kind == _DRIVE_STARTS:
                if level == _IONISED or not coherent or _uniform(random) < measured[index]:
                    failed = level == _IONISED or _uniform(random) < failure
                    for entry in range(9):
                        spare[entry] = 1.0 if entry == 4 * level else 0.0
                else:
                    _apply(waits[wait_index[index]], density, spare)
                coherent = level != _IONISED
            elif not failed and level != _IONISED:
                _apply(driven[driven_index[index]], spare, density)
                draw = _uniform(random) - density[0].real
                target = 0 if draw < 0 else 1 if draw < density[4].real else 2
        if target != level:
            # The field inside is continuous, so the ring-down takes up the difference.
            free += _forced(resonator, plays, level, now * STEP)
            free -= _forced(resonator, plays, target, now * STEP)
            level, changed = target, True
