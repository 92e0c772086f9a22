"""The shots of g and e against which a sequence's measurements are scaled."""

from collections.abc import Iterator
from typing import NamedTuple, cast

from pdhqubit.config import Config
from pdhqubit.pulses._operations import Measure, Together
from pdhqubit.pulses._sequence import PulseSequence
from pdhqubit.pulses._timeline import Step, Timeline, rest_after

# Every shot of an acquisition needs the same records, so a measurement that would disturb a
# reference is kept, too weak to do anything.
_SILENT = {"carrier_power": -140.0, "sideband_power": -140.0}


class Reading(NamedTuple):
    """One qubit in one measurement."""

    prefix: str  # of its columns
    record: int
    herald: bool


def readings_of(timeline: Timeline) -> tuple[Reading, ...]:
    return tuple(
        Reading(step.prefix, record, _measure(step).herald)
        for record, pulse in enumerate(timeline.measurements)
        for step in pulse
    )


def reference_sequences(timeline: Timeline, config: Config) -> Iterator[PulseSequence]:
    """For each measurement: all in g, and then each of its qubits in e, after the same heralds.

    The label `record` is the measurement's number, and `excited` is the reading's, or -1.
    """
    pulses, reading = timeline.measurements, 0
    for record, pulse in enumerate(pulses):
        before = sum(
            (_repeated_measurement(p, config, _is_herald(p)) for p in pulses[:record]),
            PulseSequence(),
        )
        after = sum(
            (_repeated_measurement(p, config, False) for p in pulses[record + 1 :]), PulseSequence()
        )
        own = _repeated_measurement(pulse, config, True, last=record + 1 == len(pulses)) + after
        idle = before.wait(config.qubits[pulse[0].qubit].pi_duration)
        yield (idle + own).label(record=record, excited=-1)
        for step in pulse:
            yield (before.x180(qubit=step.qubit) + own).label(record=record, excited=reading)
            reading += 1


def _repeated_measurement(
    pulse: list[Step], config: Config, played: bool, last: bool = False
) -> PulseSequence:
    changes = {} if played else _SILENT
    each = [_measure(s).model_copy(update={"qubit": (s.qubit,), **changes}) for s in pulse]
    together = Together(kind="together", branches=tuple((measure,) for measure in each))
    sequence = PulseSequence(operations=(together,))
    if last or _is_herald(pulse):
        return sequence
    return sequence.wait(rest_after([step.qubit for step in pulse], config))


def _measure(step: Step) -> Measure:
    return cast("Measure", step.operation)


def _is_herald(pulse: list[Step]) -> bool:
    return any(_measure(step).herald for step in pulse)
