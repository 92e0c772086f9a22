"""A resonator's trace with its fit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pdhqubit.analysis import Analysis, ResonatorTrace, written
from pdhqubit.plots._style import MODEL_COLOUR, SERIES_COLOURS, new_figure

_DOTS: dict[str, Any] = {
    "ls": "",
    "marker": "o",
    "ms": 2.5,
    "mew": 0,
    "alpha": 0.7,
    "rasterized": True,
}


def plot_resonator(analysis: Analysis) -> Figure:
    """Magnitude, phase and residual against frequency, and the circle without its background."""
    trace: ResonatorTrace = analysis.details
    figure = new_figure(10, 5.4)
    if trace.has_phase:
        panels: Any = [["size", "circle"], ["phase", "circle"], ["rest", "circle"]]
        axes = figure.subplot_mosaic(panels, height_ratios=(3, 3, 1.6), width_ratios=(1.25, 1))
    else:
        axes = figure.subplot_mosaic([["size"], ["rest"]], height_ratios=(3, 1))
    centre = analysis.results["resonator_frequency_hz"] or trace.middle

    def draw(frequency: np.ndarray, s21: np.ndarray, **style: Any) -> None:
        offset = (frequency - centre) / 1e6
        bare = s21 / trace.background(frequency) if trace.hanger else s21
        axes["size"].plot(offset, 20 * np.log10(np.abs(np.where(s21 == 0, np.nan, s21))), **style)
        if trace.has_phase:
            axes["phase"].plot(offset, np.angle(bare, deg=True), **style)
            axes["circle"].plot(bare.real, bare.imag, **style)

    draw(trace.frequency, trace.s21, color=SERIES_COLOURS[0], label="Data", **_DOTS)
    if trace.hanger:
        # Even steps around the circle as well as along the sweep.
        around = centre + analysis.results["linewidth_hz"] / 2 * np.tan(np.linspace(-1.5, 1.5, 300))
        ends = trace.frequency[[0, -1]]
        fine = np.union1d(np.linspace(ends[0], ends[1], 500), np.clip(around, *ends))
        draw(fine, trace.model(fine), color=MODEL_COLOUR, lw=1.2, label="Fit")
        lines = trace.background(trace.frequency)
        if analysis.results["geometry"] == "transmission":
            lines = np.abs(trace.s21).max()
        rest = 100 * (trace.s21 - trace.model(trace.frequency)) / lines
        parts = [(rest.real, "Re", 2), (rest.imag, "Im", 1)]
        for part, name, colour in parts[: 1 + trace.has_phase]:
            offset = (trace.frequency - centre) / 1e6
            axes["rest"].plot(offset, part, color=SERIES_COLOURS[colour], label=name, **_DOTS)
        if trace.has_phase:
            axes["rest"].legend(frameon=False, ncols=2, fontsize="small", markerscale=2)

    parameter = "S_{11}" if analysis.results["geometry"] == "reflection" else "S_{21}"
    for name in {"size", "phase"} & axes.keys():
        axes[name].sharex(axes["rest"])
        axes[name].tick_params(labelbottom=False)
    axes["size"].set_ylabel(f"$|{parameter}|$ (dB)")
    axes["size"].legend(frameon=False, markerscale=2)
    axes["rest"].set(xlabel=f"Frequency − {centre / 1e9:.6f} GHz (MHz)", ylabel="Residual (%)")
    if trace.has_phase:
        symbol = f"${parameter}$" + " / background" * bool(trace.hanger)
        axes["phase"].set_ylabel("Phase less\nbackground (°)" if trace.hanger else "Phase (°)")
        axes["circle"].set(xlabel=f"Re {symbol}", ylabel=f"Im {symbol}")
        axes["circle"].set_aspect("equal", adjustable="datalim")
    axes.get("circle", axes["size"]).set_title(_summary(analysis.results), fontsize="medium")
    figure.align_ylabels()
    return figure


def _summary(results: dict) -> str:
    if results["status"] == "no_resonance":
        return "No resonance found"

    def shown(key: str, unit: float = 1.0) -> str:
        if results[key] is None:
            return "not found"
        return written(results[key] / unit, results[f"{key}_err"] / unit)

    return (
        f"$f_r$ = {shown('resonator_frequency_hz', 1e6)} MHz ({results['geometry']})\n"
        f"$\\kappa/2\\pi$ = {shown('linewidth_hz', 1e3)} kHz,  $Q_l$ = {shown('q_loaded')}\n"
        f"$Q_c$ = {shown('q_coupling')},  $Q_i$ = {shown('q_internal')}"
    )
