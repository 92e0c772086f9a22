"""The part of the readout pulse to integrate, from how g and e part in slices of it."""

import itertools

import numpy as np

from pdhqubit.analysis import Analysis
from pdhqubit.config import Power, Shots
from pdhqubit.engine import Experiment, ExperimentSettings, Plan, Setup
from pdhqubit.experiments.calibration._fits._lines import best_window
from pdhqubit.experiments.calibration._shared._calibration import (
    MICROSECONDS,
    MILLIVOLTS,
    conclude,
)
from pdhqubit.experiments.calibration._shared._tuning import need_heterodyne
from pdhqubit.experiments.calibration._shared._two_states import (
    read_states,
    states_plan,
    states_request,
)
from pdhqubit.plots import Panel, Series
from pdhqubit.pulses import Window
from pdhqubit.storage import Axis, StoredRun

_SLICE = 100e-9
_SHORTEST = 200e-9  # one cycle of the paper's lowest modulation frequency
_LABEL = "Time after the pulse's arrival"


class Settings(ExperimentSettings):
    power: Power = -45.0
    shots: Shots = 400


def plan(setup: Setup[Settings]) -> Plan:
    need_heterodyne(setup.wiring, "integration-window")
    readout, carrier = setup.config.readout, setup.config.qubit(setup.settings.qubit)[1].carrier
    requests = {
        (start + end) / 2: states_request(
            setup,
            carrier,
            carrier,
            readout.duration,
            Window(start, end - start, readout.duration, readout.time_of_flight),
        )
        for start, end in itertools.pairwise(_edges(setup).tolist())
    }
    return states_plan(setup, Axis("moment", _LABEL, "s", len(requests)), requests)


def _edges(setup: Setup[Settings]) -> np.ndarray:
    duration = setup.config.readout.duration
    return np.linspace(0, duration, min(max(round(duration / _SLICE), 4), 20) + 1)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    means, errors = read_states(run)
    difference, sigma = means[:, 1] - means[:, 0], np.hypot(*errors.T)
    fit = best_window(_edges(setup), difference, sigma, _SHORTEST)
    start, length = fit["start"], fit["length"]
    end = start.value + length.value
    title = "not found" if fit.problem else f"{start.value * 1e6:.3g} to {end * 1e6:.3g} µs"
    panel = Panel(
        f"Integration window: {title}",
        (f"{_LABEL} (µs)", MICROSECONDS),
        ("Distance of e from g (mV)", MILLIVOLTS),
        (Series(run.summary()["moment"].values, np.abs(difference), sigma),),
        (start.value, end),
    )
    return conclude(
        setup,
        {"window_start_s": start, "window_length_s": length},
        {
            # The slices' own edges: rounded to their errors, the window could pass the pulse's end.
            "readout.window_start": round(start.value, 13),
            "readout.window_length": round(length.value, 13),
            "readout.duration": setup.config.readout.duration,  # which may have come from --set
        },
        [panel] if difference.size else [],
        fit.problem,
        "Run pi-pulse and carrier-frequency first, or raise the setting power or shots.",
    )


EXPERIMENT = Experiment(
    "integration-window", Settings, plan, analyze, description=__doc__, calibrates=True
)
