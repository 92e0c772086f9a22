"""How far e moves the resonator, from sweeps in g and in e on both sides of the resonance."""

import math
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pdhqubit.analysis import Analysis, Estimate, Fit, caption
from pdhqubit.config import Points, Unit
from pdhqubit.engine import Experiment, Plan, Point, Setup
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments.calibration._fits._dispersive import ALIKE, BEYOND, find_shift
from pdhqubit.experiments.calibration._shared._calibration import conclude, qubit_key, too_strong
from pdhqubit.experiments.calibration._shared._search import Search, as_round, repeated, search_plan
from pdhqubit.experiments.calibration._shared._tuning import iq_reach
from pdhqubit.experiments.calibration._shared._two_states import (
    FREQUENCY,
    StatesSettings,
    about_both,
    fit_sweep,
    frequency_points,
    late_window,
    read_states,
    ring_of,
    shots_of,
    states_sections,
    sweep_panels,
)
from pdhqubit.storage import StoredRun

_SHOTS = 150  # without a search
_POINTS = 22  # about the two resonances
_AIM = 0.02  # the relative error of the shift, and of the linewidth
_CURES = {
    ALIKE: "Run resonator and pi-pulse first, or raise the setting shots.",
    BEYOND: "Run resonator first, or raise the setting span.",
}


class Settings(StatesSettings):
    span: Annotated[float, Unit("Hz", 10e3, 400e6)] | None = None
    points: Annotated[Points, Field(ge=8)] | None = None


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "dispersive-shift")
    settings, qubit = setup.settings, setup.qubit
    # Wide enough for a shift of either sign, and of twice the size.
    usual = 4 * abs(qubit.dispersive_shift) + 2 * qubit.linewidth
    if settings.search:
        span = settings.span or min(1.1 * usual, 1.95 * iq_reach(setup.wiring))
        # A dip's wings show from a linewidth or two away.
        count = settings.points or 2 * max(math.ceil(span / qubit.linewidth / 5), 6) + 1
    else:
        span = settings.span or usual
        count = settings.points or max(round(2.5 * span / qubit.linewidth), 20) + 1
    points = _points(setup, qubit.resonator_frequency + np.linspace(-span / 2, span / 2, count))
    sections = states_sections(setup, FREQUENCY, points)
    if not settings.search:
        return Plan(sections, points)
    return search_plan(sections, partial(_search, setup, points))


def _search(setup: Setup[Settings], wide: list[Point]) -> Search[None]:
    qubit, span = setup.qubit, late_window(setup)

    def roughly(run: StoredRun) -> Fit:
        frequency, states = read_states(run)
        detuning = frequency - qubit.resonator_frequency
        return find_shift(detuning, states, ring_of(setup, span), qubit.linewidth)

    def excess(fit: Fit) -> float:
        return max(abs(fit[key].error / fit[key].value) for key in ("shift", "linewidth")) / _AIM

    _, rough = yield from repeated(as_round(0, wide), roughly)
    if not rough.problem:
        near = as_round(1, _points(setup, about_both(setup, rough["shift"].value, _POINTS)))
        yield from repeated(near, lambda run: fit_sweep(run, setup, span, 0)[0], excess)


def _points(setup: Setup[Settings], frequencies: np.ndarray) -> list[Point]:
    late = late_window(setup)
    return frequency_points(setup, frequencies, late.record_end, late, shots_of(setup, _SHOTS))


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    fit, series = fit_sweep(run, setup, late_window(setup), 0)
    resonance, shift = fit["place"], fit["shift"]
    changes: dict[str, Any] = {}
    if setup.settings.search:  # unlike the resonator's own fit, this one allows for a warm qubit
        # It leaves out only the share of shots that jump up during the pulse.
        jumps = fit["warm"].value * late_window(setup).record_end / setup.qubit.t1
        shift, linewidth = (
            Estimate(value, math.hypot(error, jumps * value))
            for value, error in (shift, fit["linewidth"])
        )
        changes[qubit_key(setup, "resonator_frequency")] = resonance
        changes[qubit_key(setup, "linewidth")] = linewidth
    changes[qubit_key(setup, "dispersive_shift")] = shift
    remarks = too_strong(setup, "power")
    if shift.error > 0.08 * abs(shift.value):
        share = 100 * shift.error / abs(shift.value)
        remarks.append(f"The shift is known to {share:.0f} % only. Raise the setting shots.")
    marks = (resonance.value, resonance.value + shift.value)
    return conclude(
        setup,
        {"dispersive_shift_hz": shift, "excited_share": fit["excited"]},
        changes,
        sweep_panels(caption("Dispersive shift", shift, "kHz", 1e3), series, marks),
        fit.problem,
        _CURES.get(fit.problem or "", "Run resonator and pi-pulse first, or raise span or shots."),
        remarks,
    )


EXPERIMENT = Experiment(
    "dispersive-shift", Settings, plan, analyze, description=__doc__, calibrates=True
)
