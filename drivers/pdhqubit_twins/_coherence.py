"""What photons do to a qubit in a superposition: they turn its phase, and they measure it.

From the moment that the qubit last had a definite level, g and e each carry a field of their own.
With s the dispersive shift and K = 2πκ, the master equation then gives exactly:

- a shift of the qubit by s Re(α_g* α_e);
- a measurement, at the rate K/2 |α_g - α_e|² at which their difference leaks out;
- a loss of contrast exp(-|α_g - α_e|² / 2), which returns if the fields meet again. Here it is a
  random phase, Re(ξ* (α_e - α_g)), with ξ drawn once from the vacuum's noise.

A drive makes new coherence, whose two fields start alike. So during a drive the shift goes over
to s n as the old contrast is lost. Only that is an approximation.
"""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._kernel import inner, uniform
from pdhqubit_twins._photons import Plays, Tables, decayed, forced, most_exposure, square
from pdhqubit_twins._upconversion import STEP

BRANCHES = np.dtype(
    [
        ("free", np.complex128, 2),  # the free part of g's field, and of e's
        ("vacuum", np.complex128),  # ξ, for fields in the tables' units
        ("apart", np.complex128),  # α_e - α_g when it was last looked at
        ("undriven", np.complex128),  # and when the present drive began
        ("phase", np.float64),  # that e has gained, and that the density matrix still lacks
        ("hazard_left", np.float64),  # the hazard left before a measurement
    ],
    align=True,
)
# Radians. If photons turn a qubit by less during a drive, that turn is applied after the drive.
_FAINT = 5e-3
_LONGEST = 2**20  # steps of one stretch of drive; the qubit has forgotten any before them


@inner
def split(random, branches, tables, plays, now, field):  # type: ignore[no-untyped-def]
    """The qubit has a definite level, and its resonator holds `field`."""
    for level in range(2):
        branches.free[level] = field - forced(tables, plays, level, now * STEP)
    size = math.sqrt(-2 * math.log(uniform(random)) * tables.photons)
    branches.vacuum = cmath.rect(size, 2 * math.pi * uniform(random))
    branches.apart, branches.undriven, branches.phase = 0j, 0j, 0.0
    branches.hazard_left = -math.log(uniform(random))


@inner
def has_photons(branches, tables: Tables, oldest: int, now: int, until: int) -> bool:  # type: ignore[no-untyped-def]
    """Whether there may be enough photons in this stretch to matter to a drive."""
    exposure, ring_down = 0.0, min(until - now, -0.5 / tables.poles[0].real)
    for level in range(2):
        exposure += most_exposure(tables, oldest, level, now, until)
        exposure += square(branches.free[level]) * ring_down
    return abs(_pull(tables)) * exposure / 2 > _FAINT  # the mean of g and e


@inner
def wait(branches, tables: Tables, plays: Plays, now: int, until: int) -> bool:  # type: ignore[no-untyped-def]
    """Follow an undriven qubit; whether it is still unmeasured."""
    if plays[1] == plays[2]:
        _ring_down(branches, tables, until - now)
    else:
        for step in range(now, until):
            g, e = _step(branches, tables, plays, step)
            branches.phase += _pull(tables) * (g.conjugate() * e).real
            if branches.hazard_left <= 0:
                break
    branches.undriven = branches.apart
    return branches.hazard_left > 0


@inner
def drive(random, branches, tables, plays, now, until, turns, end, decay, state, spare):  # type: ignore[no-untyped-def]
    """Follow a driven qubit's density matrix, `state`, among photons.

    `turns` has the unitary of each step up to step `end`, or one for all.
    """
    for step in range(max(now, until - _LONGEST), until):
        g, e = _step(branches, tables, plays, step)
        unitary = turns[max(len(turns) + step - end, 0)]
        photons = state[0].real * square(g) + (1 - state[0].real) * square(e)
        # Carrier leakage creates less coherence than the photons destroy, so treat it as no drive.
        spoilt = square(state[1]) * _pull(tables) ** 2 * photons
        if square(unitary[0, 1]) * tables.photons <= 0.01 * spoilt:
            branches.undriven = e - g
        old = math.exp(-0.5 * tables.photons * square(e - g - branches.undriven))
        half = 0.5 * _pull(tables) * (old * (g.conjugate() * e).real + (1 - old) * photons)
        branches.phase += half
        settle(branches, state)
        _turn(unitary, decay, state, spare)
        branches.phase = half
        if branches.hazard_left <= 0:
            level = draw(random, state)
            side = min(level, 1)
            field = forced(tables, plays, side, (step + 1) * STEP) + branches.free[side]
            split(random, branches, tables, plays, step + 1, field)
            collapse(state, level)


@inner
def settle(branches, state: NDArray) -> None:  # type: ignore[no-untyped-def]
    """Give the density matrix the phase that it lacks. Level f gains twice what e does."""
    if branches.phase:
        turn = cmath.rect(1.0, branches.phase)
        for row, column, factor in ((0, 1, turn), (1, 2, turn), (0, 2, turn * turn)):
            state[3 * row + column] *= factor
            state[3 * column + row] *= factor.conjugate()
        branches.phase = 0.0


@inner
def draw(random: NDArray, state: NDArray) -> int:
    chance = uniform(random) - state[0].real
    return 0 if chance < 0 else 1 if chance < state[4].real else 2


@inner
def collapse(state: NDArray, level: int) -> None:
    for entry in range(9):
        state[entry] = 1.0 if entry == 4 * level else 0.0


@inner
def _pull(tables: Tables) -> float:
    """Radians a step by which a field of 1 turns the qubit."""
    return (tables.poles[1].imag - tables.poles[0].imag) * tables.photons


@inner
def _part(branches, apart: complex) -> None:  # type: ignore[no-untyped-def]
    branches.phase += (branches.vacuum.conjugate() * (apart - branches.apart)).real
    branches.apart = apart


@inner
def _step(branches, tables: Tables, plays: Plays, step: int) -> tuple[complex, complex]:  # type: ignore[no-untyped-def]
    """Both fields within this step, at a sample that moves about so that no beat is strobed."""
    sample = (step * 40503 & 0xFFFF) * STEP >> 16
    free = branches.free
    g = forced(tables, plays, 0, step * STEP + sample) + free[0] * tables.decays[0, sample]
    e = forced(tables, plays, 1, step * STEP + sample) + free[1] * tables.decays[1, sample]
    for level in range(2):
        free[level] = free[level] * tables.decays[level, STEP] * (square(free[level]) > 1e-24)
    branches.hazard_left += tables.poles[0].real * tables.photons * square(e - g)
    _part(branches, e - g)
    return g, e


@inner
def _ring_down(branches, tables: Tables, steps: int) -> None:  # type: ignore[no-untyped-def]
    """With no window open, the integral of α_g* α_e has a closed form."""
    free, steady, poles = branches.free, tables.steady, tables.poles
    g, e, before = free[0].conjugate(), free[1], steady[1] + free[1] - steady[0] - free[0]
    for level in range(2):
        free[level] = decayed(free[level], poles[level], steps)
    rest, pole, last = steady[0].conjugate(), poles[0].conjugate(), free[0].conjugate()
    overlap = rest * steady[1] * steps + rest * (free[1] - e) / poles[1]
    overlap += steady[1] * (last - g) / pole + (last * free[1] - g * e) / (pole + poles[1])
    after = steady[1] + free[1] - steady[0] - free[0]
    branches.phase += _pull(tables) * overlap.real
    branches.hazard_left -= _pull(tables) * overlap.imag
    branches.hazard_left += 0.5 * tables.photons * (square(after) - square(before))
    _part(branches, after)


@inner
def _turn(unitary: NDArray, decay: NDArray, state: NDArray, spare: NDArray) -> None:
    """One step of the drive, then one of decay."""
    for row in range(3):
        for column in range(3):
            total = 0j
            for k in range(3):
                total += unitary[row, k] * state[3 * k + column]
            spare[3 * row + column] = total
    for row in range(3):
        for column in range(3):
            total = 0j
            for k in range(3):
                total += spare[3 * row + k] * unitary[column, k].conjugate()
            state[3 * row + column] = total
    g, e, f = state[0], state[4], state[8]
    for entry in range(9):
        if entry % 4:
            state[entry] *= decay[entry, entry]
        else:
            state[entry] = decay[entry, 0] * g + decay[entry, 4] * e + decay[entry, 8] * f
