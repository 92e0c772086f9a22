"""One tone, read with the qubit prepared in g and in e by turns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.analysis import Fit
from pdhqubit.engine import Plan, Point, Section, Setup
from pdhqubit.experiments._shared._pulses import one_tone, prepared_shot
from pdhqubit.experiments.calibration._fits._dispersive import RingUp, fit_resonances
from pdhqubit.experiments.calibration._shared._calibration import MILLIVOLTS, frequency_axis
from pdhqubit.experiments.calibration._shared._tuning import (
    REFERENCES,
    phase_reference,
    read_means,
    rotations,
    step_request,
)
from pdhqubit.plots import Panel, Series
from pdhqubit.pulses import Request, Tone, Window
from pdhqubit.storage import Axis, Column, StoredRun

SWEEP = "sweep"
_COLUMNS = (
    Column("separation", "Distance of e from g", "V"),
    Column("g", "Carrier, prepared in g", "V", True),
    Column("e", "Carrier, prepared in e", "V", True),
)


def states_request(
    setup: Setup, frequency: float, generator: float, duration: float, window: Window
) -> Request:
    qubit = setup.config.qubit(setup.settings.qubit)[1]
    probe = one_tone(Tone(frequency, setup.settings.power))
    shots = [prepared_shot(qubit, state, probe, duration) for state in (0, 1)]
    return step_request(setup, shots, generator, window=window)


def states_plan(setup: Setup, axis: Axis, requests: Mapping[float, Request]) -> Plan:
    """`requests` share one generator frequency, and are keyed by their place on the axis."""
    generator = next(iter(requests.values())).readout_frequency
    reference = phase_reference(setup, generator, setup.settings.power)
    points = [Point(SWEEP, {axis.name: at}, r, reference=reference) for at, r in requests.items()]
    return Plan((Section(SWEEP, (axis,), _COLUMNS, _summarize), REFERENCES), points)


def frequency_plan(setup: Setup, frequencies: np.ndarray, duration: float, window: Window) -> Plan:
    generator = float(frequencies.mean())
    requests = {f: states_request(setup, f, generator, duration, window) for f in frequencies}
    return states_plan(setup, Axis("frequency", "Frequency", "Hz", len(requests)), requests)


def read_states(run: StoredRun) -> tuple[np.ndarray, np.ndarray]:
    """(points, 2) means in g and e, in one frame of phase, and their errors in each quadrature."""
    states = [read_means(run, SWEEP, prepared=state) for state in (0, 1)]
    means = np.column_stack([state.mean for state in states]) * rotations(run, SWEEP)[:, None]
    return means, np.column_stack([state.sigma for state in states])


def fit_sweep(run: StoredRun, setup: Setup, window: Window) -> tuple[Fit, tuple[Series, ...]]:
    qubit = setup.config.qubit(setup.settings.qubit)[1]
    frequency, (means, sigma) = run.summary(SWEEP)["frequency"].values, read_states(run)
    ring = RingUp(window.start, window.start + window.length, qubit.t1)
    fit = fit_resonances(frequency, means, sigma, ring, qubit.linewidth)

    def series(state: int) -> Series:
        model = None if fit.problem else fit.curve
        curve = (lambda at: np.abs(model(at)[:, state])) if model else None
        return Series(frequency, np.abs(means[:, state]), sigma[:, state], curve, "ge"[state])

    return fit, (series(0), series(1))


def sweep_panels(title: str, series: tuple[Series, ...], marks: tuple[float, ...]) -> list[Panel]:
    if not series[0].x.size:
        return []
    origin = round(float(series[0].x.mean()), -6)
    axes = frequency_axis("Frequency", origin), ("Amplitude (mV)", MILLIVOLTS)
    return [Panel(title, *axes, series, marks, origin)]


def _summarize(shots: xr.Dataset, *_: Any) -> Mapping[str, complex]:
    carrier, prepared = shots["carrier"].values, shots["prepared"].values
    g, e = (carrier[prepared == state].mean() for state in (0, 1))
    return {"separation": abs(e - g), "g": g, "e": e}
