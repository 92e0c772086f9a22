"""Carrier sweeps: the error signal with its fit, and the same with timing errors."""

import math

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdhqubit.analysis import Analysis, written
from pdhqubit.experiments._error_signal._analysis import ErrorSignal
from pdhqubit.experiments._timing_sweep._analysis import TimingSweeps
from pdhqubit.plots import MODEL_COLOUR, SERIES_COLOURS, new_figure
from pdhqubit.signal import pdh_signal, scissors_phase

_QUANTITIES = (r"$\epsilon_I$", r"$\epsilon_Q$", r"$\Sigma$")
_ZOOM = 4  # linewidths to either side


def pdh_scale(values: np.ndarray, square_law: bool) -> tuple[float, str]:
    """What to multiply a PDH signal by, and its unit then."""
    power = 1 if square_law else 2
    # A squared prefix is a step of a million, so small numbers serve better than huge ones.
    least = 1 if square_law else 0.01
    thousands = math.floor(math.log10((np.abs(values).max() or 1.0) / least) / (3 * power))
    thousands = min(max(thousands, -3), 0)
    unit = ("", "m", "µ", "n")[-thousands] + ("V" if square_law else "V²")
    return 1e3 ** (-thousands * power), unit


def detuning_label(centre: float) -> str:
    return f"Carrier − {centre / 1e9:.6f}".rstrip("0").rstrip(".") + " GHz (MHz)"


def plot_error_signal(analysis: Analysis) -> Figure:
    """The whole sweep, and beside it the carrier's own resonance."""
    signal: ErrorSignal = analysis.details
    sweep, model, fit = signal.sweep, signal.model, signal.fit
    centre, width = model.resonator_frequency, model.linewidth
    resonance, width = model.resonance(fit.parameters) if fit else (centre, width)
    scale, unit = pdh_scale(sweep["pdh"].values, "carrier" not in sweep)
    data, carriers = _curves(sweep, scale), sweep["frequency"].values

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
    _label(axes, unit, centre)
    return figure


def plot_timing(analysis: Analysis) -> Figure:
    sweeps: TimingSweeps = analysis.details
    scale, unit = pdh_scale(sweeps.clean["pdh"].values, square_law=False)
    detuning = (sweeps.clean["frequency"].values - sweeps.centre) / 1e6
    clean, delayed = _curves(sweeps.clean, scale), _curves(sweeps.delayed, scale)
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
    _label(axes, unit, sweeps.centre)
    return figure


def _curves(sweep: xr.Dataset, scale: float) -> list[np.ndarray]:
    pdh = scale * sweep["pdh"].values
    scissors = [np.degrees(sweep["scissors"].values)] if "scissors" in sweep else []
    return [pdh.real, pdh.imag, *scissors]


def _label(axes: np.ndarray, unit: str, centre: float) -> None:
    ax: Axes
    for ax, name, its in zip(axes[:, 0], _QUANTITIES, (unit, unit, "degrees"), strict=False):
        ax.set_ylabel(f"{name} ({its})")
    for ax in axes[-1]:
        ax.set_xlabel(detuning_label(centre))
    # One scale for both quadratures shows which of them carries the signal.
    reach = np.abs([ax.get_ylim() for ax in axes[:2, 0]]).max()
    for ax in axes[:2, 0]:
        ax.set_ylim(-reach, reach)
    if len(axes) == 3:
        axes[2, 0].set(ylim=(0, 360), yticks=range(0, 361, 90))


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
