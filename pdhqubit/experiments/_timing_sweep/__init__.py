"""The carrier sweep, clean and with a random delay on the AWG and the digitizer at each point."""

import math
from functools import partial
from typing import TYPE_CHECKING, Annotated

import numpy as np

from pdhqubit.analysis import Analysis
from pdhqubit.config import Modulation, Unit
from pdhqubit.engine import Experiment, Plan, Point, Section, Setup
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments._shared._sweep import (
    CarrierSweepSettings,
    SweepPoints,
    carrier_axis,
    carrier_grid,
    stored_sweep,
    summarize_sweep,
    sweep_columns,
    sweep_request,
)
from pdhqubit.experiments._timing_sweep._analysis import analyze_timing
from pdhqubit.storage import Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DELAYS = (Column("awg_delay", "AWG delay", "s"), Column("digitizer_delay", "Digitizer delay", "s"))


class Settings(CarrierSweepSettings):
    modulation_frequency: Modulation = 30e6
    points: SweepPoints = 201
    # A later pulse has had less time to settle, so this one has the tighter limit.
    awg_delay_max: Annotated[float, Unit("s", 0, 250e-9)] = 32e-9
    digitizer_delay_max: Annotated[float, Unit("s", 0, 10e-6)] = 224e-9


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "timing-sweep")
    settings, random = setup.settings, setup.random()

    def draw(longest: float, rate: float) -> list[float]:
        # Whole samples, so that what is stored is what the instrument does.
        most = math.floor(longest * rate + 1e-6)
        return (random.integers(0, most, settings.points, endpoint=True) / rate).tolist()

    carriers = carrier_grid(setup.qubit, settings.modulation_frequency, settings.points)
    points = []
    for carrier, awg, digitizer in zip(
        carriers,
        draw(settings.awg_delay_max, setup.wiring.capabilities.awg_rate),
        draw(settings.digitizer_delay_max, setup.wiring.sample_rate),
        strict=True,
    ):
        request = partial(
            sweep_request, setup, settings, carrier, room=settings.digitizer_delay_max
        )
        at, delays = {"frequency": carrier}, {"awg_delay": awg, "digitizer_delay": digitizer}
        # Back to back, so that slow drift is not taken for distortion.
        points.append(Point("delayed", at, request(**delays), delays))
        points.append(Point("clean", at, request()))
    axes, columns = (carrier_axis(carriers),), sweep_columns(setup)
    sections = (
        Section("delayed", axes, columns + _DELAYS, summarize_sweep),
        Section("clean", axes, columns, summarize_sweep),
    )
    return Plan(sections, points)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    notes = run.summary("delayed")
    lateness = notes["digitizer_delay"].values - notes["awg_delay"].values
    differential = 2 * np.pi * setup.settings.modulation_frequency * lateness
    clean, delayed = stored_sweep(run, "clean"), stored_sweep(run, "delayed")
    return analyze_timing(clean, delayed, differential, setup.qubit.resonator_frequency)


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._timing_sweep._plot import plot_timing

    return plot_timing(analysis)


EXPERIMENT = Experiment("timing-sweep", Settings, plan, analyze, plot, description=__doc__)
