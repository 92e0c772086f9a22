"""The qubit's frequency: found with the config's pi pulse, placed with a longer, weaker one."""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated

import numpy as np

from pdhqubit.analysis import Analysis, Fit
from pdhqubit.config import Shots, Unit
from pdhqubit.engine import Experiment, Plan, Point, Setup
from pdhqubit.experiments.calibration._fits._qubit import fit_line
from pdhqubit.experiments.calibration._shared._calibration import (
    MEGAHERTZ,
    caption,
    conclude,
    frequency_axis,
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
from pdhqubit.pulses import Pulse, Request, Tone
from pdhqubit.storage import Axis, StoredRun

# Each sweep's pulse, in pi pulses. The longer is so weak that f no longer shifts the line.
_STRETCH = {"coarse": 1, "fine": 6}
# Two amplitudes take turns: where one happens to turn the qubit back to g, the other does not.
_SIZES = (1.0, 0.55)
_FINE_OFFSETS = np.linspace(-2.4, 2.4, 17)  # in units of 1 / duration


class Settings(ResponseSettings):
    span: Annotated[float, Unit("Hz", 1e6, 2e9)] = 80e6
    shots: Shots = 400


def plan(setup: Setup[Settings]) -> Plan:
    need_heterodyne(setup.wiring, "qubit-frequency")
    span, (_, qubit) = setup.settings.span, setup.config.qubit(setup.settings.qubit)
    count = max(math.ceil(round(3 * span * qubit.pi_duration, 6)), 12) + 1
    coarse = (qubit.frequency + np.linspace(-span / 2, span / 2, count)).tolist()
    fine = (_FINE_OFFSETS / _duration(setup, "fine")).tolist()
    points = [Point("coarse", {"frequency": f}, _request(setup, "coarse", f)) for f in coarse]
    centres: dict[str, float] = {}

    def adapt(offset: float, run: StoredRun) -> Request:
        if run.guid not in centres:
            # A failure is for the analysis to report.
            found = _sweep(run, setup, "coarse")[0]["centre"].value
            centres[run.guid] = qubit.frequency if math.isnan(found) else found
        return _request(setup, "fine", centres[run.guid] + offset)

    for offset in fine:
        nominal = _request(setup, "fine", qubit.frequency + offset)
        points.append(Point("fine", {"offset": offset}, nominal, adapt=partial(adapt, offset)))
    sections = (
        response_section("coarse", Axis("frequency", "Drive frequency", "Hz", count)),
        response_section("fine", Axis("offset", "Drive less the coarse result", "Hz", len(fine))),
    )
    return Plan(sections, points)


def _duration(setup: Setup[Settings], section: str) -> float:
    return _STRETCH[section] * setup.config.qubit(setup.settings.qubit)[1].pi_duration


def _request(setup: Setup[Settings], section: str, frequency: float) -> Request:
    qubit, duration = setup.config.qubit(setup.settings.qubit)[1], _duration(setup, section)
    powers = (qubit.pi_power + 20 * math.log10(size / _STRETCH[section]) for size in _SIZES)
    tones = (Tone(round(frequency), power) for power in powers)
    pulses = [Pulse(0.0, duration, (tone,), edge=duration / 2) for tone in tones]
    return response_request(setup, pulses, drive_detuning=round(frequency) - qubit.frequency)


def _sweep(run: StoredRun, setup: Setup[Settings], section: str) -> tuple[Fit, Panel]:
    expected = setup.config.qubit(setup.settings.qubit)[1].frequency
    detuning = np.array([float(shots["drive_detuning"][0]) for shots in run.each_point(section)])
    frequency, (y, sigma) = expected + detuning, read_response(run, section)
    fit = fit_line(frequency, y, sigma, _duration(setup, section), _SIZES)
    origin = round(float(frequency.mean()) if frequency.size else expected, -6)
    panel = Panel(
        caption(f"Qubit, {section}", fit["centre"], "MHz", MEGAHERTZ),
        frequency_axis("Drive", origin),
        RESPONSE_AXIS,
        response_series(frequency, y, sigma, fit),
        (fit["centre"].value,),
        origin,
    )
    return fit, panel


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    (coarse, wide), (fine, narrow) = (_sweep(run, setup, section) for section in _STRETCH)
    if coarse.problem:
        fine = replace(fine, problem=coarse.problem)
    return conclude(
        setup,
        {"qubit_frequency_hz": fine["centre"]},
        {qubit_key(setup, "frequency"): fine["centre"]},
        [wide, narrow] if run.count("fine") and not coarse.problem else [wide],
        fine.problem,
        "Run resonator first, check the drive line and the config's frequency and pi_power, or "
        "raise the setting span or shots.",
    )


EXPERIMENT = Experiment(
    "qubit-frequency", Settings, plan, analyze, description=__doc__, calibrates=True
)
