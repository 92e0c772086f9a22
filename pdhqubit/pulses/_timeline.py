"""When each step of a sequence plays, on which qubit, and what its measurements are called."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from pdhqubit._errors import InputError
from pdhqubit.config import Config, with_unit
from pdhqubit.pulses._operations import Drive, Measure, Operation, Probe, Rotation, Together, Wait
from pdhqubit.pulses._sequence import PulseSequence

READOUT_LINE = "the readout line"
SETTLING = 20e-9  # before a recorded pulse
_EMPTYING = 8  # photon lifetimes, which leave 0.03 % of the photons
_REARMING = 1.5e-6  # after a window, for the record to end and the digitizer to be ready
_TOUCHING = 1e-12


@dataclass(frozen=True)
class Step:
    """One operation on one qubit."""

    operation: Rotation | Drive | Probe | Measure
    qubit: str
    start: float
    duration: float
    prefix: str = ""  # of a measurement's columns

    @property
    def end(self) -> float:
        return self.start + self.duration

    @property
    def drives(self) -> bool:
        return isinstance(self.operation, Rotation | Drive)

    @property
    def line(self) -> str:
        return f"{self.qubit}'s drive" if self.drives else READOUT_LINE


@dataclass(frozen=True)
class Timeline:
    """A sequence's steps, in order of their starts."""

    steps: tuple[Step, ...]
    end: float

    @property
    def measurements(self) -> list[list[Step]]:
        """For each pulse that `measure` plays, a step for each qubit that it reads."""
        return _by_pulse(self.steps)


def timeline(sequence: PulseSequence, config: Config) -> Timeline:
    """Refuses unknown qubits, steps that overlap, and measurements that share a name."""
    steps: list[Step] = []
    end = _place(sequence.operations, 0.0, config, steps)
    steps.sort(key=lambda step: step.start)
    _check_overlaps(steps)
    prefixes = dict(_prefixes(_by_pulse(steps)))
    named = (replace(step, prefix=prefixes[step]) if step in prefixes else step for step in steps)
    return Timeline(tuple(named) if prefixes else tuple(steps), end)


def rest_after(qubits: Sequence[str], config: Config) -> float:
    """Seconds after a measurement until the resonators are empty and a record can follow."""
    readout = config.readout
    emptying = _EMPTYING / (2 * math.pi * min(config.qubits[name].linewidth for name in qubits))
    overhang = max(readout.window_start + readout.window_length - readout.duration, 0.0)
    return round(max(emptying, readout.time_of_flight + overhang + _REARMING), 8)


def _place(operations: Sequence[Operation], now: float, config: Config, steps: list[Step]) -> float:
    """Add the operations to `steps` from `now` on. Returns their end."""
    for operation in operations:
        if isinstance(operation, Together):
            now = max((_place(b, now, config, steps) for b in operation.branches), default=now)
            continue
        qubits = [config.qubit(name)[0] for name in operation.qubit or [None]]
        if isinstance(operation, Wait):
            now += operation.duration
            continue
        if isinstance(operation, Measure) or (isinstance(operation, Probe) and operation.record):
            now += SETTLING
        own = [Step(operation, name, now, _duration(operation, name, config)) for name in qubits]
        steps += own[:1] if isinstance(operation, Probe) else own
        now = max(step.end for step in own)
        if isinstance(operation, Measure) and operation.herald:
            now += rest_after(qubits, config)
    return now


def _duration(operation: Rotation | Drive | Probe | Measure, qubit: str, config: Config) -> float:
    if isinstance(operation, Rotation):
        return config.qubits[qubit].pi_duration
    return config.readout.duration if operation.duration is None else operation.duration


def _by_pulse(steps: Sequence[Step]) -> list[list[Step]]:
    measuring = (step for step in steps if isinstance(step.operation, Measure))
    return [list(group) for _, group in itertools.groupby(measuring, lambda step: step.start)]


def _check_overlaps(steps: Sequence[Step]) -> None:
    playing: dict[str, list[Step]] = {}
    for step in (step for step in steps if step.duration):
        others = [o for o in playing.get(step.line, ()) if o.end > step.start + _TOUCHING]
        for other in others:
            if not _share_a_pulse(step, other):
                raise InputError(
                    f"{other.operation.kind} and {step.operation.kind} overlap on {step.line} at "
                    f"{with_unit(step.start, 's', 4)}. Play one after the other."
                )
        playing[step.line] = [*others, step]


def _share_a_pulse(one: Step, other: Step) -> bool:
    a, b = one.operation, other.operation
    return (
        isinstance(a, Measure)
        and isinstance(b, Measure)
        and one.qubit != other.qubit
        and (one.start, one.duration, a.edge, a.delay)
        == (other.start, other.duration, b.edge, b.delay)
    )


def _prefixes(pulses: list[list[Step]]) -> Iterator[tuple[Step, str]]:
    """The name, then the qubit if there are several. Names left out are m1, m2 and so on."""
    kinds = [_kind(pulse[0]) for pulse in pulses]
    taken = set()
    for index, pulse in enumerate(pulses):
        kind = kinds[index]
        usual = "herald" * (kind == "herald")
        if kinds.count(kind) > 1:
            usual = f"{usual or 'm'}{kinds[: index + 1].count(kind)}"
        for step in pulse:
            words = (getattr(step.operation, "name", None) or usual, step.qubit * (len(pulse) > 1))
            prefix = "".join(f"{word}_" for word in words if word)
            if prefix.lower() in taken:
                raise InputError(f"measure: two are named '{prefix[:-1]}'. Rename one.")
            taken.add(prefix.lower())
            yield step, prefix


def _kind(step: Step) -> str:
    assert isinstance(step.operation, Measure)
    return "named" if step.operation.name else "herald" if step.operation.herald else "plain"
