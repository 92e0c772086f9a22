"""Refuses a request that is malformed, or that the instruments cannot play and record."""

import itertools
import math
import numbers
from collections.abc import Iterator

from pdhqubit._errors import InputError
from pdhqubit.config import with_unit
from pdhqubit.pulses import Pulse, Request, Shot
from pdhqubit.rig._demodulation import Demodulation
from pdhqubit.rig._wiring import Wiring

_MAX_SHOTS_A_POINT = 4_000_000
_REARM_MARGIN = 1.2  # times the card's own re-arm time


def check_form(request: Request) -> None:
    """What must hold on any rack. Later checks compare numbers, and a NaN passes any limit."""
    if not request.shots or request.repeats < 1:
        raise InputError("shots: there are none. Take at least one.")
    if request.count > _MAX_SHOTS_A_POINT:
        raise InputError(
            f"shots: {request.count} in one point is over the limit of {_MAX_SHOTS_A_POINT}. "
            "Take fewer."
        )
    shots = {id(shot): shot for shot in request.shots}.values()
    for name, value in itertools.chain(_own_numbers(request), *map(_numbers, shots)):
        if not math.isfinite(value):
            raise InputError(f"{name} is {value}. Give a finite number.")
    first = _names(request.shots[0])
    if not first[0]:
        raise InputError("a shot has no measurement. Add one.")
    for shot in shots:
        for pulse in shot.readout + shot.drive:
            _check_pulse(pulse)
        _check_names(_names(shot), first)


def check_bands(request: Request, demodulation: Demodulation, wiring: Wiring) -> None:
    """Every tone must pass its generator's modulator and reach the digitizer within its band."""
    for line, generator in (
        ("readout", request.readout_frequency),
        ("drive", request.drive_frequency or 0.0),
    ):
        band = getattr(wiring.capabilities, line).iq_bandwidth
        tones = (t for shot in request.shots for pulse in getattr(shot, line) for t in pulse.tones)
        if (offset := max((abs(t.frequency - generator) for t in tones), default=0)) > band:
            raise InputError(
                f"a {line} tone is {with_unit(offset, 'Hz', 4)} from its generator, "
                f"whose IQ band ends at {with_unit(band, 'Hz')}. Bring it closer."
            )
    band = wiring.digitizer_bandwidth
    for name, frequency in {tone for slot in demodulation.slots for tone in slot}:
        if abs(frequency) > band:
            raise InputError(
                f"sample_rate: the tone '{name}' would reach the digitizer at "
                f"{with_unit(frequency, 'Hz', 4)}, and its band ends at {with_unit(band, 'Hz')}. "
                "Raise the rate, or lower intermediate_frequency or the modulation frequency."
            )


def check_rearming(request: Request, demodulation: Demodulation, wiring: Wiring) -> None:
    """The digitizer misses a trigger that comes before it has finished a record and re-armed."""
    card = wiring.capabilities.digitizer
    record = card.samples_taken(demodulation.record_size) / demodulation.sample_rate
    needed = max(demodulation.trigger_delay, 0) + record + _REARM_MARGIN * card.rearm_time
    shots = request.shots
    for shot, following in zip(shots, shots[1:] + shots[:1], strict=True):
        for one, other in itertools.pairwise(shot.records):
            if (gap := other.start - one.start) < needed - 1e-12:
                raise InputError(
                    f"two measurements begin {with_unit(gap, 's', 3)} apart, and the digitizer "
                    f"needs {with_unit(needed, 's', 3)} for the time of flight, the record and "
                    f"re-arming. Wait {with_unit(needed - gap, 's', 3)} longer between them."
                )
        span = shot.records[-1].start - following.records[0].start + needed
        if span > request.whole_period:
            raise InputError(
                f"shot_period: a shot takes {with_unit(span, 's', 3)}, longer than "
                f"{with_unit(request.period, 's')}. Lengthen readout.shot_period in the config."
            )


def _own_numbers(request: Request) -> Iterator[tuple[str, float]]:
    for holder in (request, request.window, request.mixers):
        for name, value in vars(holder).items():
            if isinstance(value, numbers.Real):
                yield name, float(value)


def _numbers(shot: Shot) -> Iterator[tuple[str, float]]:
    for pulse in shot.readout + shot.drive:
        yield "a pulse's start", pulse.start
        yield "a pulse's duration", pulse.duration
        yield "a pulse's edge", pulse.edge
        yield "a pulse's delay", pulse.delay
        if pulse.shape:
            yield "a sample of a pulse's envelope", sum(map(abs, pulse.shape))
        for tone in pulse.tones:
            yield "a tone's frequency", tone.frequency
            yield "a tone's power", tone.power
            yield "a tone's phase", tone.phase
    for record in shot.records:
        yield "a measurement's start", record.start
        for name, frequency in record.tones:
            yield f"the frequency of '{name}'", frequency
    for name, value in shot.labels:
        yield f"the label '{name}'", value


def _check_pulse(pulse: Pulse) -> None:
    if min(pulse.start, pulse.duration, pulse.edge) < 0:
        raise InputError("a pulse has a negative start, duration or edge. Give times from 0 up.")
    if pulse.shape and (largest := max(map(abs, pulse.shape))) > 1 + 1e-9:
        raise InputError(
            f"a pulse's envelope reaches {largest:.3g}, which the power limits would not see. "
            "Scale it to 1 at most."
        )


_Names = tuple[list[list[str]], list[str]]


def _names(shot: Shot) -> _Names:
    """Those of each record's tones, and of the labels. Their order does not matter."""
    tones = [sorted(name for name, _ in record.tones) for record in shot.records]
    return tones, sorted(name for name, _ in shot.labels)


def _check_names(names: _Names, first: _Names) -> None:
    for kind, these, those in zip(("measurements", "labels"), names, first, strict=True):
        if these != those:
            raise InputError(
                f"shots that are played together have different {kind}: {those} and {these}. "
                "Give them all the same names."
            )
    columns = [*itertools.chain(*names[0]), *names[1], "time"]
    if len(set(columns)) < len(columns):
        twice = next(name for name in columns if columns.count(name) > 1)
        raise InputError(f"'{twice}' names two of a shot's columns. Rename one.")
