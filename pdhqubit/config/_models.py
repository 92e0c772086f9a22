"""The config file: the device, its calibration, and each experiment's settings."""

import math
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from pdhqubit._errors import InputError, suggestion
from pdhqubit.config._settings import (
    Degrees,
    Delay,
    Microwave,
    Model,
    Modulation,
    Power,
    PulseLength,
    Unit,
)
from pdhqubit.config._units import with_unit
from pdhqubit.config._yaml import read_yaml


def column_name(name: str) -> str:
    """A validator for a name that the database will use."""
    if not (name.isascii() and name.isidentifier()):
        raise ValueError(f"'{name}' becomes a column's name. Use letters, digits and _")
    return name


class Qubit(Model):
    frequency: Microwave
    t1: Annotated[float, Unit("s", 100e-9, 10e-3)]
    pi_power: Power  # at the peak of the sin² envelope
    pi_duration: PulseLength
    resonator_frequency: Microwave  # with the qubit in g
    linewidth: Annotated[float, Unit("Hz", 5e3, 100e6)]
    dispersive_shift: Annotated[float, Unit("Hz", -100e6, 100e6)]  # f_r(e) − f_r(g) = 2χ
    carrier_frequency: Microwave | None = None
    modulation_frequency: Modulation | None = None  # its own, when several qubits are read at once
    carrier_power: Power | None = None
    sideband_power: Power | None = None
    probe_power: Power | None = None  # of one tone that is safe on resonance, however long
    anharmonicity: Annotated[float, Unit("Hz", -2e9, 10e9)] | None = None  # f_ef - f_ge
    t2: Annotated[float, Unit("s", 10e-9, 20e-3)] | None = None
    dip_depth: Annotated[float, Unit("", 1e-3, 1)] | None = None  # 1 − S21 on resonance
    input_loss: Annotated[float, Unit("dB", 0, 200)] | None = None  # fridge's input to the chip
    quantum_efficiency: Annotated[float, Unit("", 1e-6, 1)] | None = None

    @model_validator(mode="after")
    def _shift_has_its_unit(self) -> Self:
        if abs(self.dispersive_shift) < 1e3:
            raise ValueError("dispersive_shift is under 1 kHz. Give its unit, as in -1.189 MHz")
        return self

    @property
    def carrier(self) -> float:
        """Midway between the two resonances, unless the config says otherwise."""
        return self.carrier_frequency or self.resonator_frequency + self.dispersive_shift / 2


class ReadoutConfig(Model):
    duration: PulseLength = 2e-6
    window_start: Delay = 0.4e-6  # after the pulse arrives
    window_length: PulseLength = 1.6e-6  # it may run past the pulse, into the ring-down
    time_of_flight: Delay = 0.0
    shot_period: Annotated[float, Unit("s", 2e-6, 0.1)] = 200e-6
    edge: Delay = 0.0  # cosine rise and fall, inside the duration
    weights: Literal["flat", "matched"] = "flat"  # matched: to each qubit's resonator
    test_power: Power | None = None  # of a tone far from the resonators, well below clipping

    @model_validator(mode="after")
    def _edges_fit_in_the_pulse(self) -> Self:
        if 2 * self.edge > self.duration + 1e-12:
            raise ValueError("the two edges are longer than the pulse. Shorten edge")
        return self

    @model_validator(mode="after")
    def _window_starts_in_the_pulse(self) -> Self:
        if self.window_start > self.duration - 1e-12:
            raise ValueError(
                f"the window starts at {with_unit(self.window_start, 's')}, after the pulse. "
                "Lower window_start or lengthen duration"
            )
        return self


class Mixers(Model):
    """Corrections to the readout generator's modulator and to the down-conversion mixer."""

    leakage_i: Annotated[float, Unit("%", -5, 5)] = 0.0
    leakage_q: Annotated[float, Unit("%", -5, 5)] = 0.0
    up_gain_imbalance: Annotated[float, Unit("dB", -1, 1)] = 0.0
    up_quadrature_error: Annotated[float, Unit("deg", -8, 8)] = 0.0
    # With the true field s, the mixer gives s + image * conj(s).
    down_image_ratio: Annotated[float, Unit("", 0, 0.5)] = 0.0
    down_image_phase: Degrees = 0.0
    mirrored: bool = False  # the spectrum is the mirror image of what the station's cabling gives


class Precompensation(Model):
    """What to add to the generated sidebands, for one modulation frequency and state of the JPA."""

    modulation_frequency: Modulation
    jpa: bool = True
    lower_gain: Annotated[float, Unit("dB", -10, 10)] = 0.0
    upper_gain: Annotated[float, Unit("dB", -10, 10)] = 0.0
    lower_phase: Degrees = 0.0
    upper_phase: Degrees = 0.0


class Config(Model):
    sample: str = "sample"
    qubits: Annotated[
        dict[Annotated[str, AfterValidator(column_name)], Qubit], Field(min_length=1, max_length=8)
    ]
    readout: ReadoutConfig = ReadoutConfig()
    mixers: Mixers = Mixers()
    precompensation: tuple[Precompensation, ...] = ()
    experiments: dict[str, dict[str, Any] | None] = Field(default_factory=dict)

    @field_validator("experiments")
    @classmethod
    def _without_nulls(cls, experiments: dict[str, Any]) -> dict[str, Any]:
        """A null leaves a setting at its default, which may come from the qubit's entry."""
        return {
            name: settings and {key: value for key, value in settings.items() if value is not None}
            for name, settings in experiments.items()
        }

    def qubit(self, name: str | None) -> tuple[str, Qubit]:
        """The named qubit, or else the first."""
        name = name or next(iter(self.qubits))
        if name not in self.qubits:
            raise InputError(f"qubit: the config has no '{name}'. {suggestion(name, self.qubits)}")
        return name, self.qubits[name]

    def precompensation_for(self, modulation_frequency: float, jpa: bool) -> Precompensation:
        for entry in self.precompensation:
            if math.isclose(entry.modulation_frequency, modulation_frequency) and entry.jpa == jpa:
                return entry
        return Precompensation(modulation_frequency=modulation_frequency, jpa=jpa)

    def changed(self, changes: Mapping[str, Any], source: str = "") -> "Config":
        """A copy with new values under dotted keys, such as `qubits.q1.frequency`."""
        values = self.model_dump(mode="json")
        for key, value in changes.items():
            *headings, leaf = key.split(".")
            branch = values
            for heading in headings:
                known = [name for name, item in branch.items() if isinstance(item, dict)]
                if heading not in known:
                    advice = suggestion(heading, known) if known else "Leave that part out."
                    raise InputError(f"{source} {key}: no such heading. {advice}".strip())
                branch = branch[heading]
            branch[leaf] = value
        return Config.parse(values, lambda field: f"{source} {field}".strip())


def read_config(path: Path) -> Config:
    values = read_yaml(path)
    if "instruments" in values:
        raise InputError(f"{path}: this is a station file. Give a config, such as config/q1.yaml.")
    return parse_config(values, lambda field: f"{path}: {field}")


def parse_config(values: Mapping[str, Any], place: Callable[[str], str]) -> Config:
    """A heading with nothing under it means the defaults."""
    return Config.parse({key: value for key, value in values.items() if value is not None}, place)
