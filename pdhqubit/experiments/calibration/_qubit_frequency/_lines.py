"""Spectroscopy with sin² pulses: the qubit's line, and its e-f line between two pi pulses."""

import math
from collections.abc import Sequence

import numpy as np

from pdhqubit.analysis import Fit, caption
from pdhqubit.engine import Point, Setup
from pdhqubit.experiments.calibration._fits._qubit import fit_line
from pdhqubit.experiments.calibration._shared._calibration import MEGAHERTZ, frequency_axis
from pdhqubit.experiments.calibration._shared._means import Sweep
from pdhqubit.experiments.calibration._shared._response import (
    RESPONSE_AXIS,
    response_of,
    response_request,
    response_series,
)
from pdhqubit.experiments.calibration._shared._tuning import decibels
from pdhqubit.plots import Panel
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import Column, StoredRun

COARSE, FINE, EF = "coarse", "fine", "ef"
DURATION = Column("duration", "Length of the pulse", "s")
OFFSETS = np.linspace(-2.4, 2.4, 17)  # in units of 1 / duration
STRETCH = 6  # of the fine sweep's pulse; it is so weak that f no longer shifts the line
# Two amplitudes take turns: where one happens to turn the qubit back to g, the other does not.
_SIZES = {COARSE: (1.0, 0.55), FINE: (1.0, 0.55), EF: (1.0,)}
_AXES = {COARSE: "frequency", FINE: "offset", EF: "frequency"}
_TITLES = {COARSE: "Qubit, coarse", FINE: "Qubit, fine", EF: "e-f line"}


def line_points(
    setup: Setup,
    section: str,
    centre: float,
    offsets: Sequence[float] | np.ndarray,
    duration: float,
    shots: int,
    expected: float,
) -> list[Point]:
    """Pi pulses of this duration. The shots are labelled with their distance from `expected`."""
    qubit, points = setup.qubit, []
    area = qubit.pi_duration / duration / (math.sqrt(2) if section == EF else 1)
    generator = qubit.frequency + 70e6 if section == EF else centre + max(offsets) + 100e6
    for offset in map(float, offsets):
        frequency = round(centre + offset)
        drives = [
            PulseSequence()
            .drive(
                duration,
                qubit.pi_power + decibels(size * area),
                frequency - qubit.frequency,
                envelope="sin2",
            )
            .label(drive_detuning=frequency - expected)
            for size in _SIZES[section]
        ]
        # Without a search the generator follows the tone, so the span may be of any width.
        placed = generator if setup.settings.search else frequency + 100e6
        request = response_request(
            setup, drives, shots, from_e=section == EF, drive_frequency=placed
        )
        at = {_AXES[section]: offset if section == FINE else centre + offset}
        points.append(Point(section, at, request, {DURATION.name: duration}))
    return points


def read_line(run: StoredRun, setup: Setup, section: str) -> tuple[Fit, Panel]:
    """`setup` is the run's own."""
    expected, sweep = setup.qubit.frequency, Sweep.read(run, section)
    frequency = expected + np.unique([float(shots["drive_detuning"][0]) for shots in sweep.shots])
    _, y, sigma = response_of(sweep, _AXES[section])
    duration = setup.qubit.pi_duration * (STRETCH if section == FINE else 1)
    if sweep.shots and DURATION.name in sweep.summary:
        duration = float(sweep[DURATION.name][0])
    fit = fit_line(frequency, y, sigma, duration, _SIZES[section])
    origin = round(float(frequency.mean()) if frequency.size else expected, -6)
    panel = Panel(
        caption(_TITLES[section], fit["centre"], "MHz", MEGAHERTZ),
        frequency_axis("Drive", origin),
        RESPONSE_AXIS,
        response_series(frequency, y, sigma, fit),
        (fit["centre"].value,),
        origin,
    )
    return fit, panel
