"""What the drive does to a transmon: maps of the density matrix of g, e and f.

Density matrices are flattened by rows, in the frame of the drive generator.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._cache import Cache
from pdhqubit_twins._kernel import kernel
from pdhqubit_twins._sorting import count_below, distinct
from pdhqubit_twins._truth import QubitTruth
from pdhqubit_twins._upconversion import STEP, Emission, Pulse, roll_off, spread

_SUBSTEP = 4  # samples over which the drive is averaged
_BLOCK = 8  # steps between two applications of decay
_SLICE = 32  # steps; a drive during a readout is applied in slices this long
_FAINT = 1e-3  # saturation below which a continuous drive is ignored


@dataclass(frozen=True)
class Transmon:
    """A qubit as its drive generator sees it."""

    qubit: QubitTruth
    detuning: float  # Hz, of g-e above the generator
    rabi: tuple[float, float]  # Hz at full scale, on g-e and e-f
    awg_rate: float

    @classmethod
    def of(cls, qubit: QubitTruth, drive: Emission, frequency: float, rate: float) -> "Transmon":
        detuning = qubit.frequency - frequency
        transitions = np.array([detuning, detuning + qubit.anharmonicity])
        reach = roll_off(transitions, drive.band) * (np.abs(transitions) < rate / 2)
        rabi = qubit.rabi_frequency * drive.full_scale / math.sqrt(1e-3) * reach
        return cls(qubit, detuning, (rabi[0], math.sqrt(2) * rabi[1]), rate)

    @property
    def energies(self) -> NDArray[np.float64]:
        return np.array([0, self.detuning, 2 * self.detuning + self.qubit.anharmonicity])

    def feels(self, field: complex) -> bool:
        rabi, detuning = 2 * np.pi * self.rabi[0] * abs(field), 2 * np.pi * self.detuning
        t1, t2 = self.qubit.t1, self.qubit.t2
        return rabi**2 * t1 * t2 / (1 + (detuning * t2) ** 2) > _FAINT


@dataclass(frozen=True)
class DriveSegments:
    """The stretches in which a qubit is driven, in steps."""

    start: NDArray[np.int64]
    end: NDArray[np.int64]
    index: NDArray[np.int64]  # into `kinds`
    kinds: list[tuple[Pulse | None, int, int]]  # pulse (None when idle), first step, steps
    idle: complex


def drive_segments(
    drive: Emission, continuous: bool, watched: NDArray[np.int64], begin: int, horizon: int
) -> DriveSegments:
    """Cut the drive at its pulses' ends, and finely within the `watched` (start, end) rows."""
    lengths = np.array([len(pulse.samples) // STEP for pulse in drive.pulses], np.int64)
    # A pulse of no length leads, so that every moment follows some pulse's start.
    start = np.append(begin - 1, drive.start)
    end = np.append(begin - 1, drive.start + lengths[drive.index])
    if not continuous:
        latest = count_below(start, watched[:, 1]).clip(1) - 1
        watched = np.column_stack([watched[:, 0], np.minimum(watched[:, 1], end[latest])])
        watched = watched[watched[:, 1] > watched[:, 0]]
    row, place = spread((watched[:, 1] - watched[:, 0]) // _SLICE + 1)
    cuts = np.concatenate([start, end, watched[row, 0] + _SLICE * place, [horizon]])
    cuts = np.sort(cuts.clip(begin, horizon), kind="stable")  # which merges their runs
    first, last = cuts[:-1], cuts[1:]
    play = count_below(start, first, or_equal=True) - 1
    inside = first < end[play]
    keep = (last > first) & (inside | continuous)
    first, last, play, inside = first[keep], last[keep], play[keep], inside[keep]
    pulse = np.where(inside, np.append(-1, drive.index)[play], -1)
    offset, steps = np.where(inside, first - start[play], 0), last - first
    shape = (len(lengths) + 1, lengths.max(initial=1), steps.max(initial=0) + 1)
    codes, index = distinct(np.ravel_multi_index((pulse + 1, offset, steps), shape))
    pulses = (None, *drive.pulses)
    kinds = [
        (pulses[k], *rest) for k, *rest in np.transpose(np.unravel_index(codes, shape)).tolist()
    ]
    return DriveSegments(first, last, index, kinds, drive.idle)


def driven_maps(
    transmon: Transmon, stretches: DriveSegments, cache: Cache
) -> NDArray[np.complex128]:
    maps = [cache.get(_driven, transmon, stretches.idle, *kind) for kind in stretches.kinds]
    return np.array(maps, np.complex128).reshape(-1, 9, 9)


def step_turns(
    transmon: Transmon, stretches: DriveSegments, cache: Cache
) -> tuple[NDArray[np.complex128], NDArray[np.int64]]:
    """The unitary of every step of every kind of stretch, joined, and each kind's bounds."""
    turns = [cache.get(_step_turns, transmon, stretches.idle, *kind) for kind in stretches.kinds]
    return np.concatenate(turns), np.cumsum([0, *map(len, turns)])


def step_decay(transmon: Transmon) -> NDArray[np.float64]:
    return _decay(transmon.qubit, np.array([STEP / transmon.awg_rate]))[0]


def free_maps(transmon: Transmon, steps: NDArray[np.int64]) -> NDArray[np.complex128]:
    """Precession and decay over each of these waits."""
    seconds = steps.astype(np.float64) * (STEP / transmon.awg_rate)
    return _precession(transmon, seconds)[:, :, None] * _decay(transmon.qubit, seconds)


def _precession(transmon: Transmon, seconds: NDArray[np.float64]) -> NDArray[np.complex128]:
    gaps = np.subtract.outer(transmon.energies, transmon.energies).ravel()
    return np.exp(-2j * np.pi * seconds[:, None] * gaps)


def _decay(qubit: QubitTruth, seconds: NDArray[np.float64]) -> NDArray[np.float64]:
    warm = qubit.thermal_population
    left = np.exp(-seconds / qubit.t1)  # of e's excess over its thermal share
    leaving = np.array([warm, 1 - warm, 2]) / qubit.t1
    dephasing = max(1 / qubit.t2 - 0.5 / qubit.t1, 0)
    apart = np.subtract.outer(np.arange(3), np.arange(3))
    rates = np.add.outer(leaving, leaving) / 2 + dephasing * apart**2
    maps = np.exp(-seconds[:, None] * rates.ravel())[:, :, None] * np.eye(9)
    g, e, f = 0, 4, 8
    maps[:, e, g] = warm * (1 - left)
    maps[:, e, e] = warm + (1 - warm) * left
    maps[:, e, f] = warm * (1 - left) ** 2 + 2 * left * (1 - left)
    maps[:, g, g] = 1 - maps[:, e, g]
    maps[:, g, e] = 1 - maps[:, e, e]
    maps[:, g, f] = 1 - maps[:, e, f] - maps[:, f, f]
    return maps


def _driven(
    transmon: Transmon, idle: complex, pulse: Pulse | None, first: int, steps: int
) -> NDArray[np.complex128]:
    if pulse is None:
        return np.linalg.matrix_power(_evolve(transmon, np.full(STEP, idle)), steps)
    samples = pulse.samples[first * STEP : (first + steps) * STEP]
    return _evolve(transmon, samples.astype(np.complex128) + idle)


def _step_turns(
    transmon: Transmon, idle: complex, pulse: Pulse | None, first: int, steps: int
) -> NDArray[np.complex128]:
    """Without a pulse all steps are alike, and one is given."""
    field = np.full(STEP * (1 if pulse is None else steps), idle)
    if pulse is not None:
        field += pulse.samples[first * STEP : (first + steps) * STEP]
    turns = _turns(transmon, field, STEP)
    seconds = np.arange(len(turns) + 1) * (STEP / transmon.awg_rate)
    frames = np.exp(-2j * np.pi * seconds[:, None] * transmon.energies)
    return frames[1:, :, None] * turns * frames[:-1, None, :].conj()


def _turns(transmon: Transmon, field: NDArray, block: int) -> NDArray[np.complex128]:
    turns = np.tile(np.eye(3, dtype=np.complex128), (math.ceil(len(field) / block), 1, 1))
    advance = np.exp(2j * np.pi * np.diff(transmon.energies) / transmon.awg_rate)
    _turn(field, np.pi * np.array(transmon.rabi) / transmon.awg_rate + 0j, advance, block, turns)
    return turns


def _evolve(transmon: Transmon, field: NDArray[np.complex128]) -> NDArray[np.complex128]:
    """Turn the state block by block, with half of a block's decay on each side of it."""
    sample, block = 1 / transmon.awg_rate, _BLOCK * STEP
    turns = _turns(transmon, field, block)
    seconds = np.diff(np.arange(0, len(field), block), append=len(field)) * sample
    half = _decay(transmon.qubit, seconds[[0, -1]] / 2).astype(np.complex128)
    maps = (turns[:, :, None, :, None] * turns.conj()[:, None, :, None, :]).reshape(-1, 9, 9)
    maps[:-1] = half[0] @ maps[:-1] @ half[0]
    maps[-1] = half[1] @ maps[-1] @ half[1]
    while len(maps) > 1:
        paired = len(maps) // 2 * 2
        maps = np.concatenate([maps[1:paired:2] @ maps[:paired:2], maps[paired:]])
    return _precession(transmon, np.array([len(field) * sample]))[0][:, None] * maps[0]


@kernel
def _turn(field: NDArray, rotor: NDArray, advance: NDArray, block: int, turns: NDArray) -> None:
    """Each block's unitary in the interaction picture.

    `rotor` is the coupling on g-e and e-f, in radians a sample; each sample turns it by `advance`.
    """
    for start in range(0, len(field), _SUBSTEP):
        turn = turns[start // block]
        for lower in range(2):
            area = 0j
            for n in range(start, start + _SUBSTEP):
                area += field[n].conjugate() * rotor[lower]
                rotor[lower] *= advance[lower]
            angle = math.sqrt(area.real**2 + area.imag**2) + 1e-30
            stay, rise = math.cos(angle), -1j * area * (math.sin(angle) / angle)
            for column in range(3):
                below, above = turn[lower, column], turn[lower + 1, column]
                turn[lower, column] = stay * below - rise.conjugate() * above
                turn[lower + 1, column] = stay * above + rise * below
