"""One tone, read with the qubit prepared in g and in e by turns."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.analysis import Fit
from pdhqubit.config import Config, Power, Qubit
from pdhqubit.engine import Point, Section, Setup
from pdhqubit.experiments._shared._preparation import prepare
from pdhqubit.experiments._shared._settled import ring_up
from pdhqubit.experiments.calibration._fits._dispersive import RingUp, States, fit_resonances
from pdhqubit.experiments.calibration._shared._calibration import MILLIVOLTS, frequency_axis
from pdhqubit.experiments.calibration._shared._means import (
    REFERENCES,
    Sweep,
    phase_reference,
    rotations,
)
from pdhqubit.experiments.calibration._shared._response import probe_length, usual_shots
from pdhqubit.experiments.calibration._shared._search import SearchSettings, in_rounds
from pdhqubit.experiments.calibration._shared._tuning import (
    SWEEP_POWER,
    generator_beside,
    iq_reach,
    step_request,
    tone,
    window,
)
from pdhqubit.plots import Panel, Series
from pdhqubit.pulses import Request, Window
from pdhqubit.storage import Axis, Column, StoredRun

SWEEP = "sweep"
FREQUENCY = Axis("frequency", "Frequency", "Hz", None)
_COLUMNS = (
    Column("separation", "Distance of e from g", "V"),
    Column("g", "Carrier, prepared in g", "V", True),
    Column("e", "Carrier, prepared in e", "V", True),
)


class StatesSettings(SearchSettings):
    power: Power = SWEEP_POWER

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> Mapping[str, Any]:
        found = {} if qubit.probe_power is None else {"power": qubit.probe_power}
        return {**super().defaults_from(config, qubit), **found}


def shots_of(setup: Setup, plain: int) -> int:
    """Of each state in a point. `plain` holds without a search."""
    return setup.settings.shots or (
        2 * usual_shots(setup.qubit) if setup.settings.search else plain
    )


def states_request(
    setup: Setup, frequency: float, generator: float, duration: float, span: Window, shots: int
) -> Request:
    probe = tone(duration, frequency, setup.settings.power)
    preparations = prepare(setup, 0), prepare(setup, 1)
    sequences = [(first + probe).label(prepared=state) for state, first in enumerate(preparations)]
    return step_request(setup, sequences, generator, repeats=shots, window=span)


def states_points(setup: Setup, axis: Axis, requests: Mapping[float, Request]) -> list[Point]:
    """`requests` share one generator frequency, and are keyed by their place on the axis."""
    # Without time stamps the phase lasts for one acquisition, and each window makes its own.
    apart = not setup.wiring.capabilities.digitizer.time_stamps
    references: dict[Window | None, Point] = {}
    points = []
    for at, request in requests.items():
        key = request.window if apart else None
        if key not in references:
            references[key] = phase_reference(setup, request, setup.settings.power)
        points.append(Point(SWEEP, {axis.name: at}, request, reference=references[key]))
    return points


def states_sections(setup: Setup, axis: Axis, points: list[Point]) -> tuple[Section, Section]:
    sweep = Section(SWEEP, (replace(axis, size=len(points)),), _COLUMNS, _summarize)
    assert points[0].reference is not None
    references = replace(REFERENCES, like=points[0].reference.request)
    return in_rounds(sweep, points[0]) if setup.settings.search else sweep, references


def frequency_points(
    setup: Setup, frequencies: np.ndarray, duration: float, span: Window, shots: int
) -> list[Point]:
    generator = float(frequencies.mean())
    if setup.settings.search and np.ptp(frequencies) < 2 * iq_reach(setup.wiring):
        generator = generator_beside(frequencies, setup.wiring)
    requests = {
        f: states_request(setup, f, generator, duration, span, shots) for f in frequencies.tolist()
    }
    return states_points(setup, FREQUENCY, requests)


def about_both(setup: Setup, shift: float, count: int) -> np.ndarray:
    """About so many frequencies, most of them near g's resonance or near e's."""
    linewidth = setup.qubit.linewidth
    low, high = sorted((0.0, shift))
    wings = min(4 * linewidth, 0.95 * iq_reach(setup.wiring) - abs(shift) / 2)
    near = min(1.25 * linewidth, 0.8 * wings)
    if abs(shift) < 3 * linewidth:
        middle = np.linspace(low - near, high + near, count - 2)
    else:
        middle = np.add.outer([low, high], np.linspace(-near, near, count // 2 - 1)).ravel()
    return np.round(
        setup.qubit.resonator_frequency + np.array([low - wings, *middle, high + wings])
    )


def late_window(setup: Setup) -> Window:
    """Late enough for the two lines to be sharp."""
    start = min(round(2 * ring_up(setup.qubit.linewidth), 7), 5e-6)
    least = probe_length(setup.qubit) if setup.settings.search else 1e-6
    return window(setup, start, max(2 * start, least))


def read_states(run: StoredRun, axis: Axis = FREQUENCY) -> tuple[np.ndarray, States]:
    """The places on the axis, and the means in g and e in one frame of phase."""
    sweep = Sweep.read(run, SWEEP)
    turns = rotations(run, sweep)
    g, e = (sweep.means(axis.name, turns=turns, prepared=state) for state in (0, 1))
    return sweep.at(axis.name), States(
        np.column_stack([g.mean, e.mean]),
        np.column_stack([g.sigma, e.sigma]),
        np.column_stack([g.pseudo * g.count, e.pseudo * e.count]),
        np.column_stack([g.count, e.count]),
    )


def ring_of(setup: Setup, span: Window) -> RingUp:
    return RingUp(span.start, span.start + span.length, setup.qubit.t1)


def fit_sweep(
    run: StoredRun, setup: Setup, span: Window, anchor: float
) -> tuple[Fit, tuple[Series, ...]]:
    """The fit's `place` is g's resonance plus `anchor` shifts."""
    frequency, states = read_states(run)
    fitted = (frequency, states, ring_of(setup, span), setup.qubit.linewidth, anchor)
    fit = fit_resonances(*fitted, with_scatter=setup.settings.search)
    if not (setup.settings.search or fit["shift"].error < 0.06 * abs(fit["shift"].value)):
        fit = fit_resonances(*fitted, with_scatter=True)

    def series(state: int) -> Series:
        model = None if fit.problem else fit.curve
        curve = (lambda at: np.abs(model(at)[:, state])) if model else None
        size = np.abs(states.mean[:, state])
        return Series(frequency, size, states.sigma[:, state], curve, "ge"[state])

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
