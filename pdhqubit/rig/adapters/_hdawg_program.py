"""A line's waves and waits as an HDAWG program, and whether a core can hold it.

The order, amplitudes and phases are in the command table, and the count and a few waits in
registers. So from one point to the next the source usually stays, and nothing is compiled.
"""

import cmath
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from pdhqubit.pulses import Pulse
from pdhqubit.rig.adapters._hdawg_layout import (
    RATE,
    SHORTEST,
    TRIGGER_WIDTH,
    CoreLayout,
    Margins,
    Wave,
)
from pdhqubit_drivers import HDAWG, Program, TableEntry, Waveform

TABLE_ENTRIES = HDAWG.TABLE_ENTRIES
REPEATS_REGISTER = 0
_WAIT_REGISTERS = 10  # the sequencer runs out of variables at 14
_LEAD_IN = 2400  # samples, the same on both cores, during which they read their registers
_LONGEST_WAIT = 2**30  # samples in one playZero
_SHORT_WAIT = 2**20  # from here a playZero takes up to three instructions, in place of one
_INSTRUCTIONS, _FIXED_INSTRUCTIONS = 16384, 128
_SAMPLES = 2**25  # half of a core's memory; more would strain the computer's
_KEPT_SAMPLES = 2**21  # of waves that may be played again


def overflow(line: CoreLayout) -> str | None:
    """What a core could not hold of this line, and the cure. Nothing is compiled to find it."""
    if (entries := len(set(line.plays))) > TABLE_ENTRIES:
        return (
            f"need {entries} entries of the AWG's command table, which holds {TABLE_ENTRIES}. "
            "Use fewer different pulses, or interleave fewer kinds of shot."
        )
    if (cache := HDAWG.cache_used(wave.length for wave in line.waves)) > 1:
        return (
            f"make {len(line.waves)} different waves, which need {cache:.1%} of the AWG's "
            "wave cache. Use fewer shapes and lengths, or interleave fewer kinds of shot."
        )
    if (samples := sum(wave.length for wave in line.waves)) > _SAMPLES:
        return (
            f"take {samples / RATE * 1e3:.4g} ms of the AWG's wave memory, which holds "
            f"{_SAMPLES / RATE * 1e3:.4g} ms. Shorten them, or interleave fewer kinds of shot."
        )
    waits = sum(1 if w < _SHORT_WAIT else 3 * (w // _LONGEST_WAIT + 1) for w in line.waits)
    instructions = _FIXED_INSTRUCTIONS + 2 * len(line.waves) + len(line.plays) + waits
    if instructions > _INSTRUCTIONS:
        return (
            f"need {instructions} instructions of the AWG's sequencer, which holds "
            f"{_INSTRUCTIONS}. Use fewer pulses, or interleave fewer kinds of shot."
        )
    return None


class Programmer:
    """Makes programs, and keeps the latest waves' samples for the next."""

    def __init__(self, margins: Margins) -> None:
        self._margins = margins
        self._kept: dict[tuple[Wave, float], Waveform] = {}  # least recently used first

    def program(self, line: CoreLayout, full_scale: float) -> Program:
        """`full_scale` is the power at the fridge, in dBm, that a sample of 1 gives."""
        # With an entry for each play, another order of the same waves changes only the table.
        table, order = line.plays, list(range(len(line.plays)))
        if len(table) > TABLE_ENTRIES:
            places = {play: place for place, play in enumerate(dict.fromkeys(table))}
            table, order = tuple(places), [places[play] for play in line.plays]
        entries = tuple(_entry(*play) for play in table)
        variable = len(line.waits) <= _WAIT_REGISTERS and max(line.waits) <= _LONGEST_WAIT
        source = _source(line, order, any(entry.phase for entry in entries), variable)
        return Program(
            source="\n".join(source),
            waves=self._waveforms(line.waves, full_scale),
            table=entries,
            registers=tuple(enumerate(line.waits, start=1)) if variable else (),
        )

    def _waveforms(self, waves: tuple[Wave, ...], full_scale: float) -> tuple[Waveform, ...]:
        waveforms = []
        for wave in waves:
            key = wave, full_scale
            self._kept[key] = (
                self._kept.pop(key) if key in self._kept else _render(*key, self._margins)
            )
            waveforms.append(self._kept[key])
        excess = sum(wave.length for wave, _ in self._kept) - _KEPT_SAMPLES
        while excess > 0:
            excess -= len(self._kept.pop(next(iter(self._kept))).i)
        return tuple(waveforms)


def _entry(wave: int, factor: complex) -> TableEntry:
    size, phase = cmath.polar(factor) if factor.imag else (factor.real, 0.0)
    return TableEntry(wave, min(max(size, -1.0), 1.0), phase)


def _source(line: CoreLayout, order: list[int], modulated: bool, variable: bool) -> Iterator[str]:
    i, q = ("1, 2", "1, 2") if modulated else ("1", "2")
    for index, wave in enumerate(line.waves):
        # A placeholder must declare its markers, or the uploaded ones are dropped.
        yield f"wave i{index} = placeholder({wave.length}, true, false);"
        yield f"wave q{index} = placeholder({wave.length}, true, false);"
        yield f"assignWaveIndex({i}, i{index}, {q}, q{index}, {index});"
    yield f"playZero({_LEAD_IN});"
    yield f"var repeats = getUserReg({REPEATS_REGISTER});"
    if variable:
        yield from (f"var wait{n} = getUserReg({n});" for n in range(1, len(line.waits) + 1))
    yield "repeat (repeats) {"
    for n, wait in enumerate(line.waits, start=1):
        yield from [f"  playZero(wait{n});"] if variable else _play_zero(wait)
        if n <= len(order):
            yield f"  executeTableEntry({order[n - 1]});"
    yield "}"
    yield "waitWave();"


def _play_zero(samples: int) -> Iterator[str]:
    while samples > _LONGEST_WAIT + SHORTEST:  # what is left must not be too short to play
        yield f"  playZero({_LONGEST_WAIT});"
        samples -= _LONGEST_WAIT
    yield f"  playZero({samples});"


def _render(wave: Wave, full_scale: float, margins: Margins) -> Waveform:
    field = np.zeros(wave.length, complex)
    gate, trigger = np.zeros((2, wave.length), bool)
    for start, length, played, edge, shape, tones in wave.bursts:
        envelope = Pulse(0.0, 1.0, (), edge, shape=shape).envelope(length)[:played]
        for offset, size in tones:
            field[start : start + played] += size * envelope * _turning(offset, played)
        gate[start - margins.lead : start + length + margins.tail - 1] = True
    for start in wave.triggers:
        trigger[start : start + TRIGGER_WIDTH - 1] = True
    field *= 10 ** (-full_scale / 20)
    return Waveform(field.real, field.imag, gate, trigger)


def _turning(frequency: float, samples: int) -> NDArray[np.complex128]:
    """exp(2πi f t), as products of two short tables: ten times quicker than one long one."""
    step = 2j * np.pi * frequency / RATE
    coarse, fine = np.exp(step * np.arange(0, samples, 128)), np.exp(step * np.arange(128))
    return np.outer(coarse, fine).ravel()[:samples]
