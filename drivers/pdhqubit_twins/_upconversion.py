"""From a core's volts and marker to the field that leaves its generator."""

import cmath
import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._cache import Cache
from pdhqubit_twins._signals import CorePlayback, GeneratorState, Wave
from pdhqubit_twins._sorting import distinct
from pdhqubit_twins._truth import Truth, amplitude_ratio

STEP = 16  # AWG samples; the qubits' events fall on this grid
_FULL_SCALE = 0.5  # V
_LOOP_REACH = 10  # the most that the level loop raises an amplitude
_PAUSE = 256  # idle steps at which a wave is split
_NARROW, _WIDE = (50e6, 80e6), (500e6, 700e6)  # Hz: flat to the first, nothing past the second


@dataclass(frozen=True)
class Modulator:
    """An IQ modulator and its pulse gate. Fields are shares of full scale."""

    i: complex  # per volt from the core's first output
    q: complex
    offset: complex
    compression: float
    passes: tuple[bool, bool]  # with the marker low, and high
    levelling: bool = False

    def field(self, volts: NDArray[np.float32], marker: NDArray[np.bool_]) -> NDArray[np.complex64]:
        field = volts[0] * np.complex64(self.i) + volts[1] * np.complex64(self.q) + self.offset
        if self.levelling and marker.any():
            field /= max(np.sqrt(np.mean(np.abs(field[marker]) ** 2)), 1 / _LOOP_REACH)
        size = np.abs(field)
        gain = (1 - self.compression * np.minimum(size, 1) ** 2) / np.maximum(size, 1)
        gain *= np.where(marker, self.passes[1], self.passes[0])
        return (field * gain).astype(np.complex64, copy=False)


@dataclass(frozen=True, eq=False)
class Pulse:
    """A stretch of a wave in which the field differs from the idle field, and by how much."""

    offset: int  # steps after the wave's start
    samples: NDArray[np.complex64]  # a whole number of steps


@dataclass(frozen=True)
class Emission:
    """All that a generator sends during one playback, in the frame of its own frequency."""

    full_scale: float  # √W at the fridge's input
    band: tuple[float, float]
    idle: complex
    pulses: tuple[Pulse, ...]
    index: NDArray[np.int64]  # (plays,), into `pulses`
    start: NDArray[np.int64]  # (plays,), in steps, rising


def roll_off(frequency: NDArray[np.float64] | float, band: tuple[float, float]) -> NDArray:
    """1 up to the band's first frequency, falling as a cosine to 0 at its second."""
    beyond = np.clip((np.abs(frequency) - band[0]) / (band[1] - band[0]), 0, 1)
    return (1 + np.cos(np.pi * beyond)) / 2


def spread(counts: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """For owners of `counts` items each: every item's owner, and its place among the owner's."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def unroll(counts: list[int], played: NDArray[np.int64]) -> tuple[NDArray, NDArray]:
    """For waves of `counts` items each, played in turn: every item's play and overall number."""
    if set(counts) == {1}:
        return np.arange(len(played)), played
    sizes = np.array(counts, np.int64)
    play, place = spread(sizes[played])
    return play, (np.cumsum(sizes) - sizes)[played[play]] + place


def emit(
    role: str,
    state: GeneratorState,
    core: CorePlayback | None,
    truth: Truth,
    unplugged: str,
    cache: Cache,
) -> Emission:
    modulator = _modulator(role, state, truth, unplugged)
    level = state.level + (state.crest_factor if state.iq_enabled else 0)
    level -= getattr(truth, f"{role}_attenuation")
    full_scale = amplitude_ratio(level - 30)
    band = _NARROW if state.iq_enabled and not state.wideband else _WIDE
    idle_volts = np.array(core.idle_volts if core else (0, 0), np.float32)[:, None]
    idle = complex(modulator.field(idle_volts, np.zeros(1, bool))[0])
    if core is None:
        return Emission(full_scale, band, idle, (), np.zeros(0, np.int64), np.zeros(0, np.int64))
    # A wave that starts between two steps counts as another wave.
    kinds, played = distinct(core.wave_index * STEP + core.start % STEP)
    parts = [
        cache.get(_pulses, core.waves[kind // STEP], kind % STEP, modulator, idle)
        for kind in kinds.tolist()
    ]
    pulses = tuple(pulse for part in parts for pulse in part)
    play, index = unroll([len(part) for part in parts], played)
    offsets = np.array([pulse.offset for pulse in pulses], np.int64)
    return Emission(
        full_scale, band, idle, pulses, index, core.start[play] // STEP + offsets[index]
    )


def _modulator(role: str, state: GeneratorState, truth: Truth, unplugged: str) -> Modulator:
    low, high = state.gate in ("open", "low"), state.gate in ("open", "high")
    if not state.output or unplugged == f"{role}_rf":
        low = high = False
    passes = (low, low if unplugged == f"{role}_gate" else high)
    if not state.iq_enabled:
        return Modulator(0, 0, 1, 0, passes)
    trim = state.impairments_enabled
    gain = amplitude_ratio((truth.image_gain + trim * state.gain_imbalance) / 2)
    skew = cmath.exp(0.5j * math.radians(truth.image_phase + trim * state.quadrature_error))
    i, q = gain / skew, 1j * skew / gain
    leakage = i * (truth.leakage_i + trim * state.leakage_i)
    leakage += q * (truth.leakage_q + trim * state.leakage_q)
    i *= (unplugged != f"{role}_i") / _FULL_SCALE
    q *= (unplugged != f"{role}_q") / _FULL_SCALE
    if role == "readout" and truth.swapped_readout_iq:
        i, q = q, i
    return Modulator(i, q, leakage / 100, truth.compression, passes, state.levelling)


def _pulses(wave: Wave, late: int, modulator: Modulator, idle: complex) -> list[Pulse]:
    field = modulator.field(wave.volts, wave.markers[0]) - np.complex64(idle)
    steps = np.pad(field, (late, -(late + len(field)) % STEP)).reshape(-1, STEP)
    busy = np.flatnonzero((np.abs(steps) > 1e-7).any(axis=1))
    stretches = np.split(busy, np.flatnonzero(np.diff(busy) > _PAUSE) + 1)
    return [Pulse(int(s[0]), steps[s[0] : s[-1] + 1].ravel()) for s in stretches if len(s)]
