"""The settings, the two kinds of point, and what is read from each."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pdhqubit.config import Config, Modulation, Power, Qubit, Unit
from pdhqubit.engine import ExperimentSettings, Point, Setup
from pdhqubit.experiments._lock._line_shape import LineShape
from pdhqubit.experiments._shared._pdh import pdh_of
from pdhqubit.experiments._shared._powers import resonant_power, tuned
from pdhqubit.experiments._shared._settled import ring_up
from pdhqubit.pulses import PulseSequence, Request, Window

# Shots of a block, in half linewidths from the resonance. The two on the flanks prove that it is
# still there: the error signal alone is zero far away too.
SIDES = (0,) * 7 + (-1,) + (0,) * 7 + (1,)
_SPARE = 100e-9  # between the window and the pulse's end, for an error in the time of flight


class Settings(ExperimentSettings):
    duration: Annotated[float, Unit("s", 0.01, 30 * 86400)] = 60.0
    interval: Annotated[float, Unit("s", 1e-3, 10)] = 0.2  # of shots for one reading
    gain: Annotated[float, Unit("", 0.001, 1.9)] = 0.3
    offset: Annotated[float, Unit("Hz", -25e6, 25e6)] = 0.0  # of the carrier above the resonance
    condition: Literal["locked", "unlocked"] = "locked"
    span: Annotated[float, Unit("Hz", 1e3, 2e9)] | None = None  # of the search
    pulse_duration: Annotated[float, Unit("s", 0.5e-6, 200e-6)] | None = None
    shot_period: Annotated[float, Unit("s", 2e-6, 0.1)] = 100e-6  # no qubit has to relax
    carrier_power: Power = -48.0
    sideband_power: Power = -42.0
    modulation_frequency: Modulation = 30e6

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> Mapping[str, Any]:
        """The carrier stays on resonance, and the search takes the sidebands across it."""
        given = tuned(qubit, "sideband_power", "modulation_frequency")
        if (safe := resonant_power(config, qubit)) is not None:
            given["carrier_power"] = safe
            given["sideband_power"] = min(safe, given.get("sideband_power", safe))
        return given


@dataclass(frozen=True, eq=False, kw_only=True)
class Block(Point):
    """One reading of the lock."""

    line: LineShape
    offset: float


class Pulses:
    """The carrier stands aside from its generator, whose leakage would pull the lock."""

    def __init__(self, setup: Setup[Settings]) -> None:
        self._setup, settings, readout = setup, setup.settings, setup.config.readout
        tau = ring_up(setup.qubit.linewidth)
        self._duration = settings.pulse_duration or round(min(max(13 * tau, 2e-6), 200e-6), 7)
        start, end = round(min(5 * tau, 0.4 * self._duration), 8), self._duration - _SPARE
        self.window = Window(start, end - start, end, readout.time_of_flight)
        rest = max(8 * tau, readout.time_of_flight + 2e-6)
        self.period = (
            math.ceil(max(settings.shot_period, self._duration + rest) / 1e-6 - 1e-6) * 1e-6
        )
        self._repeats = max(round(settings.interval / (len(SIDES) * self.period)), 4)
        self.interval = self._repeats * len(SIDES) * self.period
        self._aside = round(settings.modulation_frequency / 4, -4)

    def generator_for(self, carrier: float, present: float | None = None) -> float:
        """The present frequency, for as long as IQ can steer to the carrier."""
        if present is not None and abs(carrier - self._aside - present) < self._aside / 4:
            return present
        return round(carrier - self._aside)

    def scan_point(self, carrier: float, scan: int) -> Point:
        shots = max(self._repeats * len(SIDES) // 10, 32)
        request = self._request([self._measure(carrier)], shots, self.generator_for(carrier))
        return Point("search", {"carrier_frequency": carrier}, request, {"scan": scan})

    def block(self, line: LineShape, carrier: float, generator: float, tracked: float) -> Block:
        offset = self._setup.settings.offset
        tones = {side: round(carrier - offset + side * line.linewidth / 2) for side in (-1, 1)}
        kinds = [self._measure(tones.get(side, carrier)).label(side=side) for side in (-1, 0, 1)]
        request = self._request(kinds, self._repeats, generator)
        request = replace(request, shots=tuple(request.shots[side + 1] for side in SIDES))
        notes = {"carrier_frequency": carrier, "generator": generator}
        return Block("lock", {"tracked": tracked}, request, notes, line=line, offset=offset)

    def _measure(self, carrier: float) -> PulseSequence:
        tones = self._setup.settings.model_dump(
            include={"carrier_power", "sideband_power", "modulation_frequency"}
        )
        return PulseSequence().measure(
            carrier_frequency=carrier, duration=self._duration, edge=0, **tones
        )

    def _request(self, sequences: list[PulseSequence], repeats: int, generator: float) -> Request:
        setup = self._setup
        return setup.request(
            sequences,
            repeats,
            generator,
            intermediate_frequency=setup.wiring.intermediate_frequency - self._aside,
            window=self.window,
            period=self.period,
            locked=setup.settings.condition == "locked",
        )


def read_scan_point(shots: xr.Dataset, *_: object) -> dict[str, Any]:
    signal = pdh_of(shots).astype(complex)
    return {"pdh": signal.mean(), "pdh_err": signal.std() / math.sqrt(2 * signal.size - 2)}


def read_block(shots: xr.Dataset, block: Point, *_: object) -> dict[str, float]:
    """The resonance is the carrier less the measured detuning, so the loop does not filter it."""
    assert isinstance(block, Block)
    line, side, signal = block.line, shots["side"].values, pdh_of(shots).astype(complex)
    detuning = line.detuning(signal[side == 0].mean(), block.offset)
    slope, error = line.slope(block.offset), detuning - block.offset
    spread = _standard_error((signal[side == 0] / slope).real)
    swing = np.diff(line.signal(np.array([-0.5, 0.5]) * line.linewidth))
    contrast = ((signal[side == 1] - signal[side == -1]) / swing).real
    faded = contrast.mean() < min(0.5, 1 - 5 * _standard_error(contrast))
    locked = not faded and abs(error) < 0.24 * line.linewidth + 3 * spread
    reading = {
        "frequency": block.notes["carrier_frequency"] - detuning if locked else math.nan,
        "frequency_err": spread,
        "error": error,
        "locked": float(locked),
        "contrast": contrast.mean(),
        "slope": abs(slope),
        "slope_err": abs(slope) * line.errors[1],
        "linewidth": line.linewidth,
        "linewidth_err": line.linewidth * line.errors[0],
    }
    if "carrier" not in shots:
        return reading | {"carrier_phase": math.nan, "phase_slope": math.nan}
    low, carrier, high = (shots["carrier"].values[side == k].mean() for k in (-1, 0, 1))
    change = (high - low) * 2 / line.linewidth / (1 + 2j * block.offset / line.linewidth) ** 2
    phase_slope = (change * carrier.conj()).imag / (abs(carrier) ** 2 + 1e-30)
    return reading | {"carrier_phase": np.angle(carrier), "phase_slope": phase_slope}


def _standard_error(values: NDArray) -> float:
    return float(values.std() / math.sqrt(values.size - 1))
