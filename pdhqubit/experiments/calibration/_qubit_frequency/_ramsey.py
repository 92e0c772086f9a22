"""Ramsey fringes, with the second pulse at four phases, so that the detuning has a sign."""

from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.analysis import Estimate, Fit, caption
from pdhqubit.engine import Point, Section, Setup
from pdhqubit.experiments.calibration._fits._qubit import fit_precession
from pdhqubit.experiments.calibration._shared._calibration import (
    MEGAHERTZ,
    MICROSECONDS,
    MILLIVOLTS,
)
from pdhqubit.experiments.calibration._shared._means import Sweep
from pdhqubit.experiments.calibration._shared._response import frames, read_out
from pdhqubit.plots import Panel, Series
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import Axis, Column, StoredRun

RAMSEY = "ramsey"
# Each is short enough for the ones before it to count its turns.
_DELAYS = np.array([0, 0.25, 0.5, 1, 2, 3, 5, 8, 12]) * 1e-6
_COLUMNS = (
    Column("fringe", "Size of the fringe", "V"),
    Column("undriven", "Carrier, mean of the four phases", "V", True),
    Column("drive", "Drive frequency", "Hz"),
)


def ramsey_section() -> Section:
    axis = Axis("delay", "Wait between the pulses", "s", None)
    return Section(RAMSEY, (axis,), _COLUMNS, _summarize)


def ramsey_points(setup: Setup, shots: int) -> list[Point]:
    qubit, points = setup.qubit, []
    for delay in (_DELAYS * min(qubit.t1 / 20e-6, 1)).round(8).tolist():
        first = PulseSequence().x90().wait(delay)
        sequences = [first.x90(k * np.pi / 2).label(quarter=k) for k in range(4)]
        request = read_out(setup, sequences, shots, drive_frequency=qubit.frequency + 100e6)
        points.append(Point(RAMSEY, {"delay": delay}, request, {"drive": qubit.frequency}))
    return points


def read_ramsey(run: StoredRun) -> tuple[Fit, Panel]:
    """The fit has the qubit's `frequency`."""
    sweep = Sweep.read(run, RAMSEY)
    delay = sweep.at("delay")
    means = [sweep.means("delay", turns=frames(sweep), quarter=k) for k in range(4)]
    pairs = np.array([means[0].mean - means[2].mean, means[1].mean - means[3].mean])
    along = np.exp(0.5j * np.angle(np.sum(pairs**2)))
    x, y = (pairs / along).real
    sigma = np.sqrt(sum(phase.variance_along(along) for phase in means) / 2)
    fit = fit_precession(delay, x + 1j * y, sigma)
    frequency = Estimate()
    if not fit.problem:
        frequency = Estimate(sweep["drive"][0] + fit["detuning"].value, fit["detuning"].error)
    model = None if fit.problem else fit.curve
    panel = Panel(
        caption("Qubit, Ramsey", frequency, "MHz", MEGAHERTZ),
        ("Wait between the pulses (µs)", MICROSECONDS),
        ("Fringe (mV)", MILLIVOLTS),
        (
            Series(delay, x, sigma, (lambda at: model(at).real) if model else None, "x"),
            Series(delay, y, sigma, (lambda at: model(at).imag) if model else None, "y"),
        ),
    )
    return Fit({"frequency": frequency}, problem=fit.problem), panel


def _summarize(shots: xr.Dataset, *_: Any) -> dict[str, complex]:
    carrier, quarter = shots["carrier"].values, shots["quarter"].values
    means = [carrier[quarter == k].mean() for k in range(4)]
    fringe = np.hypot(abs(means[0] - means[2]), abs(means[1] - means[3]))
    return {"fringe": fringe, "undriven": carrier.mean()}
