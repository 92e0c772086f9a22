"""Sweep the carrier across the resonator, and fit the PDH error signal."""

from typing import TYPE_CHECKING

from pdhqubit.analysis import Analysis
from pdhqubit.engine import Experiment, Plan, Point, Section, Setup
from pdhqubit.experiments._shared._settled import settled_window
from pdhqubit.experiments._shared._sweep import (
    CarrierSweepSettings,
    carrier_axis,
    carrier_grid,
    stored_sweep,
    summarize_sweep,
    sweep_columns,
    sweep_request,
)
from pdhqubit.storage import StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plan(setup: Setup[CarrierSweepSettings]) -> Plan:
    settings = setup.settings
    carriers = carrier_grid(setup.qubit, settings.modulation_frequency, settings.points)
    points = [
        Point("sweep", {"frequency": carrier}, sweep_request(setup, settings, carrier))
        for carrier in carriers
    ]
    axes = (carrier_axis(carriers),)
    return Plan((Section("sweep", axes, sweep_columns(setup), summarize_sweep),), points)


def analyze(run: StoredRun, setup: Setup[CarrierSweepSettings]) -> Analysis:
    from pdhqubit.experiments._error_signal._analysis import analyze_error_signal
    from pdhqubit.experiments._error_signal._model import SweepModel

    settings, qubit = setup.settings, setup.qubit
    window = settled_window(setup, settings.window_length)
    model = SweepModel(
        qubit.resonator_frequency,
        qubit.linewidth,
        qubit.dispersive_shift,
        settings.modulation_frequency,
        (window.start - setup.config.readout.edge / 2, window.length),  # from half way up the edge
    )
    return analyze_error_signal(stored_sweep(run, "sweep"), model)


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._error_signal._plot import plot_error_signal

    return plot_error_signal(analysis)


EXPERIMENT = Experiment(
    "error-signal", CarrierSweepSettings, plan, analyze, plot, description=__doc__
)
