"""Hahn echo: the coherence time T2, with slow changes of the qubit's frequency cancelled."""

import math

from pdhqubit.analysis import Analysis, caption, decay_time, fit_relaxation
from pdhqubit.engine import Experiment, Plan, Setup, read_populations, sweep_plan
from pdhqubit.experiments._shared._populations import TimeSettings, conclusion, delays
from pdhqubit.plots import Series
from pdhqubit.pulses import PulseSequence
from pdhqubit.storage import StoredRun


def echo(delay: float) -> PulseSequence:
    return PulseSequence().x90().wait(delay / 2).x180().wait(delay / 2).x90(math.pi).measure()


def plan(setup: Setup[TimeSettings]) -> Plan:
    longest = setup.settings.longest or 3 * setup.qubit.t1  # T2 may be up to twice T1
    return sweep_plan(setup, echo, {"delay": delays(longest, setup.settings.points)})


def analyze(run: StoredRun, _: Setup[TimeSettings]) -> Analysis:
    found = read_populations(run)
    delay, y, error = (found[name].values for name in ("delay", "population", "population_err"))
    fit = fit_relaxation(delay, y, error)
    t2, series = decay_time(fit), Series(delay, y, error, None if fit.problem else fit.curve)
    return conclusion(
        found,
        fit,
        {"t2_s": t2},
        (caption("Echo $T_2$", t2, "µs", 1e-6), "Both waits together", (series,)),
        "Run tune-up first, change the setting longest, or raise shots.",
    )


EXPERIMENT = Experiment("echo", TimeSettings, plan, analyze, description=__doc__)
