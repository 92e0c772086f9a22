"""The part of the readout pulse to integrate, from how g and e part in slices of it."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from pdhqubit.analysis import Analysis, Fit
from pdhqubit.config import Config, Power, Qubit
from pdhqubit.engine import Experiment, Plan, Setup
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments.calibration._fits._lines import best_window
from pdhqubit.experiments.calibration._shared._calibration import MICROSECONDS, MILLIVOLTS, conclude
from pdhqubit.experiments.calibration._shared._search import (
    SearchSettings,
    as_round,
    repeated,
    search_plan,
)
from pdhqubit.experiments.calibration._shared._two_states import (
    read_states,
    shots_of,
    states_points,
    states_request,
    states_sections,
)
from pdhqubit.plots import Panel, Series
from pdhqubit.pulses import Window
from pdhqubit.storage import Axis, StoredRun

_SLICE = 100e-9
_SHORTEST = 200e-9  # one cycle of the paper's lowest modulation frequency
_SHOTS = 400  # without a search
_LABEL = "Time after the pulse's arrival"
_MOMENT = Axis("moment", _LABEL, "s", None)


class Settings(SearchSettings):
    power: Power = -45.0

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> Mapping[str, Any]:
        found = {} if qubit.carrier_power is None else {"power": qubit.carrier_power}
        return {**super().defaults_from(config, qubit), **found}


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "integration-window")
    readout, carrier = setup.config.readout, setup.qubit.carrier
    requests = {
        (start + end) / 2: states_request(
            setup,
            carrier,
            carrier,
            readout.duration,
            Window(start, end - start, readout.duration, readout.time_of_flight),
            shots_of(setup, _SHOTS),
        )
        for start, end in itertools.pairwise(_edges(setup).tolist())
    }
    points = states_points(setup, _MOMENT, requests)
    sections = states_sections(setup, _MOMENT, points)
    if not setup.settings.search:
        return Plan(sections, points)
    return search_plan(sections, lambda: repeated(as_round(0, points), lambda r: _fit(r, setup)[0]))


def _edges(setup: Setup[Settings]) -> np.ndarray:
    duration = setup.config.readout.duration
    return np.linspace(0, duration, min(max(round(duration / _SLICE), 4), 20) + 1)


def _fit(run: StoredRun, setup: Setup[Settings]) -> tuple[Fit, Series]:
    moment, states = read_states(run, _MOMENT)
    difference, sigma = states.mean[:, 1] - states.mean[:, 0], np.hypot(*states.sigma.T)
    fit = best_window(_edges(setup), difference, sigma, _SHORTEST)
    return fit, Series(moment, np.abs(difference), sigma)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    (fit, series), readout = _fit(run, setup), setup.config.readout
    start, length = fit["start"], fit["length"]
    end = start.value + length.value
    title = "not found" if fit.problem else f"{start.value * 1e6:.3g} to {end * 1e6:.3g} µs"
    panel = Panel(
        f"Integration window: {title}",
        (f"{_LABEL} (µs)", MICROSECONDS),
        ("Distance of e from g (mV)", MILLIVOLTS),
        (series,),
        (start.value, end),
    )
    changes: dict[str, Any] = {
        # The slices' own edges: rounded to their errors, the window could pass the pulse's end.
        "readout.window_start": round(start.value, 13),
        "readout.window_length": round(length.value, 13),
        "readout.duration": readout.duration,  # which may have come from --set
    }
    remarks = []
    if readout.edge or readout.weights != "flat":  # the window holds for the pulse that was played
        changes |= {"readout.edge": 0.0, "readout.weights": "flat"}
        remarks.append(
            "This window is for square edges and flat weights, which replace the config's. "
            "Square edges give more photons at the peak: run optimise-readout again."
        )
    return conclude(
        setup,
        {"window_start_s": start, "window_length_s": length},
        changes,
        [panel] if series.x.size else [],
        fit.problem,
        "Run pi-pulse and carrier-frequency first, or raise the setting power or shots.",
        [] if fit.problem else remarks,
    )


EXPERIMENT = Experiment(
    "integration-window", Settings, plan, analyze, description=__doc__, calibrates=True
)
