"""The resonance in time, its Allan deviation and its noise spectrum."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdhqubit.analysis import Analysis
from pdhqubit.plots import MODEL_COLOUR, SERIES_COLOURS, new_figure

_PDH, _PHASE = SERIES_COLOURS[:2]
_FLOOR: dict[str, Any] = {"color": "0.45", "ls": "--", "lw": 1, "label": "Measured noise floor"}


def plot_lock(analysis: Analysis) -> Figure:
    figure, results = new_figure(10, 7), analysis.results
    if results["spectrum"] is None:
        _draw_time(figure.add_subplot(), analysis)
        return figure
    axes = figure.subplot_mosaic([["time", "time"], ["allan", "spectrum"]], height_ratios=(2, 3))
    _draw_time(axes["time"], analysis)
    allan, spectrum = axes["allan"], axes["spectrum"]
    for curves, colour, label in (
        (results["phase_tracking"], _PHASE, "Phase tracking"),
        (results, _PDH, "PDH"),
    ):
        if curves:
            style: dict[str, Any] = {"fmt": "o", "ms": 3.5, "lw": 0.8, "color": colour}
            a, s = curves["allan_deviation"], curves["spectrum"]
            allan.errorbar(a["tau_s"], a["deviation"], a["deviation_err"], label=label, **style)
            # Bars that are even on a log axis, since a bin of one term has an error of 140 %.
            density = np.array(s["density"])
            factor = 1 + s["density_err"] / density
            bars = density * np.array([1 - 1 / factor, factor - 1])
            spectrum.errorbar(s["frequency_hz"], density, bars, label=label, **style)
    tau, fitted = np.array(results["allan_deviation"]["tau_s"]), results["spectrum"]
    allan.plot(tau, np.sqrt(results["noise_floor"] / (2 * tau)), **_FLOOR)
    spectrum.axhline(results["noise_floor"], **_FLOOR)
    spectrum.plot(fitted["frequency_hz"], fitted["fitted"], c=MODEL_COLOUR, lw=1, label="Fit")
    allan.set(xlabel="Averaging time (s)", ylabel="Allan deviation of δf / f")
    spectrum.set(xlabel="Frequency (Hz)", ylabel="Spectrum of δf / f (1/Hz)")
    allan.set_title("With the drift taken out", fontsize="medium")
    levels = _level(results, "white", "$h_0$"), _level(results, "flicker", "$h_{-1}$")
    spectrum.set_title(",  ".join(levels), fontsize="medium")
    for panel in (allan, spectrum):
        panel.set(xscale="log", yscale="log")
        panel.tick_params(which="minor", labelbottom=False)
        panel.legend(frameon=False, fontsize="small")
    return figure


def _draw_time(axes: Axes, analysis: Analysis) -> None:
    results, details = analysis.results, analysis.details
    for stretches, colour, label in (
        (details.phase, _PHASE, "Phase tracking"),
        (details.pdh, _PDH, "PDH"),
    ):
        for number, (time, offset) in enumerate(stretches):
            axes.plot(time, offset / 1e3, c=colour, lw=0.7, label=None if number else label)
    for number, gap in enumerate(results["gaps"]):
        axes.axvspan(gap["start_s"], gap["stop_s"], color="0.88", label=None if number else "Gap")
    origin = f"{results['mean_frequency_hz'] / 1e9:.6f} GHz"
    axes.set(xlabel="Time (s)", ylabel=f"Resonance − {origin} (kHz)")
    axes.legend(frameon=False, fontsize="small", ncols=3, loc="lower right", bbox_to_anchor=(1, 1))


def _level(results: dict[str, Any], key: str, symbol: str) -> str:
    if results[key] is None:
        return f"{symbol} < {results[f'{key}_upper_bound']:.2g}"
    return f"{symbol} = {results[key]:.2g} ± {results[f'{key}_err'] / results[key]:.0%}"
