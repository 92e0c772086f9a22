"""A clean sweep beside one with timing errors."""

from matplotlib.figure import Figure

from pdhqubit.analysis import Analysis
from pdhqubit.experiments._shared._sweep_plots import label_sweeps, pdh_scale, sweep_curves
from pdhqubit.experiments._timing_sweep._analysis import TimingSweeps
from pdhqubit.plots import SERIES_COLOURS, new_figure


def plot_timing(analysis: Analysis) -> Figure:
    sweeps: TimingSweeps = analysis.details
    scale, unit = pdh_scale(sweeps.clean["pdh"].values, square_law=False)
    detuning = (sweeps.clean["frequency"].values - sweeps.centre) / 1e6
    clean, delayed = sweep_curves(sweeps.clean, scale), sweep_curves(sweeps.delayed, scale)
    figure = new_figure(9.5, 7)
    axes = figure.subplots(3, 2, sharex=True, sharey="row")
    for (left, right), before, after, colour in zip(
        axes, clean, delayed, SERIES_COLOURS, strict=False
    ):
        left.plot(detuning, before, "o-", markersize=2.4, linewidth=0.6, color=colour)
        right.plot(detuning, before, linewidth=1, color="0.6", label="Clean")
        right.plot(detuning, after, "o", markersize=2.4, color=colour)
    axes[0, 0].set_title("Clean", fontsize="medium")
    axes[0, 1].set_title("With timing errors", fontsize="medium")
    axes[0, 1].legend(frameon=False, loc="upper right")
    results = analysis.results
    if results["pdh_distortion"] is not None:
        pdh = "PDH distortion {pdh_distortion:.2f}; noise alone {pdh_noise:.2f}"
        scissors = (
            "Distortion {scissors_distortion_deg:.1f}°; noise alone {scissors_noise_deg:.1f}°"
        )
        for ax, text in ((axes[1, 1], pdh), (axes[2, 1], scissors)):
            ax.set_title(text.format(**results), fontsize="medium")
    label_sweeps(axes, unit, sweeps.centre)
    return figure
