"""Finds the corrections that null a mixer's spur, from its size on a 3 x 3 grid of trials."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pdhqubit.analysis import Fit
from pdhqubit.config import Config, Power, Qubit, Shots
from pdhqubit.engine import ExperimentSettings, Setup
from pdhqubit.experiments.calibration._shared._calibration import MILLIVOLTS
from pdhqubit.experiments.calibration._shared._tuning import (
    clear_frequency,
    step_request,
    whole_megahertz,
    window,
)
from pdhqubit.plots import Panel, Series
from pdhqubit.pulses import PulseSequence, Request

TRIALS = (-1, 0, 1)
_PULSE = 10e-6
_MARGIN = 0.5e-6  # between the pulse's edges and the window


class NullingSettings(ExperimentSettings):
    power: Power = -30.0
    shots: Shots = 300

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> Mapping[str, Any]:
        return {} if config.readout.test_power is None else {"power": config.readout.test_power}


def trial_request(
    setup: Setup, offset: float, recorded: Sequence[tuple[str, float]], **corrections: float
) -> Request:
    """A long tone far from the resonators. Frequencies count from the generator's."""
    generator = clear_frequency(setup)
    tones = [(generator + offset, setup.settings.power)]
    record = {name: generator + at for name, at in recorded}
    return step_request(
        setup,
        [PulseSequence().probe(_PULSE, tones, record=record)],
        generator,
        window=window(setup, _MARGIN, _PULSE - 2 * _MARGIN),
        intermediate_frequency=whole_megahertz(setup.wiring),
        mixers=setup.config.mixers.model_copy(update=corrections),
    )


def null_panel(
    title: str, spur: str, fit: Fit, trial: np.ndarray, size: np.ndarray, sigma: np.ndarray
) -> Panel:
    """Trials are shares of the tone, or of full scale. A good null makes one straight line."""
    y_axis = f"{spur} (mV)", MILLIVOLTS
    if fit.problem:
        return Panel(title, ("Trial", 1), y_axis, (Series(np.arange(size.size), size, sigma),))
    distance = np.abs(trial - complex(fit["x"].value, fit["y"].value))
    series = Series(distance, size, sigma, lambda at: fit["slope"].value * at)
    return Panel(title, ("Trial's distance from the null (%)", 0.01), y_axis, (series,), (0.0,))
