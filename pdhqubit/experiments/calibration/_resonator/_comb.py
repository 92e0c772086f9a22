"""The wide search: a comb of weak tones is shifted by IQ, and the generator steps through bands."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.engine import Point, Section, Setup
from pdhqubit.experiments._shared._settled import ring_up
from pdhqubit.experiments.calibration._resonator._choice import baseline
from pdhqubit.experiments.calibration._shared._level import GENTLE, QUICK_PERIOD
from pdhqubit.experiments.calibration._shared._means import Sweep
from pdhqubit.experiments.calibration._shared._search import in_rounds
from pdhqubit.experiments.calibration._shared._tuning import (
    decibels,
    iq_reach,
    step_request,
    strongest_readout,
    window,
)
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import Axis, Column, StoredRun

SEARCH = "search"
_USUAL_SPAN = 240e6
_NEIGHBOURS = 300e6  # other qubits' resonators this near are looked for too
_MOST_TONES, _MOST_SHIFTS = 16, 8  # in one pulse, and in one point
_STEPS = (50e3, 1.5e6)  # the finest and the coarsest
_AIM = 50.0  # signal-to-noise of each tone


@dataclass(frozen=True)
class Comb:
    """In each band, `tones` tones are `shifts` steps apart, and take each step in turn.

    They lie on one side of the generator, clear of its leakage and of their own images.
    """

    setup: Setup
    bands: np.ndarray  # the lowest frequency of each
    step: float
    tones: int
    shifts: int
    together: int  # shifts in one point

    @classmethod
    def of(cls, setup: Setup) -> "Comb":
        low, high = search_range(setup)
        linewidth, widest = setup.qubit.linewidth, iq_reach(setup.wiring) * 8 / 9
        count = math.ceil(round((high - low) / widest, 6))
        band = (high - low) / count
        # No resonator may feel two tones at once.
        tones = int(np.clip(band / max(3 * linewidth, 2e6), 1, _MOST_TONES))
        needed = math.ceil(band / tones / np.clip(linewidth / 3, *_STEPS))
        points = math.ceil(needed / _MOST_SHIFTS)
        together = math.ceil(needed / points)
        shifts = points * together
        step = math.floor(band / tones / shifts)
        bands = round(low) + step * tones * shifts * np.arange(count)
        return cls(setup, bands, step, tones, shifts, together)

    def section(self) -> Section:
        axis = Axis("frequency", "Lowest tone", "Hz", None)
        column = Column("weakest", "Weakest tone", "V")
        return in_rounds(Section(SEARCH, (axis,), (column,), self._summarize), self.points(-140)[0])

    def strongest(self) -> float:
        """dBm in each tone, should all of them add in phase."""
        return strongest_readout(self.setup) - decibels(self.tones)

    def points(self, power: float) -> list[Point]:
        return [
            self._point(band, first, power)
            for band in self.bands.tolist()
            for first in range(0, self.shifts, self.together)
        ]

    def read(self, run: StoredRun) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Frequencies in rising order, the tones' amplitudes, and their errors."""
        sweep = Sweep.read(run, SEARCH)
        if not sweep.shots:
            return np.zeros(0), np.zeros(0), np.zeros(0)
        # Points, tones, repeats, shifts
        shots = np.array([[point[name] for name in self._names] for point in sweep.shots])
        shots = shots.reshape(*shots.shape[:2], -1, self.together)
        offsets = np.add.outer(self.shifts * np.arange(self.tones), np.arange(self.together))
        frequency, place = np.unique(
            np.add.outer(sweep["frequency"], self.step * offsets).ravel(), return_inverse=True
        )
        passes = np.bincount(place)
        size = np.bincount(place, np.abs(shots.mean(axis=2)).ravel()) / passes
        sigma = np.sqrt(np.median(shots.var(axis=2)) / (2 * shots.shape[2] * passes))
        if len(self.bands) >= 5 and size.size == len(self.bands) * self.tones * self.shifts:
            # What all bands have in common is the response of the mixers and the digitizer.
            flat = size / baseline(frequency, size)
            common = np.median(flat.reshape(len(self.bands), -1), axis=0)
            smooth = np.polynomial.Polynomial.fit(np.arange(common.size), common, 4)
            size /= np.tile(smooth(np.arange(common.size)) / common.mean(), len(self.bands))
        return frequency, size, sigma

    @property
    def _names(self) -> list[str]:
        return [f"tone_{k}" for k in range(self.tones)]

    def _point(self, band: float, first: int, power: float) -> Point:
        setup, order = self.setup, np.arange(self.tones)
        linewidth, reach = setup.qubit.linewidth, iq_reach(setup.wiring)
        settling = round(min(2 * ring_up(linewidth), 10e-6), 7)
        length = round(np.clip(5 * ring_up(linewidth), 2e-6, 20e-6), 7)
        phases = np.pi * order**2 / self.tones  # Schroeder's, which keep the crest low
        sequences = []
        for shift in range(first, first + self.together):
            frequencies = (band + self.step * (shift + self.shifts * order)).tolist()
            tones = [(f, power, phase) for f, phase in zip(frequencies, phases, strict=True)]
            record = dict(zip(self._names, frequencies, strict=True))
            sequences.append(PulseSequence().probe(settling + length, tones, record=record))
        # On the side of the generator that is away from the LO.
        above = setup.wiring.intermediate_frequency > 0
        highest = band + self.step * self.tones * self.shifts
        request = step_request(
            setup,
            sequences,
            band - round(reach / 9) if above else highest + round(reach / 9),
            repeats=int(np.clip(_AIM**2 / (4 * GENTLE * np.pi * linewidth * length), 20, 400)),
            period=min(setup.config.readout.shot_period, QUICK_PERIOD),
            window=window(setup, settling, length),
        )
        return Point(SEARCH, {"frequency": band + self.step * first}, request)

    def _summarize(self, shots: xr.Dataset, *_: Any) -> dict[str, float]:
        tones = np.array([shots[name].values for name in self._names])
        return {"weakest": np.abs(tones.reshape(self.tones, -1, self.together).mean(axis=1)).min()}


def search_range(setup: Setup) -> tuple[float, float]:
    own, span = setup.qubit.resonator_frequency, setup.settings.span
    expected = [own] if span else [q.resonator_frequency for q in setup.config.qubits.values()]
    near = [frequency for frequency in expected if abs(frequency - own) < _NEIGHBOURS]
    reach = max(span or _USUAL_SPAN, 12 * setup.qubit.linewidth) / 2
    return min(near) - reach, max(near) + reach
