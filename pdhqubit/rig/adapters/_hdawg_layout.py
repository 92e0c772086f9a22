"""Where in a pattern of shots the HDAWG plays waves, and which of them can share samples.

A wave covers a pulse with its gate, or several if they are close. Between waves nothing is stored.
"""

import cmath
import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pdhqubit.pulses import RECORD_LEAD, Pulse, Request

RATE = 2.4e9
GRID = 16  # waves and waits come in steps of 16 samples,
SHORTEST = 32  # and none is shorter than this
TRIGGER_WIDTH = 96
_MICROSECOND = 2400
_DIGITS = 9  # to which two waves must agree to be one; the DAC resolves five


def sample(time: float) -> int:
    return round(time * RATE)


class Margins(NamedTuple):
    """In samples: the gate before and after a pulse, and room for the markers' delay."""

    lead: int
    tail: int
    spare: int

    @property
    def origin(self) -> int:
        """Leaves room for a gate and a trigger before a pulse at time zero."""
        return _on_grid(max(self.lead, sample(RECORD_LEAD)) + sample(RECORD_LEAD))


class Burst(NamedTuple):
    """A pulse inside a wave. Its tones are (Hz from the generator, √mW at its first sample)."""

    start: int
    length: int
    played: int  # its length, less a last sample that rounding would lay over the next pulse
    edge: float  # as a share of the length
    shape: tuple[complex, ...]
    tones: tuple[tuple[float, complex], ...]


class Wave(NamedTuple):
    """Times are in samples from the wave's own start."""

    length: int
    triggers: tuple[int, ...]
    bursts: tuple[Burst, ...]


@dataclass(frozen=True)
class CoreLayout:
    """One core's part of the pattern."""

    waves: tuple[Wave, ...]  # shortest first, or compilers up to LabOne 26.01 overflow the cache
    plays: tuple[tuple[int, complex], ...]  # in order: a wave, and a factor of size 1 or less
    waits: tuple[int, ...]  # before each play, and after the last


def period_samples(request: Request) -> int:
    return round(request.whole_period * 1e6) * _MICROSECOND


def busy_samples(request: Request, margins: Margins) -> int:
    """The end of each period, which the waves take up. The qubit relaxes in the rest, before
    them, so the first shot of an acquisition has had its rest too."""
    pulses = [pulse for shot in request.shots for pulse in shot.readout + shot.drive]
    ends = [pulse.start + pulse.duration for pulse in pulses]
    ends += [record.start for shot in request.shots for record in shot.records]
    end = max(ends, default=0.0) + max((pulse.delay for pulse in pulses), default=0.0)
    around = margins.origin + margins.tail + margins.spare + 2 * SHORTEST
    return math.ceil((sample(end) + around) / _MICROSECOND) * _MICROSECOND


def lay_out(request: Request, margins: Margins) -> tuple[CoreLayout, CoreLayout]:
    """The drive's line, and the readout's."""
    period = period_samples(request)
    zero = period - busy_samples(request, margins) + margins.origin
    drive = [(shot.drive, ()) for shot in request.shots]
    readout = [(s.readout, tuple(record.start for record in s.records)) for s in request.shots]
    return (
        _line(drive, period, zero, margins, round(request.drive_frequency or 0), is_drive=True),
        _line(readout, period, zero, margins, round(request.readout_frequency), is_drive=False),
    )


def _line(
    shots: Sequence[tuple[tuple[Pulse, ...], tuple[float, ...]]],
    period: int,
    zero: int,
    margins: Margins,
    generator: float,
    is_drive: bool,
) -> CoreLayout:
    # Every wave has room for the longest delay, so that delays do not change the program.
    room = sample(max((pulse.delay for pulses, _ in shots for pulse in pulses), default=0.0))
    strongest: dict[Wave, tuple[complex, Wave]] = {}  # by shape: the play whose samples are stored
    known: dict[object, list[tuple[int, Wave, complex]]] = {}
    timeline: list[tuple[int, Wave, complex]] = []
    for number, shot in enumerate(shots):
        if (found := known.get(shot)) is None:
            found = known[shot] = []
            for start, wave in _waves(*shot, room, margins, generator, is_drive):
                shape, factor = _factorised(wave, with_phase=is_drive)
                found.append((start, shape, factor))
                if shape not in strongest or abs(factor) > abs(strongest[shape][0]) * (1 + 1e-9):
                    strongest[shape] = factor, wave
        timeline += [(number * period + zero + start, shape, f) for start, shape, f in found]
    shapes = sorted(strongest, key=lambda shape: (shape.length, hash(shape)))
    stored = {shape: (index, strongest[shape][0]) for index, shape in enumerate(shapes)}
    plays, waits, played = [], [], 0
    for start, shape, factor in timeline:
        index, full = stored[shape]
        plays.append((index, _rounded(factor / full)))
        waits.append(start - played)
        played = start + shape.length
    waves = tuple(strongest[shape][1] for shape in shapes)
    return CoreLayout(waves, tuple(plays), (*waits, len(shots) * period - played))


def _waves(
    pulses: tuple[Pulse, ...],
    records: tuple[float, ...],
    room: int,
    margins: Margins,
    generator: float,
    is_drive: bool,
) -> Iterator[tuple[int, Wave]]:
    """One shot's waves, each with its start in samples after the shot's time zero."""
    pulses = tuple(sorted(pulses, key=lambda pulse: pulse.start))
    starts = [sample(pulse.start) for pulse in pulses]
    triggers = [sample(start) - sample(RECORD_LEAD) for start in records]
    spans = [(trigger, trigger + TRIGGER_WIDTH + margins.spare) for trigger in triggers]
    for start, pulse in zip(starts, pulses, strict=True):
        end = start + room + sample(pulse.duration)
        spans.append((start - margins.lead, end + margins.tail + margins.spare))
    bursts = list(_bursts(pulses, generator, is_drive))
    for first, last in _merged(spans):
        inside = bursts[bisect_left(starts, first) : bisect_left(starts, last)]
        yield (
            first,
            Wave(
                last - first,
                tuple(trigger - first for trigger in triggers if first <= trigger < last),
                tuple(Burst(burst.start - first, *burst[1:]) for burst in inside),
            ),
        )


def _bursts(pulses: tuple[Pulse, ...], generator: float, is_drive: bool) -> Iterator[Burst]:
    times = [pulse.start for pulse in pulses]
    for pulse in pulses:
        start, length = sample(pulse.start) + sample(pulse.delay), sample(pulse.duration)
        following = bisect_left(times, pulse.start + pulse.duration - 1e-12)
        played = length
        if length and following < len(times):
            played = min(length, sample(times[following]) - sample(pulse.start))
        # A drive tone has been turning since the shot's time zero. A readout tone starts here.
        since = start / RATE if is_drive else 0.0
        tones = []
        for tone in pulse.tones:
            offset = tone.frequency - generator
            phase = tone.phase + 2 * math.pi * (offset * since % 1)
            tones.append((offset, cmath.rect(10 ** (tone.power / 20), phase)))
        edge = round(pulse.edge / pulse.duration, _DIGITS) if length else 0.0
        yield Burst(start, length, played, edge, pulse.shape, tuple(tones))


def _merged(spans: list[tuple[int, int]]) -> list[tuple[int, int]]:
    """The spans widened to the grid, and joined where no wait would fit between them."""
    merged: list[tuple[int, int]] = []
    for start, end in sorted(spans):
        # As long wherever it falls on the grid, so that moving a pulse changes no source.
        first = start // GRID * GRID
        last = first + _on_grid(end - start + GRID - 1)
        if merged and first - merged[-1][1] < SHORTEST:
            merged[-1] = (merged[-1][0], max(last, merged[-1][1]))
        else:
            merged.append((first, last))
    return merged


def _factorised(wave: Wave, with_phase: bool) -> tuple[Wave, complex]:
    """The wave as a shape and a factor, such that waves which differ by a factor share a shape."""
    sizes = [size for burst in wave.bursts for _, size in burst.tones if size]
    if not sizes:
        return wave, 1
    factor = max(map(abs, sizes)) * (sizes[0] / abs(sizes[0]) if with_phase else 1)
    bursts = tuple(
        Burst(*burst[:-1], tuple((offset, _rounded(size / factor)) for offset, size in burst.tones))
        for burst in wave.bursts
    )
    return Wave(wave.length, wave.triggers, bursts), factor


def _rounded(value: complex) -> complex:
    return complex(round(value.real, _DIGITS), round(value.imag, _DIGITS))


def _on_grid(samples: int) -> int:
    return -(-samples // GRID) * GRID
