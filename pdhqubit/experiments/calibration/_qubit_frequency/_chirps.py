"""The wide search. A chirp flips the qubit if its line lies anywhere in the chirp's band.

By Landau and Zener it does so with the chance 1 - exp(-π² Ω² / rate), for a Rabi frequency Ω and
a rate in Hz/s. So too much power does no harm, and there is no pulse length to get right. The
two-photon line needs about 20 dB more, which is why the power is raised from below.
"""

import math
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from pdhqubit.engine import Point, Section, Setup
from pdhqubit.experiments.calibration._fits._qubit import fit_saturation
from pdhqubit.experiments.calibration._shared._means import Sweep
from pdhqubit.experiments.calibration._shared._response import (
    even_shots,
    frames,
    response_of,
    response_request,
    response_section,
)
from pdhqubit.experiments.calibration._shared._search import Search, as_round, in_rounds, repeated
from pdhqubit.experiments.calibration._shared._tuning import decibels, strongest_drive
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import Axis, Column, StoredRun

SEARCH = "search"
BAND = 40e6
_NARROW_BAND, _NARROW_BANDS = 6e6, 9
_OVERLAP = 1.25  # a chirp's sweep over its band; the rest is under its edges
_TOGETHER = 9  # bands about one generator frequency
_ABOVE = 70e6  # from the highest band's middle to the generator
_LOOK_ABOVE = 420e6  # more than a transmon's anharmonicity
_POWER_STEPS = np.arange(-42.0, 20, 10)  # dB over a 100 ns pi pulse, as the config has it
_LIKELY, _SURE = 3.0, 5.0  # standard errors
_ONSET_AIM = 0.6  # dB
_RIVAL = 0.35  # of the largest response; a warm qubit's e-f line is weaker
_NOTES = (
    Column("power", "Drive power", "dBm"),
    Column("band", "Width of the chirp", "Hz"),
    Column("from_e", "Between two pi pulses (0 no, 1 yes)"),
)


@dataclass
class Chirps:
    """`from_e` looks for the e-f line, as `response_request` does."""

    setup: Setup
    from_e: bool = False
    rounds: int = 0

    def section(self) -> Section:
        section = response_section(
            SEARCH, Axis("frequency", "Drive frequency", "Hz", None), *_NOTES
        )
        frequency = self.setup.qubit.frequency
        return in_rounds(section, self._point(frequency, BAND, -100.0, frequency))

    @property
    def duration(self) -> float:
        return min(2e-6 if self.from_e else 3e-6, max(round(self.setup.qubit.t1 / 4, 7), 0.5e-6))

    def rabi(self, band: float) -> float:
        """The Rabi frequency at which a chirp over this band flips 63 % of the shots."""
        return math.sqrt(_OVERLAP * band / self.duration) / math.pi

    def find_qubit(self, span: float) -> Search[tuple[float, float] | None]:
        """The band of the highest line that responds, and the power at which it first did."""
        qubit, count = self.setup.qubit, math.ceil(span / BAND)
        bands = qubit.frequency + BAND * (np.arange(count) - (count - 1) / 2)
        usual = qubit.pi_power + decibels(qubit.pi_duration / 100e-9)
        powers = np.unique(np.minimum(usual + _POWER_STEPS, strongest_drive(self.setup))).tolist()
        found = yield from self._from_below(bands, powers)
        if found is None:  # the readout may be fainter than the config promises
            found = yield from self._from_below(bands, powers[1::2], 3)
        if found is None:
            return None
        # The two-photon and e-f lines lie below the qubit's own, which would respond now.
        # More shots here, since f may move the readout further than e does.
        above = found[0] + np.arange(2 * BAND, _LOOK_ABOVE, BAND)
        if (higher := (yield from self.survey(above, found[1], 3))) is not None:
            weaker = [power for power in powers if power <= found[1]]
            return (yield from self._from_below(np.array([higher]), weaker, 3)) or (
                higher,
                found[1],
            )
        return found

    def survey(self, bands: np.ndarray, power: float, passes: int = 1) -> Search[float | None]:
        """The highest of the bands that respond, once fresh shots have confirmed it."""
        sizes, sigma = yield from self._take(np.repeat(bands, passes), BAND, power)
        padded = np.pad(sizes, 1)
        peaks = (sizes >= padded[:-2]) & (sizes >= padded[2:])
        peaks &= (sizes > _LIKELY * sigma) & (sizes > _RIVAL * sizes.max())
        for band in bands[peaks][::-1][:3]:
            size, sigma = yield from self._take(np.repeat(band, 3 * passes), BAND, power)
            if size[0] > _SURE * sigma[0]:
                return float(band)
        return None

    def narrow(self, band: float, power: float) -> Search[float | None]:
        """The line in this band, to a few MHz. `power` is one at which the band responds."""
        bands = band + _NARROW_BAND * (np.arange(_NARROW_BANDS) - _NARROW_BANDS // 2)
        for passes in (1, 4):
            sizes, sigma = yield from self._take(np.tile(bands, passes), _NARROW_BAND, power - 3)
            best = int(sizes.argmax())
            if sizes[best] > _SURE * sigma[best]:
                near = slice(max(best - 2, 0), best + 3)
                return float(np.average(bands[near], weights=sizes[near] ** 4))
        return None

    def power_for(self, rabi: float, frequency: float, power: float) -> Search[float]:
        """dBm for this Rabi frequency, from how the line saturates about `power`."""
        band, limit = 2 * _NARROW_BAND, strongest_drive(self.setup)
        tried = np.unique(np.minimum(power + np.arange(-20, 8, 3), limit)).tolist()
        generator = frequency + _ABOVE
        _, fit = yield from repeated(
            self._round([self._point(frequency, band, p, generator) for p in tried]),
            lambda run: fit_saturation(*response_of(Sweep.read(run, SEARCH), "power")),
            lambda fit: fit["onset"].error / _ONSET_AIM,
            most=6,
        )
        onset = power - 5 if fit.problem else fit["onset"].value
        return onset + decibels(rabi / self.rabi(band))

    def _from_below(
        self, bands: np.ndarray, powers: list[float], passes: int = 1
    ) -> Search[tuple[float, float] | None]:
        for power in powers:
            if (band := (yield from self.survey(bands, power, passes))) is not None:
                return band, power
        return None

    def _take(
        self, frequencies: np.ndarray, band: float, power: float
    ) -> Search[tuple[np.ndarray, np.ndarray]]:
        points = []
        parts = math.ceil(np.ptp(frequencies) / BAND / _TOGETHER) or 1
        for part in np.array_split(frequencies, parts):
            highest = self.setup.qubit.frequency if self.from_e else part.max()
            points += [self._point(f, band, power, highest + _ABOVE) for f in part.tolist()]
        run = yield self._round(points)
        return changes(Sweep.read(run, SEARCH))

    def _round(self, points: list[Point]) -> list[Point]:
        self.rounds += 1
        return as_round(self.rounds, points)

    def _point(self, frequency: float, band: float, power: float, generator: float) -> Point:
        setup = self.setup
        power = min(power, strongest_drive(setup))
        detuning, envelope = frequency - setup.qubit.frequency, _chirp(band, self.duration)
        drive = PulseSequence().drive(self.duration, power, detuning, envelope=envelope)
        shots = even_shots(setup)
        request = response_request(
            setup, [drive], shots, from_e=self.from_e, drive_frequency=generator
        )
        notes = {"power": power, "band": band, "from_e": float(self.from_e)}
        return Point(SEARCH, {"frequency": frequency}, request, notes)

    def between_pi_pulses(self, setup: Setup) -> "Chirps":
        return replace(self, setup=setup, from_e=True)


def changes(sweep: Sweep) -> tuple[np.ndarray, np.ndarray]:
    """At each frequency, how far the drive moves the readout, and what noise alone would give."""
    turns = frames(sweep)
    undriven, driven = (sweep.means("frequency", turns=turns, driven=state) for state in (0, 1))
    sigma = np.sqrt(undriven.variance.mean() * (1 + 1 / undriven.mean.size))
    return np.abs(driven.mean - undriven.mean.mean()), np.full(driven.mean.size, sigma)


def wide_survey(run: StoredRun) -> Sweep:
    """The last search over the whole span."""
    summary = run.summary(SEARCH)
    rounds = summary["round"].values
    first = set(summary["frequency"].values[rounds == rounds[0]])
    same = (r for r in np.unique(rounds) if set(summary["frequency"].values[rounds == r]) == first)
    return Sweep.read(run, SEARCH, int(max(same)))


@lru_cache(maxsize=8)
def _chirp(band: float, duration: float) -> tuple[complex, ...]:
    """Upwards, so that it passes e-f before g-e and does not climb the ladder of levels."""
    count = max(round(6 * _OVERLAP * band * duration), 100)
    time = (np.arange(count) + 0.5) / count - 0.5
    edges = np.sin(np.pi / 2 * np.minimum((0.5 - np.abs(time)) / 0.08, 1)) ** 2
    return tuple((edges * np.exp(1j * np.pi * _OVERLAP * band * duration * time**2)).tolist())
