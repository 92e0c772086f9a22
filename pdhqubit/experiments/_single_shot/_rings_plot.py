"""Single shots with the generator unlocked: each tone is a ring, and the three turn together."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from pdhqubit.analysis import Analysis
from pdhqubit.plots import MODEL_COLOUR, STATE_COLOURS, draw_readout, new_figure
from pdhqubit.signal import TONES

_MOST_SHOTS = 2500  # of each state
_TITLES = ("Lower sideband", "Carrier", "Upper sideband")


def plot_rings(readout: Analysis, shots: xr.Dataset) -> Figure:
    figure = new_figure(13.8, 8.9)
    grid = figure.add_gridspec(2, 1, height_ratios=(5.9, 3.0))
    draw_readout(figure.add_subfigure(grid[0]), readout, "V")
    panel = figure.add_subfigure(grid[1])
    axes = panel.subplots(1, 2 * len(TONES), sharex=True, sharey=True).reshape(2, -1)
    tones = 1e3 * np.nan_to_num([shots[name].values for name in TONES])
    for state, row in enumerate(axes):
        own = tones[:, shots["prepared"].values == state]
        own = own[:, :: 1 + own.shape[1] // _MOST_SHOTS]
        for ax, tone, title in zip(row, own, _TITLES, strict=True):
            ax.plot(tone.real, tone.imag, ".", color=STATE_COLOURS[state], ms=1.5, alpha=0.4)
            arrow = {"arrowstyle": "->", "color": MODEL_COLOUR, "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", (tone[0].real, tone[0].imag), (0, 0), arrowprops=arrow)
            ax.set_title(f"{title} in {'ge'[state]}", fontsize="medium")
            ax.set(xlabel="$I$ (mV)", aspect="equal")
    reach = 1.1 * np.quantile(abs(tones), 0.999) or 1.0
    axes[0, 0].set(xlim=(-reach, reach), ylim=(-reach, reach))
    axes[0, 0].set_ylabel("$Q$ (mV)\narrows: one shot")
    return figure
