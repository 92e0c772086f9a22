"""The error signal, single shots and their figures of merit against the sidebands' power."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from pdhqubit.analysis import Analysis, written
from pdhqubit.experiments._shared._sweep_plots import detuning_label, pdh_scale
from pdhqubit.experiments._sideband_gain._analysis import Gain
from pdhqubit.plots import MODEL_COLOUR, SERIES_COLOURS, draw_excited_map, new_figure

POWER_LABEL = "Sideband power (dBm)"
# Label, colour and marker
STYLES = {
    "heterodyne": ("Heterodyne", SERIES_COLOURS[0], "s"),
    "pdh": ("Synthetic PDH", SERIES_COLOURS[1], "o"),
    "full": ("Full PDH", SERIES_COLOURS[2], "D"),
}


def plot_gain(analysis: Analysis) -> Figure:
    gain: Gain = analysis.details
    figure = new_figure(10.5, 7.8)
    grid = figure.add_gridspec(3, 1, height_ratios=(3, 2.2, 2.8))
    top, middle, bottom = (figure.add_subfigure(grid[row]) for row in range(3))
    _draw_sweeps(top, gain)
    _draw_maps(middle, gain)
    signal, snr, fidelity = bottom.subplots(1, 3)
    _draw_signal(signal, analysis)
    table = analysis.results["single_shot"]
    for method in table["snr"]:
        style = "full" if gain.square_law else method
        draw_against_power(snr, table, "snr", method, style)
        draw_against_power(fidelity, table, "fidelity", method, style, scale=100)
    snr.set(xlabel=POWER_LABEL, ylabel="Signal-to-noise ratio", ylim=(0, 1.08 * snr.get_ylim()[1]))
    linear = analysis.results["compression_power_dbm"] is None
    snr.legend(frameon=False, loc="lower right" if linear else "lower left")
    fidelity.set(xlabel=POWER_LABEL, ylabel="Fidelity (%)")
    if "photons" in table:
        step = 1 + len(table["photons"]) // 8
        labels = [f"{photons:.3g}" for photons in table["photons"][::step]]
        above = fidelity.secondary_xaxis("top", xlabel="Peak photon number")
        above.set_xticks(table["power_dbm"][::step], labels)
    return figure


def draw_against_power(
    ax: Axes, table: dict[str, Any], key: str, method: str, style: str, scale: float = 1.0
) -> None:
    label, colour, marker = STYLES[style]
    values, errors = (scale * np.array(table[k][method], float) for k in (key, f"{key}_err"))
    powers = table["power_dbm"]
    ax.errorbar(powers, values, errors, label=label, c=colour, marker=marker, ms=4, lw=1, capsize=2)


def _draw_sweeps(panel: SubFigure, gain: Gain) -> None:
    whole, zoom = panel.subplots(1, 2, sharey=True, width_ratios=(5, 2))
    everything = [sweep["pdh"].values for sweep in gain.sweeps.values()]
    scale, unit = pdh_scale(np.concatenate([[0], *everything]), gain.square_law)
    colours = colormaps["viridis"](np.linspace(0.85, 0, len(gain.sweeps)))
    for (power, sweep), colour in zip(reversed(gain.sweeps.items()), colours, strict=True):
        detuning = (sweep["frequency"].values - gain.centre) / 1e6
        values = scale * sweep["pdh"].values.imag
        for ax in (whole, zoom):
            ax.plot(detuning, values, ".-", ms=3, lw=0.9, color=colour, label=_dbm(power))
    if 0 < len(gain.sweeps) <= 12:
        columns = 1 + (len(gain.sweeps) > 3)
        whole.legend(title="Sidebands", frameon=False, ncols=columns, fontsize="small", loc=2)
    whole.set(xlabel=detuning_label(gain.centre), ylabel=rf"$\epsilon_Q$ ({unit})")
    whole.set_title(f"Carrier at {_dbm(gain.sweep_carrier)}", fontsize="medium")
    zoom.set(xlabel=detuning_label(gain.centre), xlim=(-gain.reach / 1e6, gain.reach / 1e6))
    zoom.set_title("Carrier on resonance", fontsize="medium")


def _draw_maps(panel: SubFigure, gain: Gain) -> None:
    """Each on scales of its own: strong sidebands stretch the clouds along one quadrature."""
    if not gain.maps:
        return
    axes = panel.subplots(1, len(gain.maps), squeeze=False)[0]
    reach = max(np.quantile(abs(found.values), 0.995) for found in gain.maps.values())
    scale, unit = pdh_scale(np.array(reach), gain.square_law)
    for ax, (power, found) in zip(axes, gain.maps.items(), strict=True):
        i, q = scale * found.values.real, scale * found.values.imag
        across, up = (np.ptp(np.quantile(x, [0.001, 0.999])) or 1.0 for x in (i, q))
        draw_excited_map(ax, i / across + 1j * q / up, found.prepared)
        extent = np.array(ax.images[0].get_extent()) * [across, across, up, up]
        ax.images[0].set_extent(extent)
        ax.set(xlim=extent[:2], ylim=extent[2:], aspect="auto", xlabel=rf"$\epsilon_I$ ({unit})")
        ax.set_title(_dbm(power), fontsize="medium")
        ax.locator_params(nbins=3)
        ax.tick_params(labelsize="small")
    axes[0].set_ylabel(rf"$\epsilon_Q$ ({unit})" + "\ng blue, e red")


def _draw_signal(ax: Axes, analysis: Analysis) -> None:
    results, single = analysis.results, analysis.results["single_shot"]
    sweep = results["sweep"]
    for name, owner, powers, signal, errors, marker in (
        ("Sweeps", results, sweep["power_dbm"], sweep["signal"], sweep["signal_err"], "^"),
        (
            "Shots",
            single,
            single["power_dbm"],
            single["signal"]["pdh"],
            single["signal_err"]["pdh"],
            "o",
        ),
    ):
        if owner["amplitude_exponent"] is None:
            continue
        # Each is scaled to its strongest point below compression, which lies on the line.
        relative = np.array(powers) - analysis.details.conditions.carrier_power
        bend = (results if owner is single else sweep)["compression_power_dbm"]
        last = -1 if bend is None else max(np.searchsorted(powers, bend - 6) - 1, 0)
        scale = 10 ** (relative[last] / 20) / signal[last]
        exponent = written(owner["amplitude_exponent"], owner["amplitude_exponent_err"])
        values, bars = scale * np.array(signal), abs(scale) * np.array(errors)
        colour = SERIES_COLOURS[3 if marker == "^" else 1]
        ax.errorbar(powers, values, bars, fmt=marker, ms=4, c=colour, label=f"{name}: {exponent}")
        ax.plot(powers, 10 ** (relative / 20), color=MODEL_COLOUR, linewidth=0.7, zorder=0)
    if (bend := results["compression_power_dbm"]) is not None:
        ax.axvline(bend, color=MODEL_COLOUR, linewidth=0.8, linestyle=":")
        ax.set_title(f"1 dB below the line at {_dbm(round(bend, 1))}", fontsize="medium")
    ax.set(xlabel=POWER_LABEL, ylabel="PDH signal (relative)")
    if ax.containers:
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter("{x:g}")
        ax.legend(title="Exponent", frameon=False, fontsize="small", loc=2, alignment="left")


def _dbm(power: float) -> str:
    return f"{power:g} dBm".replace("-", "−")
