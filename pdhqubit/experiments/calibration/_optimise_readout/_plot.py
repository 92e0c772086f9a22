"""The search's panels on logarithmic axes, with the limit on leakage."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

from pdhqubit.plots import MODEL_COLOUR, SERIES_COLOURS, Panel, new_figure


def plot_search(panels: Sequence[Panel], limit: float) -> Figure:
    """`panels` are the error and then the leakage, each against power and against length."""
    figure = new_figure(9, 6.4)
    grid = figure.subplots(2, 2, sharex="col", sharey="row")
    floor = limit / 100  # less is drawn here, as a triangle
    for axes, panel in zip(grid.flat, panels, strict=True):
        for series, colour, size in zip(panel.series, SERIES_COLOURS, (4, 8), strict=False):
            x, low = series.x / panel.x_axis[1], series.y < floor
            y, error = 100 * np.maximum(series.y, floor), 100 * np.asarray(series.error)
            style = {"ms": size, "color": colour, "label": series.label}
            axes.errorbar(x[~low], y[~low], error[~low], fmt="o", elinewidth=0.8, **style)
            axes.plot(x[low], y[low], "v", ms=size, color=colour)
        axes.set(xlabel=panel.x_axis[0], ylabel=panel.y_axis[0], yscale="log")
        axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.label_outer()
    for axes, panel in zip(grid[:, 0], panels[::2], strict=True):
        axes.set_title(panel.title, fontsize="medium", loc="left")
    grid[0, 0].yaxis.set(major_locator=LogLocator(subs=(1, 2, 5)), minor_formatter=NullFormatter())
    for axes in grid[1]:
        line = axes.axhline(100 * limit, color=MODEL_COLOUR, lw=1, ls="--", label="Limit")
    grid[1, 0].set_ylim(bottom=70 * floor)
    grid[0, 0].legend(frameon=False, fontsize="small")
    grid[1, 0].legend(handles=[line], frameon=False, fontsize="small", loc="upper left")
    return figure
