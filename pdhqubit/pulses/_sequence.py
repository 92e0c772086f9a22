"""The public way to say what one shot plays."""

import math
from collections.abc import Iterable, Mapping, Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pydantic_core import from_json

from pdhqubit._errors import InputError
from pdhqubit.config import Config, Model, load_config
from pdhqubit.pulses._operations import (
    Drive,
    Labels,
    Measure,
    Operation,
    Probe,
    Rotation,
    Together,
    Wait,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Quantity = float | str
Qubits = str | Sequence[str] | None


class PulseSequence(Model):
    """What one shot plays, in the sample's terms. Each method returns a new sequence.

    Each step begins when the last one ends. `a + b` plays `b` after `a`, and `a | b` starts both
    at once. Times are in seconds, frequencies in Hz, phases in radians, and powers in dBm at the
    fridge's input. Text with a unit works too: `"2 us"`, `"90 deg"`.

    Every method takes `qubit`: a name from the config, or a list of names to act on at once.
    The default is the config's first qubit.
    """

    operations: tuple[Operation, ...] = ()
    labels: Labels = ()

    def x90(self, phase: Quantity = 0.0, *, qubit: Qubits = None) -> "PulseSequence":
        """A π/2 rotation. `phase`, in radians, is its axis: 0 for x, and π/2 for y."""
        return self.rotate(math.pi / 2, phase, qubit=qubit)

    def x180(self, phase: Quantity = 0.0, *, qubit: Qubits = None) -> "PulseSequence":
        """A π rotation. `phase`, in radians, is its axis: 0 for x, and π/2 for y."""
        return self.rotate(math.pi, phase, qubit=qubit)

    def rotate(
        self, angle: Quantity, phase: Quantity = 0.0, *, qubit: Qubits = None
    ) -> "PulseSequence":
        """The config's π pulse, scaled in amplitude.

        Args:
            angle: Radians. It may be zero or negative.
            phase: The axis, in radians, in the qubit's rotating frame.
        """
        return self._then(Rotation, "rotate", angle=angle, phase=phase, qubit=qubit)

    def drive(
        self,
        duration: Quantity,
        power: Quantity,
        detuning: Quantity = 0.0,
        phase: Quantity = 0.0,
        envelope: Literal["flat", "sin2", "gaussian", "drag"] | ArrayLike = "flat",
        *,
        edge: Quantity = 0.0,
        drag: float = 1.0,
        qubit: Qubits = None,
    ) -> "PulseSequence":
        """Any pulse on the drive line.

        Args:
            duration: Seconds, edges included.
            power: dBm, where the envelope is 1.
            detuning: Hz above the qubit's frequency in the config.
            phase: Radians in the qubit's rotating frame, at the start of the pulse.
            envelope: `"flat"`, `"sin2"`, `"gaussian"` (σ is a quarter of the duration), `"drag"`
                (that Gaussian with its derivative in quadrature), or real or complex samples of
                size 1 at most, spread evenly over the duration.
            edge: Seconds of cosine rise and fall, for a flat envelope.
            drag: 1 cancels the e-f transition, and 0.5 the phase error. It uses the config's
                `anharmonicity`, or -200 MHz if there is none.
        """
        shape = _shape(envelope) | {"edge": edge, "drag": drag}
        tone = {"power": power, "detuning": detuning, "phase": phase}
        return self._then(Drive, "drive", duration=duration, qubit=qubit, **tone, **shape)

    def probe(
        self,
        duration: Quantity,
        tones: Iterable[Any],
        *,
        edge: Quantity = 0.0,
        record: Mapping[str, float] | None = None,
        delay: Quantity = 0.0,
        qubit: Qubits = None,
    ) -> "PulseSequence":
        """Any tones on the readout line. They are not recorded, unless `record` asks for it.

        Args:
            duration: Seconds, edges included.
            tones: Each is `(frequency, power)` or `(frequency, power, phase)`: Hz, dBm, radians.
            edge: Seconds of cosine rise and fall.
            record: For an `Experiment`: the frequencies to demodulate, in Hz, by column name.
            delay: Seconds of injected timing error: the pulse is late, and its record is not.
        """
        shape = {"duration": duration, "edge": edge, "delay": delay}
        return self._then(Probe, "probe", tones=tones, record=record or (), qubit=qubit, **shape)

    def wait(self, duration: Quantity, *, qubit: Qubits = None) -> "PulseSequence":
        """Play nothing for `duration` seconds. The shot period grows by as much."""
        return self._then(Wait, "wait", duration=duration, qubit=qubit)

    def measure(
        self,
        name: str | None = None,
        herald: bool = False,
        *,
        qubit: Qubits = None,
        carrier_frequency: Quantity | None = None,
        carrier_power: Quantity | None = None,
        sideband_power: Quantity | None = None,
        modulation_frequency: Quantity | None = None,
        duration: Quantity | None = None,
        edge: Quantity | None = None,
        delay: Quantity = 0.0,
    ) -> "PulseSequence":
        """The three tones and a record, 20 ns after the last step. Defaults are the config's.

        Args:
            name: Begins this measurement's columns, as in `first_population`.
            herald: Keep only the shots that this measurement finds in g. The sequence then
                waits for the resonator to empty.
            carrier_frequency: Hz.
            carrier_power: dBm.
            sideband_power: dBm in each sideband.
            modulation_frequency: Hz from the carrier to each sideband.
            duration: Seconds. The end of the integration window moves with the pulse's.
            edge: Seconds of cosine rise and fall.
            delay: Seconds of injected timing error: the pulse is late, and its record is not.
        """
        return self._then(
            Measure,
            "measure",
            name=name,
            herald=herald,
            qubit=qubit,
            carrier_frequency=carrier_frequency,
            carrier_power=carrier_power,
            sideband_power=sideband_power,
            modulation_frequency=modulation_frequency,
            duration=duration,
            edge=edge,
            delay=delay,
        )

    def label(self, **values: float) -> "PulseSequence":
        """Store these named `values` with each shot, as in `label(prepared=1)`."""
        labels = PulseSequence.parse({"labels": dict(self.labels) | values}, lambda _: "label")
        return self.model_copy(update={"labels": labels.labels})

    def __add__(self, other: "PulseSequence") -> "PulseSequence":
        if not isinstance(other, PulseSequence):
            return NotImplemented
        return self._joined(other, self.operations + other.operations)

    def __or__(self, other: "PulseSequence") -> "PulseSequence":
        if not isinstance(other, PulseSequence):
            return NotImplemented
        both = Together(kind="together", branches=(self.operations, other.operations))
        return self._joined(other, (both,))

    def to_json(self) -> str:
        """Text from which `from_json` gives an equal sequence."""
        return self.model_dump_json(exclude_defaults=True)

    @classmethod
    def from_json(cls, text: str) -> "PulseSequence":
        """The sequence that `to_json` wrote as `text`."""
        try:
            values = from_json(text)
        except (ValueError, TypeError) as error:
            raise InputError(f"sequence: not JSON ({error}). Give what to_json wrote.") from None
        return cls.parse(values, lambda field: f"sequence: {field}")

    def plot(self, config: "str | PathLike[str] | Mapping[str, Any] | Config") -> "Figure":
        """The timing diagram. `config` is a path, a mapping, or what `load_config` returns."""
        from pdhqubit.plots import plot_sequence

        return plot_sequence(self, load_config(config))

    def _then(self, model: type[Model], kind: str, **fields: Any) -> "PulseSequence":
        operation = model.parse({"kind": kind, **fields}, lambda field: f"{kind}: {field}")
        return self.model_copy(update={"operations": (*self.operations, operation)})

    def _joined(self, other: "PulseSequence", operations: tuple[Any, ...]) -> "PulseSequence":
        labels = tuple((dict(self.labels) | dict(other.labels)).items())
        return self.model_copy(update={"operations": operations, "labels": labels})


def _shape(envelope: Any) -> dict[str, Any]:
    if isinstance(envelope, str):
        return {"envelope": envelope.lower().replace("²", "2").replace("^", "")}
    try:
        samples = np.asarray(envelope, complex)
    except (TypeError, ValueError):
        samples = np.array(np.nan)
    if samples.ndim != 1 or not np.isfinite(samples).all():
        raise InputError("drive: envelope: give a shape's name, or a list of finite numbers.")
    return {"envelope": "samples", "samples": [(z.real, z.imag) for z in samples.tolist()]}
