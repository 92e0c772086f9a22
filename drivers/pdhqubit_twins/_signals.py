"""What passes along the cables between the twins and the fridge."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass
class GeneratorState:
    """An SGS100A's settings, as its SCPI commands left them."""

    frequency: float = 1e9
    level: float = -10.0  # dBm; IQ full scale gives level + crest_factor
    phase: float = 0.0  # degrees
    output: bool = False
    iq_enabled: bool = False
    wideband: bool = False
    crest_factor: float = 0.0  # dB
    impairments_enabled: bool = False
    leakage_i: float = 0.0  # per cent of full scale, added to I
    leakage_q: float = 0.0
    gain_imbalance: float = 0.0  # dB, I over Q
    quadrature_error: float = 0.0  # degrees
    gate: str = "open"  # "open", "closed", or passing while the marker is "high" or "low"
    external_reference: bool = False
    reference_frequency: float = 10e6
    retunes: int = 0  # frequency and reference commands so far; each brings a new random phase
    levelling: bool = False  # the level loop is closed, and works against the IQ envelope


@dataclass(frozen=True, eq=False)
class Wave:
    """One stretch of a core's output at the connectors. Unchanged data keeps its identity."""

    volts: NDArray[np.float32]  # (2, samples), into 50 ohm; zero on an output that is off
    markers: NDArray[np.bool_]  # (2, samples), the marker connectors beside the two outputs


@dataclass(frozen=True)
class CorePlayback:
    """Everything that one core played after one start."""

    waves: tuple[Wave, ...]
    wave_index: NDArray[np.int64]  # (plays,), into `waves`
    start: NDArray[np.int64]  # (plays,), in samples after the start, rising
    length: int  # samples, with the final playZero
    idle_volts: tuple[float, float] = (0.0, 0.0)  # between waves


@dataclass(frozen=True)
class Playback:
    """The cores that started together; None for one that did not."""

    sample_rate: float
    cores: tuple[CorePlayback | None, CorePlayback | None]
    external_reference: bool


@dataclass(frozen=True)
class CaptureSetup:
    """The digitizer's applied settings when it was armed."""

    sample_rate: float
    record_size: int
    records: int
    trigger_delay: float
    trigger_source: str  # "External1", "Immediate", ...
    trigger_level: float
    rising_edge: bool
    enabled: tuple[bool, bool]
    ranges: tuple[float, float]  # volts peak to peak
    offsets: tuple[float, float]
    external_reference: bool
    watches_between_records: bool = False  # its overrange flag covers unrecorded samples too


@dataclass(frozen=True)
class Capture:
    """A completed acquisition in the card's memory."""

    codes: tuple[NDArray[np.int16] | None, NDArray[np.int16] | None]  # (records, samples) each
    first_sample: NDArray[np.float64]  # seconds after the trigger: the delay less 0 to 1 sample
    seconds: NDArray[np.float64]  # time stamp of the first sample, whole seconds
    fraction: NDArray[np.float64]  # and the rest
    overrange: tuple[bool, bool]
