"""What a station file says about its rack: roles, cabling, lines and safety limits."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pdhqubit.config import Decibels, Mixers, Model, Power, Several, Unit, Whole, with_unit
from pdhqubit.rig import _power
from pdhqubit.rig._digitizer import DigitizerCapabilities
from pdhqubit.rig._generator import GeneratorCapabilities
from pdhqubit.rig._power import Line
from pdhqubit.rig.adapters import _sa220p, _sgs100a

ROLES = ("readout", "drive", "lo", "awg", "digitizer")

_Core = Annotated[Whole, Field(ge=0, le=3)]
_OutputDelay = Annotated[float, Unit("s", 0, 25e-9)]
_OUTPUTS = "drive I, drive Q, readout I, readout Q"


class Capabilities(Model):
    """What the rig's adapters report. It is stored with a run, for its plan and its analysis.

    The defaults are for runs of release 0.1.0, which knew one model for each role.

    Attributes:
        readout: The readout generator's.
        drive: The drive generator's.
        digitizer: The digitizer's.
        awg_rate: The AWG's samples per second.
        awg_pulses: How many pulses on one line always fit in a pattern of shots.
    """

    readout: GeneratorCapabilities = _sgs100a.CAPABILITIES
    drive: GeneratorCapabilities = _sgs100a.CAPABILITIES
    digitizer: DigitizerCapabilities = _sa220p.CAPABILITIES
    awg_rate: float = 2.4e9
    awg_pulses: int = 1024


class Wiring(Model):
    """The settings of a station's `rig`, which docs/stations.md lists, and the capabilities."""

    # Instruments or their channels, by their names in the station
    readout: str = "readout"
    drive: str = "drive"
    lo: str | None = "lo"
    awg: str = "awg"
    digitizer: str = "digitizer"
    clock: str | None = None  # an instrument with now() and sleep(); None is the computer's clock
    jpa: str | None = None  # INSTRUMENT.PARAMETER that switches the JPA; None if done by hand
    lo_output: str | None = None  # the LO's on/off parameter, if it has an unusual name

    # Adapters, as MODULE.CLASS. None takes the one of pdhqubit's that fits the driver.
    readout_adapter: str | None = None
    drive_adapter: str | None = None
    lo_adapter: str | None = None
    awg_adapter: str | None = None
    digitizer_adapter: str | None = None
    capabilities: Capabilities = Capabilities()  # filled in from the adapters

    # Cabling
    detection: Literal["heterodyne", "square_law"] = "heterodyne"
    drive_core: _Core = 0  # core 0 has outputs 1 and 2; core 1 has 3 and 4
    readout_core: _Core = 1
    digitizer_channels: Several[Annotated[Whole, Field(ge=1, le=2)]] = (1, 2)  # I, then Q
    trigger_level: Annotated[float, Unit("V", -5, 5)] = 0.5
    require_lock: bool = True  # treat a turning carrier phase as a lost reference
    gate_lead: Annotated[float, Unit("s", 0, 2e-6)] = 100e-9  # a gate opens before its pulse
    gate_impedance: Annotated[float, Unit("ohm", 50, 10e3)] = 50.0  # of the generators' input
    drive_impairments: bool = False  # keep the drive generator's own IQ corrections

    # The AWG's outputs, in the order drive I, drive Q, readout I, readout Q
    awg_delays: Several[_OutputDelay] = (0.0, 0.0, 0.0, 0.0)
    awg_marker_delays: Several[_OutputDelay] = (0.0, 0.0, 0.0, 0.0)
    awg_amplitudes: Several[Annotated[float, Unit("", 0.001, 1)]] = (1.0, 1.0, 1.0, 1.0)
    awg_filter: bool = False
    awg_precompensation: bool = False  # play through the filters as they are set on the AWG

    # Lines
    intermediate_frequency: Annotated[float, Unit("Hz", -1e9, 1e9)] = 50e6  # negative: LO above
    sample_rate: Annotated[float, Unit("S/s", 10e6, 100e9)] = 250e6
    digitizer_range: Annotated[float, Unit("V", 0.01, 100)] = 2.5  # peak to peak
    lo_power: Power = 13.0
    readout_attenuation: Decibels  # from the generator to the fridge's input
    drive_attenuation: Decibels
    output_gain: Decibels  # from the fridge's input to the digitizer, at its largest
    # Behind a square-law detector the gain grows with the signal; it is `output_gain` here.
    output_gain_power: Power = -30.0

    # Safety limits
    max_fridge_power: Power  # peak of the envelope
    max_iq_amplitude: Annotated[float, Unit("V", 0.001, 10)] = 0.45
    max_digitizer_input: Annotated[float, Unit("V", 0.001, 100)]  # peak
    min_generator_level: Power = -20.0
    max_generator_level: Power = 15.0

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for wrong, problem in (
            (self.drive_core == self.readout_core, "drive_core and readout_core must differ"),
            (
                self.digitizer_channels not in ((1,), (1, 2), (2, 1)),
                "digitizer_channels must be [1, 2], [2, 1] for swapped cables, or [1]",
            ),
            (self.gate_impedance not in (50, 10e3), "gate_impedance must be 50 or 10000 ohm"),
            *(
                (len(getattr(self, key)) != 4, f"{key} needs four values: {_OUTPUTS}")
                for key in ("awg_delays", "awg_marker_delays", "awg_amplitudes")
            ),
            (
                0 < abs(self.intermediate_frequency) < 1e3,
                "intermediate_frequency is under 1 kHz. Give its unit, as in 50 MHz",
            ),
            (not self.square_law and self.lo is None, "heterodyne detection needs an lo"),
            (
                self.square_law and (self.lo is not None or self.paired),
                "a square-law detector needs `lo: null` and `digitizer_channels: [1]`",
            ),
        ):
            if wrong:
                raise ValueError(problem)
        return self

    @model_validator(mode="after")
    def _within_capabilities(self) -> Self:
        if "capabilities" not in self.model_fields_set:  # the instruments are not known yet
            return self
        can = self.capabilities
        rates, ranges = can.digitizer.bandwidths, dict(can.digitizer.ranges)
        for key, values, unit in (("sample_rate", rates, "S/s"), ("digitizer_range", ranges, "V")):
            if getattr(self, key) not in values:
                raise ValueError(
                    f"{key} must be {_nearest(list(values), getattr(self, key), unit)}"
                )
        if self.max_digitizer_input > (survives := ranges[self.digitizer_range]):
            raise ValueError(
                f"the {self.digitizer_range:g} V range survives {survives:g} V at most. Lower "
                "max_digitizer_input"
            )
        if self.max_iq_amplitude > (
            most := min(can.readout.iq_full_scale, can.drive.iq_full_scale)
        ):
            raise ValueError(
                f"max_iq_amplitude: {self.max_iq_amplitude:g} V is outside the generators' I and Q "
                f"range, which ends at {most:g} V. Lower it"
            )
        return self

    @property
    def square_law(self) -> bool:
        """Whether a square-law detector takes the place of the mixer."""
        return self.detection == "square_law"

    @property
    def paired(self) -> bool:
        """Whether both of the mixer's outputs are recorded."""
        return len(self.digitizer_channels) == 2

    @property
    def digitizer_bandwidth(self) -> float:
        """In Hz, at the station's sample rate."""
        return self.capabilities.digitizer.bandwidths[self.sample_rate]

    def attenuation(self, line: Line) -> float:
        """In dB, from the generator of `line` to the fridge's input."""
        return self.readout_attenuation if line == "readout" else self.drive_attenuation

    def strongest_power(self, line: Line, mixers: Mixers) -> float:
        """The highest peak that `line` may play within all limits, while the other line rests.

        Args:
            line: "readout" or "drive".
            mixers: The config's corrections, which count as leakage.

        Returns:
            The crest of all its tones, in dBm at the fridge's input; -inf if leakage alone is
            over a limit.
        """
        return _power.strongest_power(self, line, mixers)

    def strongest_recorded_power(self, mixers: Mixers) -> float:
        """Like `strongest_power` of the readout, but the digitizer must not clip either.

        `mixers` are the config's corrections, which add to the leakage.
        """
        return _power.strongest_recorded_power(self, mixers)

    def warnings(self) -> list[str]:
        """Values that are allowed, but more likely a slip of sign that weakens the limits."""
        found = [
            f"rig.{line}_attenuation is {value:g} dB, which means gain. A loss is positive."
            for line in ("readout", "drive")
            if (value := self.attenuation(line)) < 0
        ]
        if self.output_gain < 0:
            found.append(
                f"rig.output_gain is {self.output_gain:g} dB, which means loss. A gain is "
                "positive, and max_digitizer_input protects the card only if this is right."
            )
        return found


def _nearest(values: list[float], wanted: float, unit: str) -> str:
    """All of a few values, or the nearest of many."""
    near = sorted(sorted(values, key=lambda value: abs(value - wanted))[:6])
    *others, last = (f"{v:g} V" if unit == "V" else with_unit(v, unit) for v in near)
    listed = f"{', '.join(others)} or {last}" if others else last
    return listed if len(near) == len(values) else f"one that the digitizer has, such as {listed}"
