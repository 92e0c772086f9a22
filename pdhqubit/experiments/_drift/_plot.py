"""The carrier's drift, above the phases that the sidebands hold still."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from pdhqubit.analysis import Analysis, Stretch
from pdhqubit.experiments._drift._analysis import PhaseSeries
from pdhqubit.plots import MODEL_COLOUR, SERIES_COLOURS, STATE_COLOURS, new_figure

_UNITS = ((3 * 3600.0, 3600.0, "h"), (300.0, 60.0, "min"), (0.0, 1.0, "s"))
_HERTZ = EngFormatter("Hz")
# Blue and orange stand for the states.
_ALLAN_COLOURS = [SERIES_COLOURS[k] for k in (6, 1, 2, 3)]
_REFERENCED = {
    "differential": r"Differential phase $\phi_0-\phi_-$",
    "scissors": r"Scissors phase $\Sigma$",
}


def plot_drift(analysis: Analysis) -> Figure:
    """Raw and detrended carrier, Allan deviations, and a strip for each modulation frequency."""
    series: list[PhaseSeries] = analysis.details
    results = analysis.results
    frequencies = sorted({one.modulation_frequency for one in series})
    rows = max(len(frequencies), 1)
    heights = (3.3, 1.0 + 1.05 * rows)
    figure = new_figure(11.5, sum(heights))
    above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=heights)[:, 0]
    raw, detrended, allan = above.subplots(1, 3)
    strips = below.subplots(rows, 2, sharex=True, sharey=True, squeeze=False)

    end = max(
        (stretch.time[-1] for one in series for stretch in one.scissors + one.carrier), default=0.0
    )
    unit, unit_name = next((size, name) for least, size, name in _UNITS if end >= least)
    _draw_carrier(raw, detrended, series, results, unit)
    _draw_allan(allan, results)
    for one, own_results in zip(series, results["series"], strict=True):
        row = strips[frequencies.index(one.modulation_frequency)]
        row[0].set_ylabel(_HERTZ(one.modulation_frequency))
        for ax, name in zip(row, _REFERENCED, strict=True):
            _draw_strip(ax, one.state, getattr(one, name), own_results, name, unit)
    for ax, (name, title) in zip(strips[0], _REFERENCED.items(), strict=True):
        ax.set_title(title + _scatter_note(results, name), fontsize="medium")
    below.supylabel("Degrees from the mean", fontsize="medium")

    low, high = strips[0, 0].get_ylim()
    strips[0, 0].set_ylim(low, high + 0.35 * (high - low))
    for ax in (raw, detrended, *strips.flat):
        for gap in results["gaps"]:
            ax.axvspan(gap["start_s"] / unit, gap["stop_s"] / unit, color="0.88", linewidth=0)
        ax.set_xlim(-0.01 * end / unit, 1.01 * end / unit or 1)
    for ax in (raw, detrended, *strips[-1]):
        ax.set_xlabel(f"Time ({unit_name})" + ("; grey: not running" if results["gaps"] else ""))
    return figure


def _draw_carrier(
    raw: Axes, detrended: Axes, series: list[PhaseSeries], results: dict[str, Any], unit: float
) -> None:
    offset = results["frequency_offset_hz"]
    slope = 360 * (offset or 0.0)
    leading = [
        stretch for one in series if one.state == results["state"] for stretch in one.carrier
    ]
    for one in series:
        for stretch in one.carrier:
            # Each segment starts from zero, since its phase bears no relation to the last one's.
            origin = _first_of_segment(stretch, leading, results["gaps"])
            expected = origin.phase[0] + slope * (stretch.time[0] - origin.time[0])
            turns = 360 * np.round((stretch.phase[0] - expected) / 360)
            _line(raw, stretch.time / unit, stretch.phase - turns - origin.phase[0], one.state)
            _line(detrended, stretch.time / unit, stretch.detrended(slope).phase, one.state)
    handles, labels = raw.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        raw.legend(entries.values(), entries, frameon=False, fontsize="small")
    else:
        for ax in (raw, detrended):
            ax.text(0.5, 0.5, "No steady phase", ha="center", color="0.35", transform=ax.transAxes)

    error, peak = results["frequency_offset_hz_err"], results["carrier_residual_peak_deg"]
    note = "" if error is None else f": offset {_with_error(offset, error)}"
    raw.set_title("Carrier" + note, fontsize="medium")
    raw.set_ylabel(r"$\phi_0$ (degrees)")
    note = "" if peak is None else f": up to {peak:.1f}°"
    detrended.set_title("Less its linear drift" + note, fontsize="medium")
    detrended.set_ylabel(r"$\tilde\phi_0$ (degrees)")


def _first_of_segment(
    stretch: Stretch, candidates: list[Stretch], gaps: list[dict[str, float]]
) -> Stretch:
    resumes = [gap["stop_s"] for gap in gaps]
    segment = np.searchsorted(resumes, stretch.time[0], "right")
    alike = (c for c in candidates if np.searchsorted(resumes, c.time[0], "right") == segment)
    return min(alike, key=lambda candidate: candidate.time[0], default=stretch)


def _line(ax: Axes, time: np.ndarray, phase: np.ndarray, state: str, label: str = "") -> None:
    ax.plot(
        time,
        phase,
        color=STATE_COLOURS["ge".index(state)],
        linewidth=0.9,
        marker="." if time.size < 30 else "",
        zorder=3 if state == "g" else 2,
        label=label or f"Prepared in {state}",
    )


def _draw_strip(
    ax: Axes,
    state: str,
    stretches: list[Stretch],
    own_results: dict[str, Any],
    name: str,
    unit: float,
) -> None:
    rms = own_results[f"{name}_rms_deg"]
    if not stretches:
        ax.text(0.5, 0.6, "Lost in the noise", ha="center", color="0.35", transform=ax.transAxes)
    for k, stretch in enumerate(stretches):
        label = "_" if k or rms is None else f"{state}: {rms:.2f}° RMS"
        _line(ax, stretch.time / unit, stretch.phase, state, label)
    ax.axhline(0, color=MODEL_COLOUR, linewidth=0.5, zorder=1)
    if rms is not None:
        ax.legend(loc="upper right", ncols=2, frameon=False, fontsize="small", borderaxespad=0)


def _draw_allan(ax: Axes, results: dict[str, Any]) -> None:
    curves = results["allan_deviation"].items()
    for (name, curve), colour, marker in zip(curves, _ALLAN_COLOURS, "osD^", strict=False):
        if any(curve["deviation_deg"]):
            ax.errorbar(
                curve["tau_s"],
                curve["deviation_deg"],
                curve["deviation_deg_err"],
                color=colour,
                marker=marker,
                markersize=4,
                linewidth=1,
                label=name.capitalize(),
            )
    ax.set_title(f"Allan deviation in {results['state']}", fontsize="medium")
    ax.set(xlabel="Averaging time (s)", ylabel="Deviation (degrees)")
    if ax.has_data():
        ax.set(xscale="log", yscale="log")
        taus = max((curve["tau_s"] for _, curve in curves), key=len)
        ticks = taus[:: 1 + len(taus) // 7]
        ax.set_xticks(ticks, [f"{tau:.0f}" if tau > 10 else f"{tau:.2g}" for tau in ticks])
        ax.set_xticks([], minor=True)
        ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    else:
        ax.text(0.5, 0.5, "Too few intervals", ha="center", color="0.35")


def _scatter_note(results: dict[str, Any], name: str) -> str:
    rms, noise = results[f"{name}_rms_deg"], results[f"{name}_noise_deg"]
    if rms is None:
        return ""
    return f": {rms:.2f}° RMS in {results['state']} (shot scatter alone: {noise:.2f}°)"


def _with_error(value: float, error: float) -> str:
    """A frequency and its error under one prefix, to two digits of the error."""
    size = max(abs(value), error)
    scale, prefix = next(
        (s, p) for s, p in ((1, ""), (1e-3, "m"), (1e-6, "µ")) if size >= s or p == "µ"
    )
    digits = int(np.clip(1 - np.floor(np.log10(error / scale or 1)), 0, 6))
    return f"{value / scale:.{digits}f} ± {error / scale:.{digits}f} {prefix}Hz"
