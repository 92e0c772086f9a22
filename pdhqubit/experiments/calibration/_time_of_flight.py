"""When a pulse reaches the digitizer: a window as long as the pulse slides past it."""

from functools import partial
from typing import Annotated

import numpy as np

from pdhqubit.analysis import TOO_FEW, Analysis, Estimate, Fit, caption
from pdhqubit.config import Power, Unit
from pdhqubit.engine import Experiment, Plan, Point, Section, Setup
from pdhqubit.experiments.calibration._fits._lines import NO_PULSE, fit_arrival
from pdhqubit.experiments.calibration._shared._calibration import MICROSECONDS, MILLIVOLTS, conclude
from pdhqubit.experiments.calibration._shared._level import (
    GENTLE,
    QUICK_PERIOD,
    find_level,
    level_section,
    with_mirror,
)
from pdhqubit.experiments.calibration._shared._means import Sweep, mean_tones
from pdhqubit.experiments.calibration._shared._search import (
    Search,
    SearchSettings,
    as_round,
    in_rounds,
    repeated,
    search_plan,
)
from pdhqubit.experiments.calibration._shared._tuning import (
    clear_frequency,
    side_offset,
    step_request,
    whole_megahertz,
)
from pdhqubit.plots import Panel, Series
from pdhqubit.pulses import PulseSequence, Window
from pdhqubit.storage import Axis, Column, StoredRun

_PULSE = 600e-9
_STEP = _PULSE / 4
_POWER, _SHOTS = -36.0, 200  # unless they are given or found
_AIM = 3e-9


class Settings(SearchSettings):
    longest: Annotated[float, Unit("s", 1e-6, 50e-6)] = 4e-6
    power: Power | None = None


def plan(setup: Setup[Settings]) -> Plan:
    settings = setup.settings
    power = _POWER if settings.power is None else settings.power
    points = _points(setup, _delays(setup), clear_frequency(setup), power)
    axis = Axis("delay", "Delay of the window", "s", len(points))
    columns = tuple(Column(f"{name}_size", name.capitalize(), "V") for name in _names(setup))
    section = Section("delays", (axis,), columns, mean_tones)
    if not settings.search or setup.wiring.square_law:
        return Plan((section,), points)
    sections = in_rounds(section, points[0]), level_section(setup, settings.longest)
    return search_plan(sections, partial(_search, setup))


def _search(setup: Setup[Settings]) -> Search[None]:
    settings = setup.settings
    arrival = yield from find_level(setup, settings.power, settings.longest)
    if arrival is None:
        return
    power = settings.power
    if power is None:
        # Should the tone be on a resonance after all, so short a pulse only begins to fill it.
        power = arrival.level.power_for(2 * GENTLE, max(setup.qubit.linewidth, 1e6))

    def points(delays: np.ndarray) -> list[Point]:
        return as_round(0, _points(setup, delays, arrival.frequency, power))

    def fitted(run: StoredRun) -> Fit:
        return _fit(run, setup)[0]

    delays = _delays(setup)
    _, fit = yield from repeated(points(delays), fitted)
    if fit["arrival"].error > _AIM:
        flanks = delays[np.abs(delays - fit["arrival"].value) < _PULSE]
        yield from repeated(points(flanks), fitted, lambda fit: fit["arrival"].error / _AIM)


def _delays(setup: Setup[Settings]) -> np.ndarray:
    return np.arange(0, setup.settings.longest + _STEP, _STEP)


def _names(setup: Setup[Settings]) -> list[str]:
    return list(with_mirror(setup, 0.0, 0.0))


def _points(
    setup: Setup[Settings], delays: np.ndarray, frequency: float, power: float
) -> list[Point]:
    settings, generator = setup.settings, clear_frequency(setup)
    tones, record = [(frequency, power)], with_mirror(setup, generator, frequency)
    if setup.wiring.square_law:  # which sees only beats
        beat = side_offset(setup.wiring)
        tones, record = [*tones, (frequency + beat, power)], {"tone": beat}
    period = setup.config.readout.shot_period
    request = partial(
        step_request,
        setup,
        [PulseSequence().probe(_PULSE, tones, record=record)],
        generator,
        busy=settings.longest + _PULSE,
        repeats=settings.shots or _SHOTS,
        period=min(period, QUICK_PERIOD) if settings.search else period,
        intermediate_frequency=whole_megahertz(setup.wiring),
    )
    return [
        Point("delays", {"delay": delay}, request(window=Window(0.0, _PULSE, _PULSE, delay)))
        for delay in delays.tolist()
    ]


def _fit(run: StoredRun, setup: Setup[Settings]) -> tuple[Fit, Series]:
    sweep = Sweep.read(run, "delays")
    delay, sides = sweep.at("delay"), [sweep.means(name=name) for name in _names(setup)]
    seen = max(sides, key=lambda side: np.abs(side.mean).sum())
    # Passes are joined by their sizes, since the phase may have jumped between them.
    own = sweep["delay"] == delay[:, None]
    passes = own.sum(axis=1)
    size, sigma = own @ np.abs(seen.mean) / passes, np.sqrt(own @ seen.sigma**2) / passes
    if delay.size:
        # The flanks may have been taken more often, and then say all that there is.
        flanks = passes == passes.max()
        used = flanks if flanks.sum() >= 4 else np.ones_like(flanks)
        floor = 0.8 * float(np.median(seen.sigma))
        fit = fit_arrival(delay[used], size[used], sigma[used], _PULSE, floor)
    else:
        fit = Fit(problem=NO_PULSE) if run.status == "finished" else TOO_FEW
    return fit, Series(delay, size, sigma, None if fit.problem else fit.curve)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    fit, series = _fit(run, setup)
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
        (series,),
        (arrival.value,),
    )
    untied = (
        "The time of flight has changed, so the config's precompensation no longer holds. "
        "Measure it again at each of its modulation frequencies."
    )
    return conclude(
        setup,
        {"time_of_flight_s": arrival},
        {"readout.time_of_flight": old if kept else arrival},
        [panel] if series.x.size else [],
        fit.problem,
        "Look at the lines with `pdhqubit check`, or raise the setting longest, power or shots.",
        [untied] if tied and not kept and not fit.problem else [],
    )


EXPERIMENT = Experiment(
    "time-of-flight", Settings, plan, analyze, description=__doc__, calibrates=True
)
