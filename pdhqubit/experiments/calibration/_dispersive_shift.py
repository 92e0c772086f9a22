"""How far e moves the resonator, from sweeps in g and in e on both sides of the resonance."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from pdhqubit.analysis import Analysis
from pdhqubit.config import Points, Power, Shots, Unit
from pdhqubit.engine import Experiment, ExperimentSettings, Plan, Setup
from pdhqubit.experiments.calibration._shared._calibration import (
    caption,
    conclude,
    qubit_key,
)
from pdhqubit.experiments.calibration._shared._tuning import SWEEP_POWER, need_heterodyne, window
from pdhqubit.experiments.calibration._shared._two_states import (
    fit_sweep,
    frequency_plan,
    sweep_panels,
)
from pdhqubit.pulses import Window
from pdhqubit.storage import StoredRun


class Settings(ExperimentSettings):
    span: Annotated[float, Unit("Hz", 10e3, 400e6)] | None = None
    points: Annotated[Points, Field(ge=8)] | None = None
    power: Power = SWEEP_POWER
    shots: Shots = 150


def plan(setup: Setup[Settings]) -> Plan:
    need_heterodyne(setup.wiring, "dispersive-shift")
    settings, (_, qubit) = setup.settings, setup.config.qubit(setup.settings.qubit)
    # Wide enough for a shift of either sign, and of twice the size.
    span = settings.span or 4 * abs(qubit.dispersive_shift) + 2 * qubit.linewidth
    count = settings.points or max(round(2.5 * span / qubit.linewidth), 20) + 1
    frequencies = qubit.resonator_frequency + np.linspace(-span / 2, span / 2, count)
    late = _window(setup)
    return frequency_plan(setup, frequencies, late.record_end, late)


def _window(setup: Setup[Settings]) -> Window:
    """Late enough for the two lines to be sharp."""
    ring_up = 1 / (math.pi * setup.config.qubit(setup.settings.qubit)[1].linewidth)
    start = min(round(2 * ring_up, 7), 5e-6)
    return window(setup, start, max(2 * start, 1e-6))


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    fit, series = fit_sweep(run, setup, _window(setup))
    middle, shift = fit["middle"].value, fit["shift"]
    marks = (middle - shift.value / 2, middle + shift.value / 2)
    return conclude(
        setup,
        {"dispersive_shift_hz": shift, "excited_share": fit["excited"]},
        {qubit_key(setup, "dispersive_shift"): shift},
        sweep_panels(caption("Dispersive shift", shift, "kHz", 1e3), series, marks),
        fit.problem,
        "Run resonator and pi-pulse first, or raise the setting span or shots.",
    )


EXPERIMENT = Experiment(
    "dispersive-shift", Settings, plan, analyze, description=__doc__, calibrates=True
)
