"""The error signal and the scissors phase, with their fit."""

import numpy as np
from matplotlib.figure import Figure

from pdhqubit.analysis import Analysis, written
from pdhqubit.experiments._error_signal._analysis import ErrorSignal
from pdhqubit.experiments._shared._sweep_plots import label_sweeps, pdh_scale, sweep_curves
from pdhqubit.plots import MODEL_COLOUR, SERIES_COLOURS, new_figure
from pdhqubit.signal import pdh_signal, scissors_phase

_ZOOM = 4  # linewidths to either side


def plot_error_signal(analysis: Analysis) -> Figure:
    """The whole sweep, and beside it the carrier's own resonance."""
    signal: ErrorSignal = analysis.details
    sweep, model, fit = signal.sweep, signal.model, signal.fit
    centre, width = model.resonator_frequency, model.linewidth
    resonance, width = model.resonance(fit.parameters) if fit else (centre, width)
    scale, unit = pdh_scale(sweep["pdh"].values, "carrier" not in sweep)
    data, carriers = sweep_curves(sweep, scale), sweep["frequency"].values

    figure = new_figure(9.5, 2.0 * len(data) + 1.1)
    axes = figure.subplots(len(data), 2, sharex="col", sharey="row", width_ratios=(5, 2))
    for row, values, colour in zip(axes, data, SERIES_COLOURS, strict=False):
        for ax in row:
            ax.plot((carriers - centre) / 1e6, values, "o", markersize=2.8, color=colour)
    if fit:
        near = np.add.outer(
            resonance + model.modulation_frequency * np.array([-1, 0, 1]),
            width * np.sinh(np.linspace(-3, 3, 301)),
        )
        fine = np.union1d(np.linspace(carriers[0], carriers[-1], 400), near)
        fine = fine[(carriers[0] <= fine) & (fine <= carriers[-1])]
        tones = fit.tones(fine)
        pdh, scissors = scale * pdh_signal(*tones), np.degrees(scissors_phase(*tones))
        scissors[1:][abs(np.diff(scissors)) > 180] = np.nan
        for row, values in zip(axes, (pdh.real, pdh.imag, scissors), strict=False):
            for ax in row:
                ax.plot((fine - centre) / 1e6, values, color=MODEL_COLOUR, linewidth=0.8)
        axes[0, 0].legend(axes[0, 0].lines, ["Mean of each point", "Fit"], frameon=False)
    if (crossing := analysis.results["zero_crossing_hz"]) is not None:
        line = axes[1, 1].axvline((crossing - centre) / 1e6, color="0.5", linewidth=0.8, ls="--")
        axes[1, 1].legend(
            [line], ["Zero crossing"], frameon=False, fontsize="small", loc=4, handlelength=1.2
        )
    axes[0, 1].set_xlim((resonance - centre + _ZOOM * width * np.array([-1, 1])) / 1e6)
    axes[0, 0].set_title(_fit_title(analysis), fontsize="medium")
    axes[0, 1].set_title("Carrier on resonance", fontsize="medium")
    label_sweeps(axes, unit, centre)
    return figure


def _fit_title(analysis: Analysis) -> str:
    results = analysis.results
    modulation = f"$f_m$ = {analysis.details.model.modulation_frequency / 1e6:g} MHz"
    if results["linewidth_hz"] is None:
        return f"{modulation}; the fit failed"
    frequency, width = (
        written(results[key] / unit, results[f"{key}_err"] / unit)
        for key, unit in (("resonator_frequency_hz", 1e6), ("linewidth_hz", 1e3))
    )
    return rf"{modulation}, $f_r$ = {frequency} MHz, $\kappa/2\pi$ = {width} kHz"
