"""The qubit's lifetime, and a shot period in which it relaxes.

By default one tone reads the qubit, which needs no calibrated readout. With a `readout` or a
`condition`, or behind a square-law detector, the config's three tones do.
"""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from pdhqubit.analysis import Analysis, Fit, caption
from pdhqubit.config import Points, Unit
from pdhqubit.engine import (
    Experiment,
    Method,
    Plan,
    Point,
    Setup,
    SweepSettings,
    read_populations,
    sweep_plan,
    with_readout_powers,
)
from pdhqubit.experiments.calibration._fits._qubit import DECAY_TOO_FAST, DECAY_TOO_SLOW, fit_decay
from pdhqubit.experiments.calibration._shared._calibration import (
    MICROSECONDS,
    conclude,
    qubit_key,
    too_strong,
)
from pdhqubit.experiments.calibration._shared._means import Sweep
from pdhqubit.experiments.calibration._shared._response import (
    RESPONSE_AXIS,
    ResponseSettings,
    response_of,
    response_request,
    response_section,
    response_series,
    usual_shots,
)
from pdhqubit.experiments.calibration._shared._search import (
    Search,
    as_round,
    in_rounds,
    repeated,
    search_plan,
)
from pdhqubit.experiments.calibration._shared._tuning import with_qubit
from pdhqubit.plots import Panel
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import Axis, StoredRun

_SUITABLE = (7, 20)  # lifetimes in a shot period; after 7, under 0.1 % of e is left
_SHORTEST_PERIOD = 50e-6  # leaves room for the longest sequences
_SHOTS = 800  # without a search
_LIFETIMES = 4  # in the longest delay
_ROUNDS = 4
_NEAR = 1.5  # factor between a guess and the fit, within which the sweep is not taken again
_AIM = 0.03


class Settings(ResponseSettings):
    longest: Annotated[float, Unit("s", 200e-9, 50e-3)] | None = None
    points: Annotated[Points, Field(ge=5, le=200)] = 12
    readout: Method | None = None
    condition: Literal["locked", "unlocked"] = "locked"


def plan(setup: Setup[Settings]) -> Plan:
    if _three_tones(setup):
        return _population_plan(setup)
    points = _points(setup, setup.qubit.t1)
    section = response_section("sweep", Axis("delay", "Wait after the pi pulse", "s", len(points)))
    if not setup.settings.search:
        return Plan((section,), points)
    return search_plan([in_rounds(section, points[0])], partial(_search, setup))


def _three_tones(setup: Setup[Settings]) -> bool:
    settings = setup.settings
    return bool(settings.readout) or settings.condition != "locked" or setup.wiring.square_law


def _population_plan(setup: Setup[Settings]) -> Plan:
    """One sweep, wide enough for a lifetime of three times the config's."""
    settings, t1 = setup.settings, setup.qubit.t1
    given = settings.model_dump(
        include={"qubit", "shots", "readout", "condition"}, exclude_none=True
    )
    usual = SweepSettings.parse({"shots": _SHOTS} | given, lambda field: f"t1: {field}")
    delays = _delays(settings.longest or 2 * _LIFETIMES * t1, settings.points)
    readout = setup.config.readout
    readout = readout.model_copy(update={"shot_period": max(readout.shot_period, 15 * t1)})
    config = with_readout_powers(setup.config).model_copy(update={"readout": readout})
    whole: Setup[Any] = setup
    return sweep_plan(
        replace(whole, settings=usual, config=config),
        lambda delay: PulseSequence().x180().wait(delay).measure(),
        {"delay": delays},
    )


def _delays(longest: float, count: int) -> np.ndarray:
    return longest * np.linspace(0, 1, count) ** 2


def _search(setup: Setup[Settings]) -> Search[None]:
    """Sweep again, with other delays and another rest, until they suit the lifetime."""
    guess = setup.qubit.t1
    for number in range(_ROUNDS):

        def unsuited(fit: Fit, guess: float = guess, last: bool = number == _ROUNDS - 1) -> bool:
            return not last and _better_guess(setup, fit, guess) != guess

        _, fit = yield from repeated(
            as_round(number, _points(setup, guess)),
            _fit,
            lambda fit: fit["t1"].error / fit["t1"].value / _AIM,
            unsuited,
        )
        if not unsuited(fit):
            return
        guess = _better_guess(setup, fit, guess)


def _better_guess(setup: Setup[Settings], fit: Fit, guess: float) -> float:
    if fit.problem:
        factors = {} if setup.settings.longest else {DECAY_TOO_SLOW: 4, DECAY_TOO_FAST: 1 / 8}
        return float(np.clip(guess * factors.get(fit.problem, 1), 100e-9, 10e-3))
    t1 = fit["t1"].value
    return guess if 1 / _NEAR < t1 / guess < _NEAR else min(round(t1, 8), 10e-3)


def _points(setup: Setup[Settings], t1: float) -> list[Point]:
    settings, qubit = setup.settings, setup.qubit
    shots = settings.shots or (2 * usual_shots(qubit) if settings.search else _SHOTS)
    longest = settings.longest or _LIFETIMES * t1
    # One period for all: what is left of the last shot then scales the decay and cannot bend it.
    busy = qubit.pi_duration + longest + setup.config.readout.duration + 1e-6
    resting = with_qubit(setup, t1=t1)
    return [
        Point(
            "sweep",
            {"delay": wait},
            response_request(resting, [PulseSequence().x180().wait(wait)], shots, busy),
        )
        for wait in _delays(longest, settings.points).tolist()
    ]


def _fit(run: StoredRun) -> Fit:
    return fit_decay(*response_of(Sweep.read(run, "sweep"), "delay"))


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    if _three_tones(setup):
        found = read_populations(run)
        found = found.isel(index=(found["population"] + found["population_err"]).notnull().values)
        data = found["delay"].values, found["population"].values, found["population_err"].values
        y_axis, remarks = ("Population of e", 1.0), list(found.attrs["warnings"])
    else:
        data = response_of(Sweep.read(run, "sweep"), "delay")
        y_axis, remarks = RESPONSE_AXIS, too_strong(setup, "readout_power")
    fit = fit_decay(*data)
    t1 = fit["t1"]
    period = None if fit.problem else _shot_period(setup, t1.value)
    panel = Panel(
        caption("$T_1$", t1, "µs", MICROSECONDS),
        ("Wait after the pi pulse (µs)", MICROSECONDS),
        y_axis,
        response_series(*data, fit),
        (t1.value,),
    )
    cures = {
        DECAY_TOO_SLOW: "Raise the setting longest, or the config's t1.",
        DECAY_TOO_FAST: "Lower the setting longest, or the config's t1.",
    }
    return conclude(
        setup,
        {"t1_s": t1, "shot_period_s": period},
        {qubit_key(setup, "t1"): t1, "readout.shot_period": period},
        [panel],
        fit.problem,
        cures.get(fit.problem or "", "Run pi-pulse first, or raise the setting shots."),
        remarks,
    )


def _shot_period(setup: Setup[Settings], t1: float) -> float:
    """The config's, if it suits the longest-lived qubit; otherwise ten lifetimes."""
    config, name = setup.config, setup.qubit_name
    longest = max([t1, *(qubit.t1 for key, qubit in config.qubits.items() if key != name)])
    if _SUITABLE[0] <= config.readout.shot_period / longest <= _SUITABLE[1]:
        return config.readout.shot_period
    return round(math.ceil(max(10 * longest, _SHORTEST_PERIOD) / 10e-6 - 1e-9) * 10e-6, 6)


EXPERIMENT = Experiment("t1", Settings, plan, analyze, description=__doc__, calibrates=True)
