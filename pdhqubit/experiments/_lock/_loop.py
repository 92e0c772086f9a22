"""Search, lock, and search again when the lock is lost. Only the last rows are ever read."""

import math
from collections.abc import Generator, Sequence

import numpy as np
import xarray as xr

from pdhqubit._errors import RunError
from pdhqubit.config import with_unit
from pdhqubit.engine import Point, Setup, Stages
from pdhqubit.experiments._lock._line_shape import LineShape, fit_line_shape
from pdhqubit.experiments._lock._points import Pulses, Settings
from pdhqubit.storage import StoredRun

_COARSE = (np.arange(29) - 14) / 2  # linewidths
_COARSE_STEP = 12  # linewidths from one coarse scan to the next, so that they overlap
_FINE = np.linspace(-1, 1, 25)[np.r_[0:25, 24:-1:-1]]  # there and back, so that a drift cancels
_REFINEMENTS = 4

Search = Generator[Sequence[Point], StoredRun, LineShape | None]


def search_span(setup: Setup[Settings]) -> float:
    usual = min(2.5 * setup.settings.modulation_frequency, 400 * setup.qubit.linewidth)
    return setup.settings.span or usual


class Servo:
    def __init__(self, setup: Setup[Settings], run: StoredRun) -> None:
        self._setup, self._pulses, self._run = setup, Pulses(setup), run
        self._resonance, self._tracked = setup.qubit.resonator_frequency, 0.0
        self._origin: float | None = None  # the run's time at which `_tracked` would be zero
        self._met_sideband = False
        if run.count("lock"):
            last = self._last("lock")
            self._resonance = last["carrier_frequency"].item() - setup.settings.offset
            self._tracked = last["tracked"].item() + self._pulses.interval

    def stages(self) -> Stages:
        while not self._done:
            line = yield from self._search()
            if line is not None:
                yield from self._hold(line)
            elif self._origin is None:
                raise RunError(self._not_found())

    @property
    def _done(self) -> bool:
        return self._tracked > self._setup.settings.duration - self._pulses.interval / 2

    def _hold(self, line: LineShape) -> Stages:
        settings, generator = self._setup.settings, None
        carrier = line.centre + settings.offset
        while not self._done:
            generator = self._pulses.generator_for(carrier, generator)
            self._run = yield [self._pulses.block(line, round(carrier), generator, self._tracked)]
            last = self._last("lock")
            end = last["time"].item() + self._pulses.interval / 2
            if self._origin is None:
                self._origin = end - self._pulses.interval - self._tracked
            self._tracked, self._resonance = end - self._origin, carrier - settings.offset
            if last["locked"].item() != 1:
                return
            carrier -= settings.gain * last["error"].item()

    def _search(self) -> Search:
        """Outwards from where the resonance was last, on either side in turn."""
        linewidth, reach = self._setup.qubit.linewidth, search_span(self._setup) / 2
        # A resonance that was lost has most likely not gone far, so keep looking back.
        sides = (1, -1) if self._origin is None else (1, -1, 0)
        farthest = math.ceil(reach / linewidth / _COARSE_STEP - 0.5)
        for place in (0, *(side * k for k in range(1, farthest + 1) for side in sides)):
            away = place * _COARSE_STEP * linewidth
            line = yield from self._scan(self._resonance + away, linewidth, _COARSE)
            if line and abs(line.centre - self._resonance - away) < _COARSE_STEP * linewidth:
                line = yield from self._refine(line)
                if line and self._is_wanted(line):
                    return line
            if self._done:
                break
        return None

    def _refine(self, rough: LineShape) -> Search:
        """Scan across the line until it is in the middle. This measures the slope."""
        for _ in range(_REFINEMENTS):
            line = yield from self._scan(rough.centre, rough.linewidth, _FINE)
            if line is None or abs(line.centre - rough.centre) > _COARSE_STEP * rough.linewidth:
                break
            centred = abs(line.centre - rough.centre) < line.linewidth / 3
            if centred and 0.7 < line.linewidth / rough.linewidth < 1.4:
                return line
            rough = line
        return None

    def _scan(self, middle: float, linewidth: float, steps: np.ndarray) -> Search:
        frequencies, first = np.round(middle + linewidth * steps), self._run.count("search")
        self._run = yield [self._pulses.scan_point(f, first) for f in frequencies.tolist()]
        rows = self._run.summary("search", first)
        if self._origin is not None:
            self._tracked = rows["time"].values[-1].item() - self._origin
        signal, sigma = rows["pdh"].values, rows["pdh_err"].values
        return fit_line_shape(frequencies, signal, sigma, linewidth, self._pulses.window)

    def _is_wanted(self, line: LineShape) -> bool:
        """Neither a sideband's crossing, nor another qubit's resonator."""
        self._met_sideband |= not line.is_carriers
        others = self._setup.config.qubits.keys() - {self._setup.qubit_name}
        distances = (self._setup.config.qubits[q].resonator_frequency - line.centre for q in others)
        if not line.is_carriers or any(
            abs(distance) < abs(self._resonance - line.centre) for distance in distances
        ):
            return False
        if abs(self._setup.settings.offset) > 0.3 * line.linewidth:
            raise RunError(
                f"offset: the measured linewidth is only {with_unit(line.linewidth, 'Hz', 3)}. "
                "Keep the offset within a quarter of that."
            )
        return True

    def _last(self, section: str) -> xr.Dataset:
        return self._run.summary(section, self._run.count(section) - 1)

    def _not_found(self) -> str:
        cure = (
            "Correct the config's resonator_frequency and linewidth, or raise span or the powers."
        )
        if self._met_sideband:
            cure = "A sideband met one, a modulation frequency away. Raise span."
        return (
            f"lock: there is no resonance within {with_unit(search_span(self._setup) / 2, 'Hz', 3)}"
            f" of {with_unit(self._resonance, 'Hz', 7)}. {cure}"
        )
