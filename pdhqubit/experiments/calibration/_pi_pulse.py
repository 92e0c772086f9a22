"""The pi pulse, from a Rabi oscillation in amplitude, and then from several pulses in a row."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np
from pydantic import Field

from pdhqubit.analysis import Analysis, Estimate, Fit, caption
from pdhqubit.config import Points, Unit
from pdhqubit.engine import Experiment, Plan, Point, Setup
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments.calibration._fits._qubit import fit_rabi, fit_repeated, fit_rising_rabi
from pdhqubit.experiments.calibration._shared._calibration import conclude, qubit_key, too_strong
from pdhqubit.experiments.calibration._shared._means import ROUND, Sweep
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
from pdhqubit.experiments.calibration._shared._tuning import decibels, strongest_drive
from pdhqubit.plots import Panel
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import Axis, Column, StoredRun

_LABEL = "Amplitude over the config's pi pulse"
_SHOTS = 400  # without a search
_RISING, _SWEEP, _TRAIN = range(3)  # the rounds of a search
_AREAS = 2 ** np.arange(-5.5, 5, 0.5).reshape(-1, 3)  # a stage in each row
_HEADROOM = 4.0  # dB that the station's limits must leave above a pi pulse
_LONGEST_TRAIN = 3e-6
_AIM = 0.03  # dB
_UNMODELLED = 0.02  # dB, for the level f and the generator's compression
_NOTES = (Column("duration", "Length of a pulse", "s"), Column("pulses", "Pulses in a row"))


class Settings(ResponseSettings):
    reach: Annotated[float, Unit("dB", 0, 40)] = 9.0  # above the pi pulse, as far as it is known
    points: Annotated[Points, Field(ge=8)] = 24


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "pi-pulse")
    points = _sweep(setup, 1.0, setup.qubit.pi_duration)
    section = response_section("sweep", Axis("amplitude", _LABEL, "", len(points)))
    if not setup.settings.search:
        return Plan((section,), points)
    section = in_rounds(replace(section, columns=section.columns + _NOTES), points[0])
    return search_plan([section], partial(_search, setup))


def _search(setup: Setup[Settings]) -> Search[None]:
    for areas in _AREAS:
        run = yield as_round(_RISING, _points(setup, areas, _duration(setup, areas[-1], 0)))
        if not (rough := _fit(run, _RISING)[0]).problem:
            break
    else:
        return
    duration = _duration(setup, rough["pi"].value, _HEADROOM)
    sweep = as_round(_SWEEP, _sweep(setup, rough["pi"].value, duration))
    _, single = yield from repeated(sweep, lambda run: _fit(run, _SWEEP)[0])
    if single.problem:
        return
    pulses = 7 if 7 * duration <= _LONGEST_TRAIN else 3
    areas = single["pi"].value * (1 + np.linspace(-0.9, 0.9, 10) / pulses)
    yield from repeated(
        as_round(_TRAIN, _points(setup, areas[areas <= _most(setup, duration)], duration, pulses)),
        lambda run: _fit(run, _TRAIN)[0],
        lambda fit: _power(setup, fit["pi"], duration).error / _AIM,
    )


def _most(setup: Setup[Settings], duration: float) -> float:
    """The largest area, over the config's pi pulse, that the limits allow in this duration."""
    qubit = setup.qubit
    ratio = 10 ** ((strongest_drive(setup) - qubit.pi_power) / 20)
    return ratio * duration / qubit.pi_duration


def _duration(setup: Setup[Settings], area: float, headroom: float) -> float:
    """The config's, or a longer one if a weak line would need too much power."""
    usual = setup.qubit.pi_duration
    needed = usual * area * 10 ** (headroom / 20) / _most(setup, usual)
    return usual if needed <= usual else round(math.ceil(needed / 20e-9) * 20e-9, 9)


def _sweep(setup: Setup[Settings], pi: float, duration: float) -> list[Point]:
    # The sweep stops at the station's limits. A pi pulse that passes them is for the rig to refuse.
    count = setup.settings.points
    top = min(pi * 10 ** (setup.settings.reach / 20), max(_most(setup, duration), pi))
    return _points(setup, top * np.arange(1, count + 1) / count, duration)


def _points(
    setup: Setup[Settings], areas: Iterable[float], duration: float, pulses: int = 1
) -> list[Point]:
    settings, qubit, points = setup.settings, setup.qubit, []
    shots = settings.shots or (usual_shots(qubit) if settings.search else _SHOTS)
    for area in map(float, areas):
        power = qubit.pi_power + decibels(area * qubit.pi_duration / duration)
        train = sum(
            [PulseSequence().drive(duration, power, envelope="sin2")] * pulses, PulseSequence()
        )
        notes = {"duration": duration, "pulses": pulses}
        points.append(
            Point("sweep", {"amplitude": area}, response_request(setup, [train], shots), notes)
        )
    return points


def _fit(run: StoredRun, which: int) -> tuple[Fit, Sweep]:
    sweep = Sweep.read(run, "sweep", which)
    data = response_of(sweep, "amplitude")
    if which == _TRAIN:
        return fit_repeated(*data, int(sweep["pulses"].max(initial=1))), sweep
    return (fit_rabi if which == _SWEEP else fit_rising_rabi)(*data), sweep


def _power(setup: Setup[Settings], area: Estimate, duration: float) -> Estimate:
    qubit = setup.qubit
    power = qubit.pi_power + decibels(area.value * qubit.pi_duration / duration)
    return Estimate(power, 20 / math.log(10) * area.error / area.value)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    summary, remarks = run.summary(), too_strong(setup, "readout_power")
    reached = int(summary[ROUND.name][-1]) if ROUND.name in summary else _SWEEP
    fit, sweep = _fit(run, min(reached, _SWEEP))
    fit = fit.unless(reached == _RISING, "there are too few points")
    duration = float(sweep["duration"][0]) if setup.settings.search else setup.qubit.pi_duration
    power = _power(setup, fit["pi"], duration)
    panels = [_panel("Pi pulse", power, fit, sweep)]
    if reached == _TRAIN:
        train, sweep = _fit(run, _TRAIN)
        if train.problem:
            remarks.append(
                f"The power is from single pulses. Of the repeated ones, {train.problem}."
            )
        else:
            value, error = _power(setup, train["pi"], duration)
            power = Estimate(value, math.hypot(error, _UNMODELLED))
        title = f"{sweep['pulses'][0]:.0f} pulses"
        panels.append(_panel(title, Estimate() if train.problem else power, train, sweep))
    return conclude(
        setup,
        {"pi_power_dbm": power, "pi_duration_s": duration},
        # The power holds for this duration only, which may have come from --set.
        {qubit_key(setup, "pi_power"): power, qubit_key(setup, "pi_duration"): duration},
        panels,
        fit.problem,
        "Run qubit-frequency first, correct the config's pi_power (or lengthen pi_duration, if "
        "the station's limits cut the sweep short), or raise the setting reach or shots.",
        remarks,
    )


def _panel(title: str, power: Estimate, fit: Fit, sweep: Sweep) -> Panel:
    series = response_series(*response_of(sweep, "amplitude"), fit)
    title = caption(title, power, "dBm")
    return Panel(title, (_LABEL, 1), RESPONSE_AXIS, series, (fit["pi"].value,))


EXPERIMENT = Experiment("pi-pulse", Settings, plan, analyze, description=__doc__, calibrates=True)
