"""The carrier, midway between the two resonances, and powers that are safe there.

There the states differ in phase alone, and neither fills the resonator as a resonant tone would.
"""

import math
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from pdhqubit.analysis import Analysis, Fit, caption
from pdhqubit.config import Points
from pdhqubit.engine import Experiment, Plan, Setup
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments.calibration._shared._calibration import (
    MEGAHERTZ,
    conclude,
    qubit_key,
    too_strong,
)
from pdhqubit.experiments.calibration._shared._search import as_round, repeated, search_plan
from pdhqubit.experiments.calibration._shared._tuning import decibels, strongest_readout, window
from pdhqubit.experiments.calibration._shared._two_states import (
    FREQUENCY,
    StatesSettings,
    about_both,
    fit_sweep,
    frequency_points,
    late_window,
    shots_of,
    states_sections,
    sweep_panels,
)
from pdhqubit.pulses import Window
from pdhqubit.storage import StoredRun

_SHOTS = 250  # without a search


class Settings(StatesSettings):
    points: Annotated[Points, Field(ge=8)] = 17


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "carrier-frequency")
    settings, qubit, span = setup.settings, setup.qubit, _window(setup)
    shift, duration = qubit.dispersive_shift, setup.config.readout.duration
    if settings.search:
        frequencies, duration = about_both(setup, shift, settings.points), span.record_end
    else:
        reach = abs(shift) / 2 + max(1.5 * qubit.linewidth, 1 / duration)
        offsets = np.linspace(-reach, reach, settings.points)
        frequencies = qubit.resonator_frequency + shift / 2 + offsets
    points = frequency_points(setup, frequencies, duration, span, shots_of(setup, _SHOTS))
    sections = states_sections(setup, FREQUENCY, points)
    if not settings.search:
        return Plan(sections, points)

    def fitted(run: StoredRun) -> Fit:
        return fit_sweep(run, setup, span, 0.5)[0]

    return search_plan(sections, lambda: repeated(as_round(0, points), fitted))


def _window(setup: Setup[Settings]) -> Window:
    """Without a search, the readout's own, as far as it lies in the pulse."""
    if setup.settings.search:
        return late_window(setup)
    readout = setup.config.readout
    length = min(readout.window_length, readout.duration - readout.window_start)
    return window(setup, readout.window_start, length)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    fit, series = fit_sweep(run, setup, _window(setup), 0.5)
    middle = fit["place"]
    changes: dict[str, Any] = {qubit_key(setup, "carrier_frequency"): middle}
    if (power := _safe_power(setup)) is not None:
        changes[qubit_key(setup, "carrier_power")] = power
        changes[qubit_key(setup, "sideband_power")] = power
    return conclude(
        setup,
        {"carrier_frequency_hz": middle},
        changes,
        sweep_panels(caption("Carrier", middle, "MHz", MEGAHERTZ), series, (middle.value,)),
        fit.problem,
        "Run resonator, pi-pulse and dispersive-shift first, or raise the setting shots.",
        too_strong(setup, "power"),
    )


def _safe_power(setup: Setup[Settings]) -> float | None:
    """Midway, a pulse of any length then peaks at as many photons as `probe_power` settles at."""
    qubit, test = setup.qubit, setup.config.readout.test_power
    if qubit.probe_power is None:
        return None
    pole = complex(-1, qubit.dispersive_shift / qubit.linewidth)
    field = np.abs(np.expm1(pole * np.geomspace(1e-3, 10, 500)) / pole).max()
    three_tones = strongest_readout(setup) - decibels(3) - 1
    limits = [three_tones] if test is None else [three_tones, test + 5]
    return math.floor(10 * min(qubit.probe_power - decibels(field), *limits)) / 10


EXPERIMENT = Experiment(
    "carrier-frequency", Settings, plan, analyze, description=__doc__, calibrates=True
)
