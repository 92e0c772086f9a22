"""How the sidebands arrive, before and after precompensation."""

import numpy as np
from matplotlib.figure import Figure

from pdhqubit.experiments._precompensation._analysis import Arrival
from pdhqubit.plots import SERIES_COLOURS, new_figure

_TITLES = {"before": "As generated", "after": "Precompensated"}


def plot_precompensation(
    arrivals: dict[str, Arrival], phase_tolerance: float, imbalance_tolerance: float
) -> Figure:
    figure = new_figure(8, 3.6)
    phases, amplitudes = figure.subplots(1, 2, width_ratios=(2, 1.2))
    for k, (stage, arrived) in enumerate(arrivals.items()):
        values, errors = arrived.values, np.sqrt(np.diag(arrived.covariance))
        ratio = np.exp(values[2])
        for ax, heights, bars in (
            (phases, np.degrees(values[:2]), np.degrees(errors[:2])),
            (amplitudes, [100 * (ratio - 1)], [100 * ratio * errors[2]]),
        ):
            places = np.arange(len(heights)) + 0.36 * k - 0.18
            label = _TITLES[stage] if ax is phases else None
            colour = SERIES_COLOURS[1 - k]
            drawn = ax.bar(places, heights, 0.34, yerr=bars, capsize=3, color=colour, label=label)
            ax.bar_label(drawn, fmt=lambda x: f"{x:.2f}".replace("-", "−"), padding=2)
    for ax, limit in ((phases, phase_tolerance), (amplitudes, 100 * imbalance_tolerance)):
        ax.axhspan(-limit, limit, color="0.9", zorder=0, label="Aim" if ax is phases else None)
        ax.axhline(0, color="0.3", linewidth=0.8)
        ax.use_sticky_edges = False
        ax.margins(0.15)
    phases.set_xticks([0, 1], [r"Lower, $\phi_- - \phi_0 - \pi$", r"Upper, $\phi_+ - \phi_0$"])
    phases.set_ylabel("Phase at the detector (degrees)")
    amplitudes.set_xticks([0], ["$E_+ / E_- - 1$"])
    amplitudes.set_ylabel("Imbalance at the detector (%)")
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure
