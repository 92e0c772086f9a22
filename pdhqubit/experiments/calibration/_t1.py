"""The qubit's lifetime, and a shot period in which it relaxes."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from pdhqubit.analysis import Analysis
from pdhqubit.config import Points, Shots, Unit
from pdhqubit.engine import Experiment, Plan, Point, Setup
from pdhqubit.experiments._shared._pulses import rotation
from pdhqubit.experiments.calibration._fits._qubit import fit_decay
from pdhqubit.experiments.calibration._shared._calibration import (
    MICROSECONDS,
    caption,
    conclude,
    qubit_key,
)
from pdhqubit.experiments.calibration._shared._response import (
    RESPONSE_AXIS,
    ResponseSettings,
    read_response,
    response_request,
    response_section,
    response_series,
)
from pdhqubit.experiments.calibration._shared._tuning import need_heterodyne
from pdhqubit.plots import Panel
from pdhqubit.storage import Axis, StoredRun

_SUITABLE = (7, 20)  # lifetimes in a shot period; after 7, under 0.1 % of e is left
_SHORTEST_PERIOD = 50e-6  # leaves room for the longest sequences


class Settings(ResponseSettings):
    longest: Annotated[float, Unit("s", 200e-9, 50e-3)] | None = None  # 4 of the config's t1
    points: Annotated[Points, Field(ge=5, le=200)] = 12
    shots: Shots = 800


def plan(setup: Setup[Settings]) -> Plan:
    need_heterodyne(setup.wiring, "t1")
    settings, (_, qubit) = setup.settings, setup.config.qubit(setup.settings.qubit)
    longest = settings.longest or 4 * qubit.t1
    # One period for all: what is left of the last shot then scales the decay and cannot bend it.
    busy = qubit.pi_duration + longest + setup.config.readout.duration + 1e-6
    points = [
        Point("sweep", {"delay": wait}, response_request(setup, [rotation(qubit)], wait, busy))
        for wait in (longest * np.linspace(0, 1, settings.points) ** 2).tolist()
    ]
    axis = Axis("delay", "Wait after the pi pulse", "s", len(points))
    return Plan((response_section("sweep", axis),), points)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    delay, (y, sigma) = run.summary()["delay"].values, read_response(run, "sweep")
    fit = fit_decay(delay, y, sigma)
    t1 = fit["t1"]
    period = None if fit.problem else _shot_period(setup, t1.value)
    panel = Panel(
        caption("$T_1$", t1, "µs", MICROSECONDS),
        ("Wait after the pi pulse (µs)", MICROSECONDS),
        RESPONSE_AXIS,
        response_series(delay, y, sigma, fit),
        (t1.value,),
    )
    return conclude(
        setup,
        {"t1_s": t1, "shot_period_s": period},
        {qubit_key(setup, "t1"): t1, "readout.shot_period": period},
        [panel],
        fit.problem,
        "Run pi-pulse first, correct the config's t1, or raise the setting shots.",
    )


def _shot_period(setup: Setup[Settings], t1: float) -> float:
    """The config's, if it suits the longest-lived qubit; otherwise ten lifetimes."""
    config, (name, _) = setup.config, setup.config.qubit(setup.settings.qubit)
    longest = max([t1, *(qubit.t1 for key, qubit in config.qubits.items() if key != name)])
    if _SUITABLE[0] <= config.readout.shot_period / longest <= _SUITABLE[1]:
        return config.readout.shot_period
    return round(math.ceil(max(10 * longest, _SHORTEST_PERIOD) / 10e-6 - 1e-9) * 10e-6, 6)


EXPERIMENT = Experiment("t1", Settings, plan, analyze, description=__doc__, calibrates=True)
