"""The carrier, midway between the two resonances as the readout pulse itself sees them.

There the states differ in phase alone, and neither fills the resonator as a resonant tone would.
"""

from typing import Annotated

import numpy as np
from pydantic import Field

from pdhqubit.analysis import Analysis
from pdhqubit.config import Points, Power, Shots
from pdhqubit.engine import Experiment, ExperimentSettings, Plan, Setup
from pdhqubit.experiments._shared._pulses import config_window
from pdhqubit.experiments.calibration._shared._calibration import (
    MEGAHERTZ,
    caption,
    conclude,
    qubit_key,
)
from pdhqubit.experiments.calibration._shared._tuning import SWEEP_POWER, need_heterodyne
from pdhqubit.experiments.calibration._shared._two_states import (
    fit_sweep,
    frequency_plan,
    sweep_panels,
)
from pdhqubit.storage import StoredRun


class Settings(ExperimentSettings):
    points: Annotated[Points, Field(ge=8)] = 17
    power: Power = SWEEP_POWER
    shots: Shots = 250


def plan(setup: Setup[Settings]) -> Plan:
    need_heterodyne(setup.wiring, "carrier-frequency")
    config, (_, qubit) = setup.config, setup.config.qubit(setup.settings.qubit)
    middle = qubit.resonator_frequency + qubit.dispersive_shift / 2
    reach = abs(qubit.dispersive_shift) / 2 + max(
        1.5 * qubit.linewidth, 1 / config.readout.duration
    )
    frequencies = middle + np.linspace(-reach, reach, setup.settings.points)
    return frequency_plan(setup, frequencies, config.readout.duration, config_window(config))


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    fit, series = fit_sweep(run, setup, config_window(setup.config))
    middle = fit["middle"]
    return conclude(
        setup,
        {"carrier_frequency_hz": middle},
        {qubit_key(setup, "carrier_frequency"): middle},
        sweep_panels(caption("Carrier", middle, "MHz", MEGAHERTZ), series, (middle.value,)),
        fit.problem,
        "Run resonator, pi-pulse and dispersive-shift first, or raise the setting shots.",
    )


EXPERIMENT = Experiment(
    "carrier-frequency", Settings, plan, analyze, description=__doc__, calibrates=True
)
