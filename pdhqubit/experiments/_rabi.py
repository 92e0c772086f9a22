"""Rabi oscillations against the length of a flat drive: their frequency, and their decay."""

from typing import Annotated

import numpy as np

from pdhqubit.analysis import Analysis, Estimate, caption, fit_fringes
from pdhqubit.config import Power, Unit
from pdhqubit.engine import Experiment, Plan, Setup, read_populations, sweep_plan
from pdhqubit.experiments._shared._populations import TimeSettings, conclusion, delays
from pdhqubit.plots import Series
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import StoredRun

_WEAKER = 6.0  # dB below the pi pulse's peak, by default
_CYCLES = 5  # in the longest pulse, by default
_FASTEST = 12  # times the expected frequency, to which the fit searches


class Settings(TimeSettings):
    power: Power | None = None
    detuning: Annotated[float, Unit("Hz", -300e6, 300e6)] = 0.0  # of the drive, above the qubit


def _drive(setup: Setup[Settings]) -> tuple[float, float]:
    """Its power, and the Rabi frequency that the config leads one to expect."""
    settings, qubit = setup.settings, setup.qubit
    power = qubit.pi_power - _WEAKER if settings.power is None else settings.power
    # A sin² pulse turns the qubit by pi when its peak Rabi frequency is one over its length.
    resonant = 10 ** ((power - qubit.pi_power) / 20) / qubit.pi_duration
    return power, float(np.hypot(resonant, settings.detuning))


def plan(setup: Setup[Settings]) -> Plan:
    settings, (power, expected) = setup.settings, _drive(setup)

    def rabi(duration: float) -> PulseSequence:
        return PulseSequence().drive(duration, power, settings.detuning).measure()

    durations = delays(settings.longest or _CYCLES / expected, settings.points)
    return sweep_plan(setup, rabi, {"duration": durations})


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    found = read_populations(run)
    time, y, error = (found[name].values for name in ("duration", "population", "population_err"))
    longest = time.max(initial=1e-9)
    fit = fit_fringes(
        time, 0 * time, y, error, (0.5 / longest, max(_FASTEST * _drive(setup)[1], 5 / longest))
    )
    fit = fit.unless(abs(fit["frequency"].value) * longest < 0.7, "there is under one cycle")
    frequency = Estimate(abs(fit["frequency"].value), fit["frequency"].error)
    model = None if fit.problem else fit.curve
    series = Series(time, y, error, model and (lambda at: model(np.array([at, 0 * at]))))
    return conclusion(
        found,
        fit,
        {"rabi_frequency_hz": frequency, "decay_rate_per_s": fit["rate"]},
        (caption("Rabi frequency", frequency, "MHz", 1e6), "Length of the drive", (series,)),
        "Run tune-up first, change the setting power or longest, or raise shots.",
    )


EXPERIMENT = Experiment("rabi", Settings, plan, analyze, description=__doc__)
