"""The digitizer's role: it takes one record for each trigger."""

import math
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from pdhqubit.config import Model
from pdhqubit.rig._adapter import Adapter


class DigitizerCapabilities(Model):
    """What a digitizer can do.

    Attributes:
        rates: Pairs of a sample rate, in samples per second, and the bandwidth at it, in Hz.
        ranges: Pairs of an input range, in V peak to peak, and the peak V that it survives.
        rearm_time: From the end of a record until the next trigger is accepted, in s.
        time_stamps: Whether records have time stamps that run on between acquisitions.
        min_record: The shortest record, in samples.
        record_step: Records grow in steps of so many samples.
        delay_step: The trigger delay moves in steps of so many samples; 0 if it is continuous.
    """

    rates: tuple[tuple[float, float], ...]
    ranges: tuple[tuple[float, float], ...]
    rearm_time: float
    time_stamps: bool
    min_record: int = 1
    record_step: int = 1
    delay_step: int = 0

    @property
    def bandwidths(self) -> dict[float, float]:
        """The bandwidth in Hz, by sample rate."""
        return dict(self.rates)

    def samples_taken(self, record_size: int) -> int:
        """The longest record that the card may take to deliver `record_size` samples."""
        samples = max(record_size + self.delay_step, self.min_record)
        return math.ceil(samples / self.record_step) * self.record_step


@dataclass(frozen=True)
class DigitizerSetup:
    """One acquisition, on rising edges at the external trigger input.

    Attributes:
        sample_rate: In samples per second; one of the capabilities' rates.
        record_size: Samples wanted of each record. The adapter rounds up to its grid, and crops.
        records: The exact number of triggers.
        trigger_delay: From a trigger to the first sample wanted, in s.
        trigger_level: In V.
        channels: (1,) or (1, 2).
        input_range: In V, peak to peak; one of the capabilities' ranges.
    """

    sample_rate: float
    record_size: int
    records: int
    trigger_delay: float
    trigger_level: float
    channels: tuple[int, ...]
    input_range: float


@dataclass(frozen=True, eq=False)
class Capture:
    """The records of one acquisition. Later acquisitions must leave these arrays alone.

    Attributes:
        codes: For each channel, (records, record_size) signed codes. Full scale is ±32768.
        volts_per_code: In V.
        clipped: Whether any of `codes` is at the end of the range.
        first_sample: For each record, the time from its trigger to its first sample, in s.
        stamps: The time of each record's first sample on the card's clock, in s, as its whole
            part and its fraction. None without time stamps.
    """

    codes: tuple[NDArray[np.int16], ...]
    volts_per_code: float
    clipped: bool
    first_sample: NDArray[np.float64]
    stamps: tuple[NDArray[np.float64], NDArray[np.float64]] | None = None


@runtime_checkable
class Digitizer(Adapter, Protocol):
    """An adapter for a digitizer.

    A run begins with `abort`. For each acquisition it calls `arm`, starts the AWG, and calls
    `fetch` and `check`. It ends with `abort` and `restore`.
    """

    @property
    def capabilities(self) -> DigitizerCapabilities:
        """Its rates, ranges and grids."""

    def max_records(self, record_size: int) -> int:
        """How many records of `record_size` samples fit in one acquisition. Sends nothing."""

    def arm(self, setup: DigitizerSetup) -> None:
        """Send `setup`, and return when the card is ready for the first trigger."""

    def fetch(self, timeout: float) -> Capture:
        """Wait up to `timeout` seconds for all records. If some are missing, abort and raise.

        That error is a `Fault` with `keeps_phase=True`, and its message holds the word "trigger".
        """

    def abort(self) -> None:
        """Stop the acquisition. Harmless when there is none."""
