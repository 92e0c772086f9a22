"""The power of the pi pulse, from a Rabi oscillation in amplitude at the config's duration."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from pdhqubit.analysis import Analysis, Estimate
from pdhqubit.config import Points, Shots, Unit
from pdhqubit.engine import Experiment, Plan, Point, Setup
from pdhqubit.experiments._shared._pulses import rotation
from pdhqubit.experiments.calibration._fits._qubit import fit_rabi
from pdhqubit.experiments.calibration._shared._calibration import (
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
from pdhqubit.rig import IQ_FULL_SCALE, Wiring
from pdhqubit.storage import Axis, StoredRun

_LABEL = "Amplitude over the config's pi pulse"


class Settings(ResponseSettings):
    reach: Annotated[float, Unit("dB", 0, 40)] = 9.0  # above the config's pi_power
    points: Annotated[Points, Field(ge=8)] = 24
    shots: Shots = 400


def plan(setup: Setup[Settings]) -> Plan:
    need_heterodyne(setup.wiring, "pi-pulse")
    settings, (_, qubit) = setup.settings, setup.config.qubit(setup.settings.qubit)
    # The sweep stops at the station's limits. A pi pulse that passes them is for the rig to refuse.
    reach = min(settings.reach, max(_strongest_drive(setup.wiring) - qubit.pi_power, 0.0))
    amplitudes = 10 ** (reach / 20) * np.arange(1, settings.points + 1) / settings.points
    points = [
        Point("sweep", {"amplitude": a}, response_request(setup, [rotation(qubit, math.pi * a)]))
        for a in amplitudes.tolist()
    ]
    return Plan((response_section("sweep", Axis("amplitude", _LABEL, "", len(points))),), points)


def _strongest_drive(wiring: Wiring) -> float:
    headroom = 20 * math.log10(IQ_FULL_SCALE / wiring.max_iq_amplitude)
    generator = wiring.max_generator_level - headroom - wiring.drive_attenuation
    return min(wiring.max_fridge_power, generator) - 0.01


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    qubit = setup.config.qubit(setup.settings.qubit)[1]
    amplitude, (y, sigma) = run.summary()["amplitude"].values, read_response(run, "sweep")
    fit = fit_rabi(amplitude, y, sigma)
    pi = fit["pi"]
    power = Estimate(
        qubit.pi_power + 20 * math.log10(pi.value), 20 / math.log(10) * pi.error / pi.value
    )
    series = response_series(amplitude, y, sigma, fit)
    panel = Panel(
        caption("Pi pulse", power, "dBm"), (_LABEL, 1), RESPONSE_AXIS, series, (pi.value,)
    )
    return conclude(
        setup,
        {"pi_power_dbm": power},
        # The power holds for this duration only, which may have come from --set.
        {qubit_key(setup, "pi_power"): power, qubit_key(setup, "pi_duration"): qubit.pi_duration},
        [panel],
        fit.problem,
        "Run qubit-frequency first, correct the config's pi_power (or lengthen pi_duration, if "
        "the station's limits cut the sweep short), or raise the setting reach or shots.",
    )


EXPERIMENT = Experiment("pi-pulse", Settings, plan, analyze, description=__doc__, calibrates=True)
