"""The power that is safe on resonance: a pump is raised until it leaves the resonator changed.

An ionised qubit goes on shifting its resonator after the photons have gone, so a weaker probe that
follows the pump sees it. A Kerr shift or a compressing amplifier leaves nothing behind.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pdhqubit.engine import Point, Section, Setup
from pdhqubit.experiments._shared._settled import ring_up
from pdhqubit.experiments.calibration._shared._level import Level
from pdhqubit.experiments.calibration._shared._means import Sweep
from pdhqubit.experiments.calibration._shared._response import (
    PROBE_PHOTONS,
    probe_window,
    response_section,
)
from pdhqubit.experiments.calibration._shared._search import Search
from pdhqubit.experiments.calibration._shared._tuning import rest, step_request, tone
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import Axis, Column, StoredRun

PUMP = "pump"
_PHOTONS = 2 * PROBE_PHOTONS * np.array([0.06, 0.16, 0.25, 0.4, 0.63, 1.0])  # detected
_MARGIN = 3.0  # dB under the strongest pump that did no harm
_PROBE_BELOW = 2.0  # dB under the pump, where the last pump did no harm
_SHOTS = 300
_SIGMAS = 4.0
_LEAST_CHANGE = 0.007  # of the tone off resonance; the pump's ring-down may leave half of this
_FULL = Column("full", "Probe's amplitude off resonance", "V")


class SafePower(NamedTuple):
    power: float
    harmful: float | None  # the pump that changed the resonator, if one did


def pump_section(setup: Setup) -> Section:
    section = response_section(PUMP, Axis("power", "Pump's power", "dBm", None), _FULL)
    return replace(section, like=_point(setup, Level(-100.0, 1.0, 1.0, setup), -100.0).request)


def raise_pump(setup: Setup, level: Level, given: float | None) -> Search[SafePower | None]:
    """The pump goes on up to a `given` power, so that this is tested too."""
    powers = sorted({level.power_for(photons, setup.qubit.linewidth) for photons in _PHOTONS})
    if given is not None and given > powers[-1]:
        powers += [*np.arange(powers[-1] + 2, given - 0.5, 2).tolist(), given]
    for power in powers:
        run = yield [_point(setup, level, power)]
        if (safe := read_safe_power(run)) and safe.harmful is not None:
            break
    return safe


def read_safe_power(run: StoredRun) -> SafePower | None:
    if PUMP not in run.sections or not run.count(PUMP):
        return None
    sweep = Sweep.read(run, PUMP)
    before, after = (sweep.means(driven=state) for state in (0, 1))
    change = after.mean - before.mean
    along = np.exp(1j * np.angle(change))
    sigma = np.sqrt(before.variance_along(along) + after.variance_along(along))
    powers = sweep["power"]
    if abs(change[-1]) < max(_SIGMAS * sigma[-1], _LEAST_CHANGE * sweep[_FULL.name][-1]):
        return SafePower(round(powers[-1] - _MARGIN, 1), None)
    harmless = powers[-2] if powers.size > 1 else powers[-1] - 2 * _MARGIN
    return SafePower(round(harmless - _MARGIN, 1), float(powers[-1]))


def _point(setup: Setup, level: Level, power: float) -> Point:
    frequency, constant = setup.qubit.resonator_frequency, ring_up(setup.qubit.linewidth)
    duration, emptying = round(min(4e-6 + 2 * constant, 20e-6), 7), round(4 * constant, 7) + 1e-7
    span, weaker = probe_window(setup), power - _PROBE_BELOW
    probe = PulseSequence().wait(emptying) + tone(span.record_end, frequency, weaker)
    sequences = [
        (PulseSequence().wait(duration) + probe).label(driven=0),
        (PulseSequence().probe(duration, [(frequency, power)]) + probe).label(driven=1),
    ]
    request = step_request(
        setup, sequences, frequency, repeats=_SHOTS, window=span, period=rest(setup)
    )
    full = level.volts * 10 ** ((weaker - level.power) / 20)
    return Point(PUMP, {"power": power}, request, {_FULL.name: full})
