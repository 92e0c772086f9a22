"""A sequence's request, and the request of its references, tuned so that they can interleave."""

from dataclasses import replace
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field

from pdhqubit._errors import InputError
from pdhqubit.analysis import MIN_SHOTS
from pdhqubit.config import Shots
from pdhqubit.engine._placement import drive_generator
from pdhqubit.engine._plan import ExperimentSettings, Setup
from pdhqubit.engine._requests import TUNING
from pdhqubit.pulses import (
    PulseSequence,
    Reading,
    Request,
    Timeline,
    readings_of,
    reference_sequences,
    timeline,
)

_LIFETIMES = 4  # between shots; after fewer, over 2 % of e is left


Method = Literal["pdh", "scissors", "tracked", "heterodyne"]


class SweepSettings(ExperimentSettings):
    """The settings that `sweep_plan` reads. Subclass it to add your own.

    Attributes:
        shots: At each point.
        readout: What each shot is judged by.
        condition: `"unlocked"` puts the readout generator on its own internal reference.
    """

    shots: Annotated[Shots, Field(ge=MIN_SHOTS)] = 500
    readout: Method = "pdh"
    condition: Literal["locked", "unlocked"] = "locked"


class Referenced(NamedTuple):
    request: Request
    reference: Request  # the same object for all sequences that can share it
    readings: tuple[Reading, ...]


class References:
    def __init__(self, setup: Setup[Any]) -> None:
        if setup.wiring.square_law and setup.settings.readout != "pdh":
            raise InputError(
                f"readout: {setup.settings.readout} needs the three tones apart, and a square-law "
                "detector gives only their beat. Use pdh."
            )
        self._setup, self._config = setup, setup.sample
        self._made: dict[Any, Request] = {}
        self._measured: set[str] = set()

    def warnings(self) -> list[str]:
        """For the sequences so far."""
        period, qubits = self._config.readout.shot_period, self._config.qubits
        t1, name = max(((qubits[name].t1, name) for name in self._measured), default=(0, ""))
        if period >= _LIFETIMES * t1:
            return []
        return [
            f"readout.shot_period is only {period / t1:.2g} times the T1 of {name}, so each "
            "shot begins with what the last one left, and the populations are off. Lengthen it."
        ]

    def of(self, sequence: PulseSequence) -> Referenced:
        line = timeline(sequence, self._config)
        readings = readings_of(line)
        request = self._request([sequence])
        if len(request.shots[0].records) > len(line.measurements):
            raise InputError("probe: a recorded probe has no population. Use measure instead.")
        if all(reading.herald for reading in readings):
            raise InputError("the sequence has only a herald. End it with .measure().")
        request = replace(request, drive_frequency=self._drive(line, request))
        tuning = {field: getattr(request, field) for field in TUNING}
        measured = [[(step.operation, step.qubit) for step in pulse] for pulse in line.measurements]
        self._measured.update(step.qubit for pulse in line.measurements for step in pulse)
        key = (*map(tuple, measured), *tuning.values())
        if key not in self._made:
            sequences = list(reference_sequences(line, self._config))
            self._made[key] = self._request(sequences, **tuning)
        return Referenced(request, self._made[key], readings)

    def _request(self, sequences: list[PulseSequence], **tuning: Any) -> Request:
        settings = self._setup.settings
        locked = settings.condition == "locked"
        request = self._setup.request(sequences, settings.shots, locked=locked, **tuning)
        # A shot's time is its first record's, and tracked readout needs the later ones' too.
        shots = []
        for shot in request.shots:
            first, *later = (record.start for record in shot.records)
            starts = ((f"start_{k}", start - first) for k, start in enumerate(later, start=1))
            shots.append(replace(shot, labels=(*shot.labels, *starts)))
        return replace(request, shots=tuple(shots))

    def _drive(self, line: Timeline, request: Request) -> float:
        """The references drive every qubit that is measured."""
        used = {step.qubit for step in line.steps if step.operation.kind != "probe"}
        qubits = {name: qubit for name, qubit in self._config.qubits.items() if name in used}
        tones = [tone.frequency for pulse in request.shots[0].drive for tone in pulse.tones]
        highest = max([*tones, *(qubit.frequency for qubit in qubits.values())])
        return drive_generator(list(qubits), highest, self._config, self._setup.wiring)
