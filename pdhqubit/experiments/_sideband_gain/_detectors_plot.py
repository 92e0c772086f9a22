"""Heterodyne, synthetic PDH and full PDH compared, from two runs of sideband-gain."""

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis
from pdhqubit.experiments._sideband_gain._analysis import Gain
from pdhqubit.experiments._sideband_gain._plot import POWER_LABEL, draw_against_power
from pdhqubit.plots import MODEL_COLOUR, new_figure


def compare_detectors(heterodyne: Analysis, square_law: Analysis) -> Figure:
    """Signal-to-noise against sideband power.

    The quantum limit is drawn if the heterodyne run was given its `quantum_efficiency`, and both
    runs had the same carrier and window.
    """
    for analysis, wanted in ((heterodyne, False), (square_law, True)):
        if not isinstance(analysis.details, Gain) or analysis.details.square_law != wanted:
            raise InputError(
                "the comparison takes two runs of sideband-gain. Give one from a heterodyne "
                "station, then one from a square-law station."
            )
    figure = new_figure(6.8, 4.6)
    ax = figure.subplots()
    alike = heterodyne.details.conditions == square_law.details.conditions
    limit = heterodyne.results.get("quantum_limit_snr")
    if limit is not None and alike:
        ax.axhline(limit, color=MODEL_COLOUR, linestyle="--", linewidth=1, label="Quantum limit")
    for analysis, method, style in (
        (square_law, "pdh", "full"),
        (heterodyne, "heterodyne", "heterodyne"),
        (heterodyne, "pdh", "pdh"),
    ):
        draw_against_power(ax, analysis.results["single_shot"], "snr", method, style)
    ax.set(xlabel=POWER_LABEL, ylabel="Single-shot signal-to-noise ratio", yscale="log")
    ax.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    carrier = f"Carrier at {heterodyne.details.conditions.carrier_power:g} dBm".replace("-", "−")
    title = carrier if alike else "The runs differ in carrier or window"
    ax.legend(title=title, frameon=False, loc="lower right", alignment="left")
    ax.set_title("Full PDH is a projection: no such cryogenic detector exists yet", size="medium")
    return figure
