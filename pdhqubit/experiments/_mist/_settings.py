"""The settings of mist, and their defaults for a tuned readout."""

import math
from typing import Annotated, Any, Literal

from pydantic import Field, ValidationInfo, field_validator

from pdhqubit.config import Config, Microwave, Power, Qubit, Several, Shots, Unit, with_unit
from pdhqubit.engine import ExperimentSettings
from pdhqubit.experiments._shared._powers import (
    HIGHEST_PEAK,
    equivalent_power,
    highest_sideband,
    tuned,
)

PROBE_EDGE = 100e-9  # of one tone; square edges would ring the resonator from 20 MHz away
# The paper's carrier, as a share of the way from g's resonance to e's: all three states differ.
_TOWARDS_E = 800 / 1189
_DETUNINGS = (0.0, 1e6, 2e6, 3e6, 4e6, 5e6, 10e6, 20e6, 40e6)
_PROBE_DURATION = 2e-6
_IONISING = 10.0  # dB more photons than a tuned readout has; it may stop well short of the onset
_LEAST_MODULATION = 500e3


class _DefaultPowers(tuple[float, ...]):
    """Powers that the user did not give, and that may therefore be cut short."""


def three_state_carrier(qubit: Qubit) -> float:
    return round(qubit.resonator_frequency + _TOWARDS_E * qubit.dispersive_shift)


class Settings(ExperimentSettings):
    probe: Literal["tone", "three-tone"] = "tone"
    detunings: Several[Annotated[float, Unit("Hz", -200e6, 400e6)]] = _DETUNINGS
    shots: Annotated[Shots, Field(ge=200)] = 5000  # fewer cannot show three clusters
    carrier_power: Power = -42.0
    powers: Several[Power] = Field(_DefaultPowers(range(-50, -9)), validate_default=True)
    reference_power: Power = -36.0
    carrier_frequency: Microwave | None = None
    probe_duration: Annotated[float, Unit("s", 2 * PROBE_EDGE, 50e-6)] = _PROBE_DURATION
    wait: Annotated[float, Unit("s", 1e-6, 50e-6)] = 4e-6  # either side of the probe

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> dict[str, Any]:
        if (carrier := qubit.carrier_power) is None:
            return {}
        same = equivalent_power(
            config, qubit, three_state_carrier(qubit), _PROBE_DURATION, PROBE_EDGE
        )
        highest = min(round(same) + 30, math.floor(HIGHEST_PEAK))
        return {
            "carrier_power": carrier,
            "reference_power": min(same + _IONISING, highest),
            "powers": _DefaultPowers(range(min(round(same), highest) - 10, highest + 1)),
            "detunings": [*_DETUNINGS, *tuned(qubit, "modulation_frequency").values()],
        }

    @field_validator("powers", mode="before")
    @classmethod
    def _three_tones_stop_lower(cls, powers: Any, info: ValidationInfo) -> Any:
        """Two sidebands have twice the peak, so the default powers would pass the usual limits."""
        if isinstance(powers, _DefaultPowers) and info.data.get("probe") == "three-tone":
            highest = highest_sideband(info.data.get("carrier_power", -140.0))
            return [power for power in powers if power < highest] + [min(highest, powers[-1])]
        return powers

    @field_validator("detunings", "powers")
    @classmethod
    def _rising(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(values)))

    @field_validator("detunings")
    @classmethod
    def _can_be_played(cls, values: tuple[float, ...], info: ValidationInfo) -> tuple[float, ...]:
        if bare := [value for value in values if 0 < abs(value) < 1e3]:
            raise ValueError(f"{bare[0]:g} Hz is under 1 kHz. Give its unit, as in {bare[0]:g} MHz")
        low = [value for value in values if value and value < _LEAST_MODULATION]
        if low and info.data.get("probe") == "three-tone":
            raise ValueError(
                f"for three tones these are modulation frequencies, and {with_unit(low[0], 'Hz')} "
                f"is not one. Give 0, or {with_unit(_LEAST_MODULATION, 'Hz')} or more"
            )
        return values
