"""What a station file says about its rack: roles, cabling, lines and safety limits."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from pdhqubit.config import Decibels, Model, Power, Several, Unit, Whole

IQ_FULL_SCALE = 0.5  # volts peak at an SGS100A's I and Q inputs
# The digitizer's sample rates, and its bandwidth at each.
DIGITIZER_BANDWIDTH = {250e6: 115e6, 500e6: 232e6, 1e9: 475e6, 2e9: 1.2e9}

_Core = Annotated[Whole, Field(ge=0, le=1)]


class Wiring(Model):
    # Instruments, by their names in the station
    readout: str = "readout"
    drive: str = "drive"
    lo: str | None = "lo"
    awg: str = "awg"
    digitizer: str = "digitizer"
    clock: str | None = None  # an instrument with now() and sleep(); None is the computer's clock
    jpa: str | None = None  # INSTRUMENT.PARAMETER that switches the JPA; None if done by hand
    lo_output: str | None = None  # the LO's on/off parameter, if it has an unusual name

    # Cabling
    detection: Literal["heterodyne", "square_law"] = "heterodyne"
    drive_core: _Core = 0  # core 0 has outputs 1 and 2; core 1 has 3 and 4
    readout_core: _Core = 1
    digitizer_channels: Several[Annotated[Whole, Field(ge=1, le=2)]] = (1, 2)  # I, then Q
    trigger_level: Annotated[float, Unit("V", -5, 5)] = 0.5
    require_lock: bool = True  # treat a turning carrier phase as a lost reference

    # Lines
    intermediate_frequency: Annotated[float, Unit("Hz", -1e9, 1e9)] = 50e6  # negative: LO above
    sample_rate: Annotated[float, Unit("S/s", 250e6, 2e9)] = 250e6
    digitizer_range: Annotated[float, Unit("V", 0.5, 2.5)] = 2.5  # peak to peak
    lo_power: Power = 13.0
    readout_attenuation: Decibels  # from the generator to the fridge's input
    drive_attenuation: Decibels
    output_gain: Decibels  # from the fridge's input to the digitizer, at its largest
    # Behind a square-law detector the gain grows with the signal; it is `output_gain` here.
    output_gain_power: Power = -30.0

    # Safety limits
    max_fridge_power: Power  # peak of the envelope
    max_iq_amplitude: Annotated[float, Unit("V", 0.001, IQ_FULL_SCALE)] = 0.45
    max_digitizer_input: Annotated[float, Unit("V", 0.001, 3.0)]  # peak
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
            (
                self.sample_rate not in DIGITIZER_BANDWIDTH,
                "sample_rate must be 250 MS/s, 500 MS/s, 1 GS/s or 2 GS/s",
            ),
            (self.digitizer_range not in (0.5, 2.5), "digitizer_range must be 0.5 V or 2.5 V"),
            (
                self.digitizer_range == 0.5 and self.max_digitizer_input > 0.6,
                "the 0.5 V range survives 0.6 V at most. Lower max_digitizer_input",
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

    @property
    def square_law(self) -> bool:
        return self.detection == "square_law"

    @property
    def paired(self) -> bool:
        return len(self.digitizer_channels) == 2
