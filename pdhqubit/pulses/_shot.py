"""A sequence's timeline as the pulses and records of one shot."""

import math
from collections.abc import Iterator, Sequence
from typing import cast

from pdhqubit._errors import InputError
from pdhqubit.config import Config, Qubit
from pdhqubit.pulses._envelopes import gaussian
from pdhqubit.pulses._multiplexing._collisions import Channel
from pdhqubit.pulses._operations import Drive, Measure, Probe, Rotation
from pdhqubit.pulses._request import Pulse, Record, Shot, Tone
from pdhqubit.pulses._timeline import Step, Timeline
from pdhqubit.pulses._tones import channel_of, readout_tones
from pdhqubit.signal import TONES


def shot_of(timeline: Timeline, config: Config, *, square_law: bool, jpa: bool) -> Shot:
    """`jpa` chooses the precompensation. A square-law detector records each beat, as `pdh`."""
    played = [
        *_probes(timeline.steps),
        *(
            _measurement(p, config, square_law, jpa and not square_law)
            for p in timeline.measurements
        ),
    ]
    played.sort(key=lambda pair: pair[0].start)
    drives = (_drive(step, config.qubits[step.qubit]) for step in timeline.steps)
    return Shot(
        tuple(pulse for pulse, _ in played),
        tuple(record for _, record in played if record.tones),
        tuple(filter(None, drives)),
    )


def channels_of(steps: Sequence[Step], config: Config) -> list[Channel]:
    return [channel_of(cast("Measure", step.operation), step.qubit, config) for step in steps]


def _probes(steps: Sequence[Step]) -> Iterator[tuple[Pulse, Record]]:
    for step in steps:
        if isinstance(probe := step.operation, Probe) and probe.duration:
            tones = tuple(Tone(*tone) for tone in probe.tones)
            pulse = Pulse(step.start, probe.duration, tones, probe.edge, probe.delay)
            yield pulse, Record(step.start, probe.record)


def _measurement(
    steps: Sequence[Step], config: Config, square_law: bool, jpa: bool
) -> tuple[Pulse, Record]:
    first, channels = steps[0], channels_of(steps, config)
    measure = cast("Measure", first.operation)
    edge = config.readout.edge if measure.edge is None else measure.edge
    if 2 * edge > first.duration + 1e-12:
        raise InputError("measure: the two edges are longer than the pulse. Shorten edge.")
    rows, _ = readout_tones(channels, config, jpa)
    recorded: list[tuple[str, float]] = []
    for step, channel, tones in zip(steps, channels, rows, strict=True):
        if square_law:
            recorded.append((step.prefix + "pdh", channel.modulation))
        else:
            recorded += [(step.prefix + n, t.frequency) for n, t in zip(TONES, tones, strict=True)]
    pulse = Pulse(first.start, first.duration, sum(rows, ()), edge, measure.delay)
    return pulse, Record(first.start, tuple(recorded))


def _drive(step: Step, qubit: Qubit) -> Pulse | None:
    operation, start, duration = step.operation, step.start, step.duration
    if isinstance(operation, Rotation) and operation.angle:
        power = qubit.pi_power + 20 * math.log10(abs(operation.angle) / math.pi)
        phase = operation.phase + math.pi * (operation.angle < 0)
        return Pulse(start, duration, (Tone(qubit.frequency, power, phase),), edge=duration / 2)
    if not (isinstance(operation, Drive) and duration):
        return None
    shape, extra = tuple(complex(*sample) for sample in operation.samples), 0.0
    if operation.envelope in ("gaussian", "drag"):
        drag = operation.drag * (operation.envelope == "drag")
        shape, extra = gaussian(duration, drag, qubit.anharmonicity)
    # A drive tone's phase counts from the shot's time zero, and the user's from the pulse's start.
    phase = operation.phase - 2 * math.pi * (operation.detuning * start % 1)
    tone = Tone(qubit.frequency + operation.detuning, operation.power + extra, phase)
    edge = duration / 2 if operation.envelope == "sin2" else operation.edge
    return Pulse(start, duration, (tone,), edge, shape=shape)
