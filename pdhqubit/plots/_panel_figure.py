"""The steps of a tune-up, alone or side by side."""

import math
from collections.abc import Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdhqubit.plots._panel import Panel
from pdhqubit.plots._style import MODEL_COLOUR, SERIES_COLOURS, STATE_COLOURS, new_figure

_COLUMNS = 4
_COLOURS = (*STATE_COLOURS, *(c for c in SERIES_COLOURS if c not in STATE_COLOURS))


def plot_panels(panels: Sequence[Panel]) -> Figure:
    if not panels:
        figure = new_figure(7, 2)
        figure.text(0.5, 0.4, "No step's sweep is in this database", ha="center")
        return figure
    columns = min(len(panels), _COLUMNS)
    rows = math.ceil(len(panels) / columns)
    width, height = (6.0, 4.0) if len(panels) == 1 else (4.6, 3.8) if rows == 1 else (3.5, 2.7)
    figure = new_figure(width * columns, height * rows + 0.2)
    for index, panel in enumerate(panels, start=1):
        _draw(figure.add_subplot(rows, columns, index), panel)
    return figure


def _draw(axes: Axes, panel: Panel) -> None:
    (x_label, x_unit), (y_label, y_unit) = panel.x_axis, panel.y_axis
    for series, colour in zip(panel.series, cycle(_COLOURS), strict=False):
        axes.errorbar(
            (series.x - panel.origin) / x_unit,
            series.y / y_unit,
            None if series.error is None else series.error / y_unit,
            fmt="o",
            ms=3,
            elinewidth=0.8,
            color=colour,
            label=series.label,
        )
        if series.curve is not None:
            fine = np.linspace(series.x.min(), series.x.max(), 400)
            shade = colour if len(panel.series) > 1 else MODEL_COLOUR
            axes.plot((fine - panel.origin) / x_unit, series.curve(fine) / y_unit, lw=1, c=shade)
    for mark in filter(math.isfinite, panel.marks):
        axes.axvline((mark - panel.origin) / x_unit, color="0.5", lw=0.8, ls="--")
    if len(panel.series) > 1:
        axes.legend(frameon=False, fontsize="small", handletextpad=0.1)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.set_title(panel.title, fontsize="medium")
