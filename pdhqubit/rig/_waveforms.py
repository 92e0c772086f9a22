"""Pulses to HDAWG programs: waves where something happens, `playZero` in between.

The order of the waves is in the command table and the count in a register, so that from one
point to the next the program usually stays and only changed waves are uploaded.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from pdhqubit.pulses import RECORD_LEAD, Pulse, Request, Tone

if TYPE_CHECKING:  # the drivers load QCoDeS, which analysing a stored run need not wait for
    from pdhqubit_drivers import Program, Waveform

AWG_RATE = 2.4e9
TABLE_ENTRIES = 1024
_GRID = 16  # waves and pauses come in steps of 16 samples,
_SHORTEST = 32  # and none is shorter than this
_GATE_LEAD = 240  # samples; the generator's pulse modulator needs time to open
_GATE_TAIL = 48
_TRIGGER_WIDTH = 96
_SHOT_ORIGIN = 480  # leaves room for a gate and a trigger before a pulse at time zero


@dataclass(frozen=True, order=True)
class _Stretch:
    """One wave, in samples from its own start. Tones are (offset, amplitude, phase)."""

    length: int
    triggers: tuple[int, ...]
    pulses: tuple[tuple[int, int, int, tuple[tuple[float, float, float], ...]], ...]


def period_samples(request: Request) -> int:
    # Whole microseconds: an IF of whole MHz then turns the carrier a whole number of times a shot.
    return math.ceil(round(request.period * 1e6, 6)) * round(AWG_RATE * 1e-6)


def period(request: Request) -> float:
    return period_samples(request) / AWG_RATE


def busy_time(request: Request) -> float:
    """The end of each period, which the waves take up. The qubit relaxes in the rest, before
    them, so the first shot of an acquisition has had its rest too."""
    pulses = [pulse for shot in request.shots for pulse in shot.readout + shot.drive]
    end = max(p.start + p.duration for p in pulses) + max(p.delay for p in pulses)
    return math.ceil(end * 1e6 + (_SHOT_ORIGIN + _GATE_TAIL + 2 * _SHORTEST) / AWG_RATE * 1e6) / 1e6


def readout_program(request: Request, full_scale: float) -> "Program":
    """`full_scale` is the power at the fridge, in dBm, that a sample of 1 gives."""
    lines = [(shot.readout, [record.start for record in shot.records]) for shot in request.shots]
    return _program(lines, round(request.readout_frequency), full_scale, request)


def drive_program(request: Request, full_scale: float) -> "Program":
    lines: list[tuple[tuple[Pulse, ...], list[float]]] = [(s.drive, []) for s in request.shots]
    generator = round(request.drive_frequency or 0)
    return _program(lines, generator, full_scale, request)


def _program(
    shots: list[tuple[tuple[Pulse, ...], list[float]]],
    generator: float,
    full_scale: float,
    request: Request,
) -> "Program":
    shot_length = period_samples(request)
    rest = shot_length - _sample(busy_time(request))
    # Every wave has room for the longest delay, so that delays do not change the program.
    room = max((pulse.delay for pulses, _ in shots for pulse in pulses), default=0.0)
    plays = [
        (index * shot_length + rest + start, stretch)
        for index, (pulses, records) in enumerate(shots)
        for start, stretch in _stretches(pulses, records, room, generator, full_scale)
    ]
    stretches = sorted({stretch for _, stretch in plays})
    wave_index = {stretch: index for index, stretch in enumerate(stretches)}
    from pdhqubit_drivers import Program

    return Program(
        source=_source(stretches, plays, len(shots) * shot_length),
        waves=tuple(map(_render, stretches)),
        table=tuple(wave_index[stretch] for _, stretch in plays),
    )


def _source(stretches: list[_Stretch], plays: list[tuple[int, _Stretch]], length: int) -> str:
    lines = []
    for index, stretch in enumerate(stretches):
        # A placeholder must declare its markers, or the uploaded ones are dropped.
        lines += [
            f"wave i{index} = placeholder({stretch.length}, true, false);",
            f"wave q{index} = placeholder({stretch.length}, true, false);",
            f"assignWaveIndex(1, i{index}, 2, q{index}, {index});",
        ]
    lines += ["var repeats = getUserReg(0);", "repeat (repeats) {"]
    played = 0
    for entry, (start, stretch) in enumerate(plays):
        lines.append(f"  playZero({start - played}); executeTableEntry({entry});")
        played = start + stretch.length
    return "\n".join([*lines, f"  playZero({length - played});", "}", "waitWave();", ""])


def _sample(time: float) -> int:
    return round(time * AWG_RATE)


def _stretches(
    pulses: tuple[Pulse, ...],
    records: list[float],
    room: float,
    generator: float,
    full_scale: float,
) -> Iterator[tuple[int, _Stretch]]:
    triggers = [_SHOT_ORIGIN + _sample(start) - _sample(RECORD_LEAD) for start in records]
    spans = [(trigger, trigger + _TRIGGER_WIDTH) for trigger in triggers]
    for pulse in pulses:
        first = _SHOT_ORIGIN + _sample(pulse.start)
        last = first + _sample(room) + _sample(pulse.duration)
        spans.append((first - _GATE_LEAD, last + _GATE_TAIL))
    for first, last in _merged(spans):
        stretch = _Stretch(
            last - first, tuple(t - first for t in triggers if first <= t < last), ()
        )
        inside = tuple(
            (
                _SHOT_ORIGIN + _sample(pulse.start) + _sample(pulse.delay) - first,
                _sample(pulse.duration),
                _sample(pulse.edge),
                tuple(_baseband(tone, generator, full_scale) for tone in pulse.tones),
            )
            for pulse in pulses
            if first <= _SHOT_ORIGIN + _sample(pulse.start) < last
        )
        yield first, replace(stretch, pulses=inside)


def _baseband(tone: Tone, generator: float, full_scale: float) -> tuple[float, float, float]:
    return tone.frequency - generator, 10 ** ((tone.power - full_scale) / 20), tone.phase


def _merged(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The spans widened to the grid, and joined where no pause would fit between them."""
    merged: list[tuple[int, int]] = []
    for start, end in sorted(spans):
        first, last = start // _GRID * _GRID, -(-end // _GRID) * _GRID
        if merged and first - merged[-1][1] < _SHORTEST:
            merged[-1] = (merged[-1][0], max(last, merged[-1][1]))
        else:
            merged.append((first, last))
    return merged


@lru_cache(maxsize=128)
def _render(stretch: _Stretch) -> "Waveform":
    field = np.zeros(stretch.length, complex)
    gate, trigger = np.zeros((2, stretch.length), bool)
    for start, length, edge, tones in stretch.pulses:
        time = np.arange(length) / AWG_RATE
        wave = sum(size * np.exp(1j * (2 * np.pi * f * time + phase)) for f, size, phase in tones)
        field[start : start + length] += wave * _envelope(length, edge)
        gate[start - _GATE_LEAD : start + length + _GATE_TAIL - 1] = True
    for start in stretch.triggers:
        trigger[start : start + _TRIGGER_WIDTH - 1] = True
    from pdhqubit_drivers import Waveform

    return Waveform(field.real, field.imag, gate, trigger)


def _envelope(length: int, edge: int) -> NDArray[np.float64]:
    if edge == 0:
        return np.ones(length)
    middle = np.arange(length) + 0.5
    from_end = np.minimum(middle, length - middle)
    return np.sin(np.pi / 2 * np.minimum(from_end / edge, 1)) ** 2
