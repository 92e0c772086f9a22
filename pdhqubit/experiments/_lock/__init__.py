"""A Pound lock: the carrier follows a resonator, whose frequency and its noise are recorded."""

from typing import TYPE_CHECKING

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis
from pdhqubit.config import with_unit
from pdhqubit.engine import Experiment, Plan, Section, Setup
from pdhqubit.experiments._lock._analysis import analyze
from pdhqubit.experiments._lock._line_shape import LineShape
from pdhqubit.experiments._lock._loop import Servo
from pdhqubit.experiments._lock._points import Pulses, Settings, read_block, read_scan_point
from pdhqubit.experiments._shared._pdh import pdh_unit
from pdhqubit.storage import Axis, Column

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_READINGS = (
    Column("frequency", "Resonance frequency", "Hz"),
    Column("frequency_err", "Its standard error, from the scatter of the shots", "Hz"),
    Column("error", "Carrier less the lock point", "Hz"),
    Column("locked", "Locked (1) or lost (0)"),
    Column("contrast", "Signal on the flanks, over what the search found"),
    Column("carrier_frequency", "Carrier frequency", "Hz"),
    Column("generator", "Generator frequency", "Hz"),
    Column("linewidth", "Linewidth that the search found", "Hz"),
    Column("linewidth_err", "Its standard error", "Hz"),
    Column("slope", "Slope of the PDH signal, for a hertz"),
    Column("slope_err", "Its standard error"),
    Column("carrier_phase", "Carrier's own phase", "rad"),
    Column("phase_slope", "Slope of that phase", "rad/Hz"),
)


def plan(setup: Setup[Settings]) -> Plan:
    _check(setup)
    pulses, qubit = Pulses(setup), setup.qubit
    line = LineShape(
        qubit.resonator_frequency, qubit.linewidth, np.zeros(3, complex), pulses.window
    )
    block = pulses.block(line, line.centre, pulses.generator_for(line.centre), 0.0)
    tracked = Axis("tracked", "Time since the first lock, pauses left out", "s", None)
    search = Section(
        "search",
        (Axis("carrier_frequency", "Carrier frequency", "Hz", None),),
        (
            Column("pdh", "PDH signal", pdh_unit(setup), True),
            Column("pdh_err", "Its standard error in each quadrature"),
            Column("scan", "Index of this scan's first point"),
        ),
        read_scan_point,
    )
    return Plan(
        (Section("lock", (tracked,), _READINGS, read_block, like=block.request), search),
        [pulses.scan_point(line.centre, 0)],  # so that bad settings are refused before the run
        stages=lambda run: Servo(setup, run).stages(),
        open_ended=True,
        expected={"lock": round(setup.settings.duration / pulses.interval), "search": 80},
    )


def _check(setup: Setup[Settings]) -> None:
    settings, linewidth = setup.settings, setup.qubit.linewidth
    if abs(settings.offset) > linewidth / 4:
        raise InputError(
            f"offset: the error signal flattens beyond a quarter of the linewidth. Keep the offset "
            f"within {with_unit(linewidth / 4, 'Hz', 3)}."
        )
    if settings.modulation_frequency < 3 * linewidth:
        raise InputError(
            "modulation_frequency: the sidebands must lie outside the resonance. Give at least "
            f"{with_unit(3 * linewidth, 'Hz', 3)}."
        )


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._lock._plot import plot_lock

    return plot_lock(analysis)


EXPERIMENT = Experiment("lock", Settings, plan, analyze, plot, description=__doc__)
