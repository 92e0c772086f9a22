"""Three-tone shots from a file."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pdhqubit.analysis import Analysis, per_shot
from pdhqubit.plots._readout import plot_readout
from pdhqubit.plots._style import STATE_COLOURS, new_figure


def plot_reconstruct(analysis: Analysis, shots: xr.Dataset) -> Figure:
    """The readout figure where g and e were told apart, and otherwise the two signals alone."""
    if analysis.details:
        return plot_readout(analysis)
    pdh, scissors = per_shot(shots)
    figure = new_figure(8.5, 4)
    plane, histogram = figure.subplots(1, 2)
    colour = STATE_COLOURS[0]
    plane.scatter(pdh.real, pdh.imag, 5, colour, alpha=0.5, lw=0, rasterized=True)
    plane.set(title="PDH signal", xlabel=r"$\epsilon_I$", ylabel=r"$\epsilon_Q$")
    plane.set_aspect("equal", adjustable="datalim")
    plane.ticklabel_format(scilimits=(-2, 4), useMathText=True)
    histogram.hist(np.degrees(scissors[np.isfinite(scissors)]), 90, range=(0, 360), color=colour)
    histogram.set(title="Scissors phase", xlabel="Phase (°)", ylabel="Shots per bin")
    histogram.set(xlim=(0, 360), xticks=range(0, 361, 90))
    return figure
