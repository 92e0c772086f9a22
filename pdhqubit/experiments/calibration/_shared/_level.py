"""The readout line's loss, found from below: how strongly a tone arrives against the noise.

A tone whose amplitude is `a` standard deviations of one shot, in a window T, brings a²/4T detected
photons a second. That is the flux at the chip times the quantum efficiency, whatever the gains.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from pdhqubit.engine import Point, Section, Setup
from pdhqubit.experiments.calibration._shared._means import Means, Sweep
from pdhqubit.experiments.calibration._shared._search import Search, as_round, in_rounds
from pdhqubit.experiments.calibration._shared._tuning import (
    clear_frequency,
    decibels,
    side_offset,
    step_request,
    strongest_readout,
    whole_megahertz,
)
from pdhqubit.pulses import PulseSequence, Window
from pdhqubit.storage import Axis, Column, StoredRun

LEVEL = "level"
QUICK_PERIOD = 200e-6  # at most, between shots that drive no qubit
# Detected photons in a resonator that is not yet known. At an efficiency of 2 % that is 40 photons.
GENTLE = 0.75
# They end low, since a broken output line also looks like a weak tone.
_POWERS = (-85.0, -75.0, -65.0, -55.0, -45.0, -35.0)
_OFFSETS = (-1.0, 2 / 3, 1.0)  # in side offsets; no resonator is wide enough to cover them all
_SEEN = 8.0  # standard errors
_SHOTS, _WINDOW, _MARGIN = 100, 2e-6, 0.2e-6
_TEST_SHARE = 0.045  # of the digitizer's range, which a test tone fills
_LEAST_NOISE = 1e-3  # of that range, in a sample


@dataclass(frozen=True)
class Level:
    """A tone of `power` dBm, off resonance, gives `volts` and `flux` detected photons a second."""

    power: float
    volts: float
    flux: float
    setup: Setup

    @classmethod
    def of(cls, power: float, means: Means, length: float, setup: Setup) -> "Level":
        """From tones in a window of this length, of which the strongest are off resonance."""
        wiring = setup.wiring
        squared = float(np.quantile(np.abs(means.mean) ** 2 - means.variance, 0.85))
        least = (_LEAST_NOISE * wiring.digitizer_range) ** 2 / (length * wiring.sample_rate)
        noise = max(float(np.median(means.variance * means.count)) / 2, least)
        squared = max(squared, 1e-6 * noise)
        return cls(power, math.sqrt(squared), squared / (4 * noise * length), setup)

    def photons(self, linewidth: float) -> float:
        """Detected photons in a resonator with a deep dip, under a long tone on resonance."""
        return self.flux / (math.pi * linewidth)

    def power_for(self, photons: float, linewidth: float) -> float:
        """The power that gives so many, or the strongest that the station and digitizer allow."""
        wanted = self.power + 10 * math.log10(photons / self.photons(linewidth))
        return min(round(wanted, 1), self._filling + 12, strongest_readout(self.setup))

    @property
    def test_power(self) -> float:
        """Three such tones together are within the station's limits."""
        return round(min(self._filling, strongest_readout(self.setup) - 11), 1)

    @property
    def _filling(self) -> float:
        return self.power + decibels(_TEST_SHARE * self.setup.wiring.digitizer_range / self.volts)


@dataclass(frozen=True)
class Arrival:
    """The test tone that came through best."""

    level: Level
    frequency: float
    flipped: bool  # it shows on the other side of the LO, as with I and Q swapped


def with_mirror(setup: Setup, generator: float, frequency: float) -> dict[str, float]:
    """What to record: the tone, and where it would show with I and Q swapped."""
    lo = generator - whole_megahertz(setup.wiring)
    return {"tone": frequency} | ({"mirror": 2 * lo - frequency} if setup.wiring.paired else {})


def level_section(setup: Setup, delay: float) -> Section:
    axes = Axis("power", "Power", "dBm", None), Axis("frequency", "Frequency", "Hz", None)
    section = Section(
        LEVEL,
        axes,
        (Column("tone_size", "Amplitude", "V"),),
        lambda shots, *_: {"tone_size": abs(shots["tone"].values.mean())},
    )
    return in_rounds(section, _points(setup, _POWERS[0], delay)[0])


def find_level(setup: Setup, power: float | None, delay: float) -> Search[Arrival | None]:
    """Raise the tones until one shows, unless `power` is given. They arrive within `delay`."""
    limit = strongest_readout(setup)
    powers = sorted({min(p, limit) for p in _POWERS}) if power is None else [power]
    for number, tried in enumerate(powers):
        run = yield as_round(number, _points(setup, tried, delay))
        if arrival := read_arrival(run, setup):
            break
    else:
        return None
    gentle = arrival.level.power_for(GENTLE, setup.qubit.linewidth)
    if power is not None or gentle < tried + 2:
        return arrival
    # Tones that barely show do not tell which of them is on the flank of a dip.
    run = yield as_round(number + 1, _points(setup, gentle, delay))
    return read_arrival(run, setup)


def read_arrival(run: StoredRun, setup: Setup) -> Arrival | None:
    if LEVEL not in run.sections or not run.count(LEVEL):
        return None
    sweep = Sweep.read(run, LEVEL)
    sides = [sweep.means(name=name) for name in with_mirror(setup, 0.0, 0.0)]
    side = int(np.argmax([np.abs(means.mean).max() for means in sides]))
    means, best = sides[side], int(np.abs(sides[side].mean).argmax())
    if not abs(means.mean[best]) > _SEEN * np.median(means.sigma):
        return None
    level = Level.of(float(sweep["power"][best]), means, _WINDOW, setup)
    return Arrival(level, float(sweep["frequency"][best]), bool(side))


def unflipped(setup: Setup, arrival: Arrival) -> Setup:
    """With I and Q taken the way round in which the tone arrived."""
    mixers = setup.config.mixers
    mixers = mixers.model_copy(update={"mirrored": mixers.mirrored != arrival.flipped})
    return replace(setup, config=setup.config.model_copy(update={"mixers": mixers}))


def _points(setup: Setup, power: float, delay: float) -> list[Point]:
    generator, duration = clear_frequency(setup), delay + _WINDOW + 2 * _MARGIN
    points = []
    for offset in _OFFSETS:
        frequency = generator + round(offset * side_offset(setup.wiring), -3)
        record = with_mirror(setup, generator, frequency)
        request = step_request(
            setup,
            [PulseSequence().probe(duration, [(frequency, power)], record=record)],
            generator,
            duration + delay,
            repeats=_SHOTS,
            period=min(setup.config.readout.shot_period, QUICK_PERIOD),
            window=Window(_MARGIN, _WINDOW, _MARGIN + _WINDOW, delay),
            intermediate_frequency=whole_megahertz(setup.wiring),
        )
        points.append(Point(LEVEL, {"power": power, "frequency": frequency}, request))
    return points
