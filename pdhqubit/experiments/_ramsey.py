"""Ramsey fringes: the qubit's detuning, with its sign, and its coherence time T2*."""

import math
from dataclasses import replace
from typing import Annotated

import numpy as np

from pdhqubit.analysis import Analysis, Estimate, caption, decay_time, fit_fringes
from pdhqubit.config import Unit
from pdhqubit.engine import Experiment, Plan, Setup, read_populations, sweep_plan
from pdhqubit.experiments._shared._populations import TimeSettings, conclusion, delays
from pdhqubit.plots import Series
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import StoredRun

_FRINGES = 6  # in the longest delay, if the qubit is where the config has it
_PHASES = (0.0, math.pi / 2)  # of the second pulse; one alone would leave the sign open


class Settings(TimeSettings):
    fringe_frequency: Annotated[float, Unit("Hz", -50e6, 50e6)] | None = None


def _sweep(setup: Setup[Settings]) -> tuple[float, float]:
    """The longest delay, and how fast the second pulse's phase advances with it."""
    settings, qubit = setup.settings, setup.qubit
    longest = settings.longest or (3 * qubit.t2 if qubit.t2 else qubit.t1)
    given = settings.fringe_frequency
    return longest, _FRINGES / longest if given is None else given


def plan(setup: Setup[Settings]) -> Plan:
    longest, fringe = _sweep(setup)

    def ramsey(phase: float, delay: float) -> PulseSequence:
        return PulseSequence().x90().wait(delay).x90(phase + 2 * np.pi * fringe * delay).measure()

    over = {"phase": _PHASES, "delay": delays(longest, setup.settings.points)}
    return sweep_plan(setup, ramsey, over)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    found, qubit, (_, fringe) = read_populations(run), setup.qubit, _sweep(setup)
    delay, phase, y, error = (
        found[k].values for k in ("delay", "phase", "population", "population_err")
    )
    reach = 1.5 / qubit.pi_duration  # further off, the pulses hardly turn the qubit
    fit = fit_fringes(delay, phase, y, error, (fringe - reach, fringe + reach))
    fit = fit.unless(np.sum(np.isfinite(y) & (phase > 0)) < 8, "the second phase is missing")
    detuning = Estimate(fringe - fit["frequency"].value, fit["frequency"].error)
    frequency, t2 = Estimate(qubit.frequency + detuning.value, detuning.error), decay_time(fit)

    def series(at: float) -> Series:
        model, own = None if fit.problem else fit.curve, phase == at
        curve = model and (lambda time: model(np.array([time, np.full(time.size, at)])))
        return Series(
            delay[own], y[own], error[own], curve, f"Second pulse + {math.degrees(at):g}°"
        )

    title = f"{caption('Detuning', detuning, 'kHz', 1e3)}, {caption('$T_2^*$', t2, 'µs', 1e-6)}"
    analysis = conclusion(
        found,
        fit,
        {"detuning_hz": detuning, "qubit_frequency_hz": frequency, "t2_s": t2},
        (title, "Delay", tuple(map(series, np.unique(phase)))),
        "Run tune-up first, shorten the setting longest, or raise shots.",
    )
    return replace(analysis, results=analysis.results | _changes(setup, frequency, t2))


def _changes(
    setup: Setup[Settings], frequency: tuple[float, float], t2: tuple[float, float]
) -> dict[str, dict[str, float]]:
    found = {"frequency": (round(frequency[0], 0), frequency[1]), "t2": (round(t2[0], 9), t2[1])}
    known = {f"qubits.{setup.qubit_name}.{k}": v for k, v in found.items() if np.isfinite(v[0])}
    return {
        "config": {key: float(value) for key, (value, _) in known.items()},
        "config_err": {key: error for key, (_, error) in known.items()},
    }


EXPERIMENT = Experiment("ramsey", Settings, plan, analyze, description=__doc__, calibrates=True)
