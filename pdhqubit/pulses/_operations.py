"""The steps of a pulse sequence, as checked data. Their fields are stored with a sweep."""

import math
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pdhqubit.config import Delay, Microwave, Model, Modulation, Power, Unit, column_name, to_number
from pdhqubit.pulses._request import Tone


def _radians(value: Any) -> float:
    if isinstance(value, str) and value.rstrip().endswith(("deg", "°")):
        return math.radians(to_number(value, "deg"))
    return to_number(value, "rad")


def _triple(tone: Any) -> Any:
    if isinstance(tone, Tone):
        return tone.frequency, tone.power, tone.phase
    if not isinstance(tone, list | tuple) or len(tone) not in (2, 3):
        raise ValueError("give a list of tones, each (frequency, power) or with a phase too")
    return (*tone, 0.0)[:3]


def _pairs(value: Any) -> Any:
    return tuple(value.items()) if isinstance(value, Mapping) else value


Radians = Annotated[float, BeforeValidator(_radians)]
Name = Annotated[str, AfterValidator(column_name)]
Labels = Annotated[
    tuple[tuple[Name, Annotated[float, Unit("", -1e300, 1e300)]], ...], BeforeValidator(_pairs)
]
_Length = Annotated[float, Unit("s", 0, 1e-3)]
_Tone = Annotated[
    tuple[Microwave, Annotated[float, Unit("dBm", -200, 30)], Radians], BeforeValidator(_triple)
]


class _Operation(Model):
    # None is the config's first qubit.
    qubit: Annotated[
        Annotated[tuple[str, ...], Field(min_length=1)] | None,
        BeforeValidator(lambda names: (names,) if isinstance(names, str) else names),
    ] = None


class _Shaped(_Operation):
    duration: _Length
    edge: _Length = 0.0

    @model_validator(mode="after")
    def _edges_fit(self) -> Self:
        if 2 * self.edge > self.duration + 1e-12:
            raise ValueError("the two edges are longer than the pulse. Shorten edge")
        return self


class Rotation(_Operation):
    kind: Literal["rotate"]
    angle: Radians
    phase: Radians = 0.0


class Drive(_Shaped):
    kind: Literal["drive"]
    power: Annotated[float, Unit("dBm", -200, 30)]
    detuning: Annotated[float, Unit("Hz", -10e9, 10e9)] = 0.0
    phase: Radians = 0.0
    envelope: Literal["flat", "sin2", "gaussian", "drag", "samples"] = "flat"
    samples: tuple[tuple[float, float], ...] = ()  # real and imaginary parts
    drag: Annotated[float, Unit("", -10, 10)] = 1.0

    @model_validator(mode="after")
    def _envelope_is_whole(self) -> Self:
        if self.edge and self.envelope != "flat":
            raise ValueError("only a flat envelope has edges. Leave edge out")
        if self.envelope == "samples" and not self.samples:
            raise ValueError("the envelope has no samples. Give them as envelope=[...]")
        if any(math.hypot(*sample) > 1 + 1e-9 for sample in self.samples):
            raise ValueError("a sample of the envelope is above 1. Scale them down")
        return self


class Probe(_Shaped):
    kind: Literal["probe"]
    tones: Annotated[tuple[_Tone, ...], BeforeValidator(_pairs), Field(min_length=1)]
    record: Annotated[
        tuple[tuple[Name, Annotated[float, Unit("Hz", 0, 21e9)]], ...], BeforeValidator(_pairs)
    ] = ()
    delay: Delay = 0.0


class Wait(_Operation):
    kind: Literal["wait"]
    duration: Annotated[float, Unit("s", 0, 0.1)]


class Measure(_Operation):
    """None takes the config's value."""

    kind: Literal["measure"]
    name: Name | None = None
    herald: bool = False
    carrier_frequency: Microwave | None = None
    carrier_power: Power | None = None
    sideband_power: Power | None = None
    modulation_frequency: Modulation | None = None
    duration: Annotated[float, Unit("s", 10e-9, 200e-6)] | None = None
    edge: Delay | None = None
    delay: Delay = 0.0


class Together(Model):
    kind: Literal["together"]
    branches: tuple[tuple["Operation", ...], ...]


Operation = Annotated[
    Rotation | Drive | Probe | Wait | Measure | Together, Field(discriminator="kind")
]
Together.model_rebuild()
