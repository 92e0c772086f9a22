"""When a pulse reaches the digitizer: a window as long as the pulse slides past it."""

from typing import Annotated

import numpy as np

from pdhqubit.analysis import Analysis, Estimate
from pdhqubit.config import Power, Shots, Unit
from pdhqubit.engine import Experiment, ExperimentSettings, Plan, Point, Section, Setup
from pdhqubit.experiments._shared._pulses import Probe, readout_shot
from pdhqubit.experiments.calibration._fits._lines import fit_arrival
from pdhqubit.experiments.calibration._shared._calibration import (
    MICROSECONDS,
    MILLIVOLTS,
    caption,
    conclude,
)
from pdhqubit.experiments.calibration._shared._tuning import (
    clear_frequency,
    mean_tones,
    read_means,
    side_offset,
    step_request,
    whole_megahertz,
)
from pdhqubit.plots import Panel, Series
from pdhqubit.pulses import Tone, Window
from pdhqubit.storage import Axis, Column, StoredRun

_PULSE = 600e-9
_STEP = _PULSE / 4


class Settings(ExperimentSettings):
    longest: Annotated[float, Unit("s", 1e-6, 50e-6)] = 4e-6
    power: Power = -36.0
    shots: Shots = 200


def plan(setup: Setup[Settings]) -> Plan:
    generator, longest = clear_frequency(setup), setup.settings.longest
    probe = _probe(setup, generator)
    delays = np.arange(0, longest + _STEP, _STEP)
    points = [
        Point(
            "delays",
            {"delay": delay},
            step_request(
                setup,
                [readout_shot([probe], _PULSE)],
                generator,
                busy=longest + _PULSE,
                window=Window(0.0, _PULSE, _PULSE, delay),
                intermediate_frequency=whole_megahertz(setup.wiring),
            ),
        )
        for delay in delays.tolist()
    ]
    axis = Axis("delay", "Delay of the window", "s", len(points))
    columns = tuple(Column(f"{name}_size", name.capitalize(), "V") for name, _ in probe.recorded)
    return Plan((Section("delays", (axis,), columns, mean_tones),), points)


def _probe(setup: Setup[Settings], generator: float) -> Probe:
    wiring, tone = setup.wiring, Tone(generator, setup.settings.power)
    if wiring.square_law:  # which sees only beats
        beat = side_offset(wiring)
        return Probe((tone, Tone(generator + beat, tone.power)), (("tone", beat),))
    # With I and Q swapped, the tone shows on the other side of the LO.
    mirror = [("mirror", generator - 2 * whole_megahertz(wiring))] if wiring.paired else []
    return Probe((tone,), (("tone", generator), *mirror))


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    delay = run.summary()["delay"].values
    sides = [read_means(run, "delays", name) for name, _ in _probe(setup, 0.0).recorded]
    seen = max(sides, key=lambda side: np.abs(side.mean).sum())
    size = np.abs(seen.mean)
    fit = fit_arrival(delay, size, seen.sigma, _PULSE)
    # A record's first sample comes up to one sample early, so on average its window is one early.
    sample = 1 / setup.wiring.sample_rate
    error = np.hypot(fit["arrival"].error, sample / np.sqrt(12))
    arrival = Estimate(np.maximum(fit["arrival"].value - sample, 0.0), error)
    # The sidebands' phases follow the time of flight, so a precompensation holds for one value.
    old, tied = setup.config.readout.time_of_flight, bool(setup.config.precompensation)
    kept = tied and abs(arrival.value - old) < 3 * error
    panel = Panel(
        caption("Time of flight", arrival, "ns", 1e-9),
        ("Delay of the window (µs)", MICROSECONDS),
        ("Amplitude (mV)", MILLIVOLTS),
        (Series(delay, size, seen.sigma, None if fit.problem else fit.curve),),
        (arrival.value,),
    )
    analysis = conclude(
        setup,
        {"time_of_flight_s": arrival},
        {"readout.time_of_flight": old if kept else arrival},
        [panel],
        fit.problem,
        "Look at the lines with `pdhqubit check`, or raise the setting longest, power or shots.",
    )
    if tied and not kept and not fit.problem:
        analysis.warnings.append(
            "The time of flight has changed, so the config's precompensation no longer holds. "
            "Measure it again at each of its modulation frequencies."
        )
    return analysis


EXPERIMENT = Experiment(
    "time-of-flight", Settings, plan, analyze, description=__doc__, calibrates=True
)
