"""One readout to try, and how it is played and scored."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.config import Config
from pdhqubit.engine import Point, Setup
from pdhqubit.experiments._shared._chain import read_chain
from pdhqubit.experiments.calibration._shared._calibration import qubit_key
from pdhqubit.storage import Column

_OF_THE_QUBIT = ("carrier_frequency", "carrier_power", "sideband_power", "modulation_frequency")
_OF_THE_PULSE = ("duration", "edge", "window_length")

_SCORES = (
    Column("error", "Heralded readout error"),
    Column("error_err", "Its standard deviation"),
    Column("leakage", "Leakage per readout"),
    Column("leakage_err", "Its standard deviation"),
    Column("evidence", "Gain in log likelihood from the leakage"),
    Column("snr", "Signal-to-noise ratio of the PDH signal"),
)
COLUMNS = (
    *_SCORES,
    Column("carrier_frequency", "Carrier frequency", "Hz"),
    Column("carrier_power", "Carrier power", "dBm"),
    Column("sideband_power", "Sideband power", "dBm"),
    Column("modulation_frequency", "Modulation frequency", "Hz"),
    Column("duration", "Pulse length", "s"),
    Column("edge", "Rise and fall", "s"),
    Column("window_length", "Window length", "s"),
    Column("level", "Power of a long resonant tone with the same peak photon number", "dBm"),
    Column("length_scan", "1 in the scan of the pulse's length"),
    Column("carrier_volts", "RMS of the carrier", "V"),
    Column("sideband_volts", "Size of the larger sideband", "V"),
    Column("noise_volts", "Noise of a sideband in one quadrature", "V"),
)
BOUND = Column("leakage_bound", "Upper bound on the leakage, at 95 %")


@dataclass(frozen=True)
class Candidate:
    """In Hz, dBm and seconds. The window starts with the pulse, and has matched weights."""

    carrier_frequency: float
    carrier_power: float
    sideband_power: float
    modulation_frequency: float
    duration: float
    edge: float
    window_length: float

    @classmethod
    def of(cls, row: Mapping[str, float]) -> "Candidate":
        return cls(*(row[name] for name in _OF_THE_QUBIT + _OF_THE_PULSE))

    @property
    def ratio(self) -> float:
        return round(self.sideband_power - self.carrier_power, 1)

    def changes(self, setup: Setup) -> dict[str, Any]:
        """By dotted config key."""
        changes = {qubit_key(setup, name): getattr(self, name) for name in _OF_THE_QUBIT}
        changes |= {f"readout.{name}": getattr(self, name) for name in _OF_THE_PULSE}
        return changes | {"readout.window_start": 0.0, "readout.weights": "matched"}

    def config(self, setup: Setup) -> Config:
        return setup.config.changed(self.changes(setup))

    def setup(self, setup: Setup) -> Setup:
        """A plain `measure()` plays it there, so what is measured is what will be written."""
        return replace(setup, config=self.config(setup))


def row_of(summary: xr.Dataset, index: int = -1) -> dict[str, float]:
    return {str(name): float(column[index]) for name, column in summary.variables.items()}


def summarize(t1: float, bounded: bool, shots: xr.Dataset, point: Point, _: object) -> dict:
    """The scores are NaN if the chain does not show its pi pulses."""
    sizes = [np.abs(shots[tone].values) for tone in ("lower", "upper")]
    summary = {column.name: math.nan for column in _SCORES}
    summary["carrier_volts"] = math.sqrt(np.mean(np.abs(shots["carrier"].values) ** 2))
    summary["sideband_volts"] = max(size.mean() for size in sizes)
    summary["noise_volts"] = max(size.std() for size in sizes)
    chain = read_chain([shots], t1, point.request.whole_period)
    if chain is None or (heralded := chain.heralded) is None:
        return summary | ({BOUND.name: math.nan} if bounded else {})
    summary["error"], summary["error_err"] = 1 - heralded.fidelity, heralded.fidelity_err
    summary["snr"], summary["evidence"] = heralded.clouds.snr or math.nan, chain.evidence
    summary["leakage"], summary["leakage_err"] = chain.rate_with_margin if bounded else chain.rate
    return summary | ({BOUND.name: chain.upper_bound} if bounded else {})
