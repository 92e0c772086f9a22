"""Repeated readout: the transition matrix, and the pi pulses that a leaked qubit ignores."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdhqubit.analysis import Analysis, written
from pdhqubit.plots._style import MODEL_COLOUR, SERIES_COLOURS, new_figure


def plot_two_readouts(analysis: Analysis, ignored_flips: Sequence[np.ndarray] = ()) -> Figure:
    """The matrices of `analyze_two_readouts`, and beside them a `Leakage`'s `ignored_flips`."""
    results, panels = analysis.results, 3 if len(ignored_flips) else 2
    figure = new_figure(3.9 * panels, 4.0)
    axes = figure.subplots(1, panels)
    _draw_matrix(axes[0], results, "assignment", "Assignment", ("Outcome", "Prepared state"))
    _draw_matrix(axes[1], results, "transition", "QND", ("State afterwards", "State before"))
    if len(ignored_flips):
        _draw_ignored(axes[2], results, *ignored_flips)
    return figure


def _percent(value: float | None, error: float | None) -> str:
    return "not found" if value is None else f"{written(100 * value, 100 * (error or 0))} %"


def _draw_matrix(
    axes: Axes, results: Mapping[str, Any], matrix: str, name: str, labels: tuple[str, str]
) -> None:
    values, errors = results[f"{matrix}_matrix"], results[f"{matrix}_matrix_err"]
    axes.imshow(values or np.zeros((2, 2)), cmap="Blues", vmin=0, vmax=1.2)
    for row, column in np.ndindex(2, 2) if values else ():
        text = _percent(values[row][column], errors[row][column])
        colour = "white" if values[row][column] > 0.6 else "black"
        axes.text(column, row, text, ha="center", va="center", color=colour)
    axes.set_xticks([0, 1], "ge")
    axes.set_yticks([0, 1], "ge")
    axes.set(xlabel=labels[0], ylabel=labels[1])
    key = f"{name.lower()}_fidelity"
    fidelity = _percent(results[key], results[f"{key}_err"])
    axes.set_title(f"{name} fidelity: {fidelity}", fontsize="medium")


def _draw_ignored(
    axes: Axes,
    results: Mapping[str, Any],
    counted: np.ndarray,
    expected: np.ndarray,
    without: np.ndarray,
) -> None:
    length, seen = np.arange(1, counted.size + 1), counted > 0
    axes.semilogy(length[seen], counted[seen], "o", color=SERIES_COLOURS[0], label="Counted")
    axes.plot(length, expected, color=MODEL_COLOUR, lw=1, label="Fit")
    axes.plot(length, without, color=SERIES_COLOURS[1], ls="--", label="Fit, less its leakage")
    axes.set(xlabel="π pulses ignored in a row", ylabel="Times seen", ylim=(0.5, None))
    axes.legend(frameon=False, fontsize="small")
    leakage = _percent(results["leakage_per_readout"], results["leakage_per_readout_err"])
    if not results["leakage_resolved"]:
        leakage = f"under {100 * results['leakage_upper_bound']:.2g} %"
    if photons := results.get("peak_photons"):
        leakage += f"\nat a peak of {photons:.3g} photons"
    axes.set_title(f"Leakage per readout: {leakage}", fontsize="medium")
