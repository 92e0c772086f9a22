"""Labelled single shots, their decision regions and the confusion matrix."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure

from pdhqubit.analysis import Analysis, Classified
from pdhqubit.plots._style import MODEL_COLOUR, STATE_COLOURS, new_figure

_SHOWN_SHOTS = 15_000


def plot_classify(analysis: Analysis) -> Figure:
    results = analysis.results
    states = [name.replace("$", r"\$") for name in results["states"]]
    figure = new_figure(9.5, 4.8)
    shots, matrix = figure.subplots(1, 2, width_ratios=(1.5, 1))
    if results["quadratures"] == 2:
        _draw_plane(shots, analysis.details, states, results["extra_clouds"])
    else:
        _draw_line(shots, analysis.details, states)
    shots.ticklabel_format(axis="x", scilimits=(-2, 4), useMathText=True)
    shots.legend(title="Prepared", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)

    matrix.imshow(results["confusion"], cmap="Blues", vmin=0, vmax=1)
    for (row, column), share in np.ndenumerate(results["confusion"]):
        colour = "white" if share > 0.55 else MODEL_COLOUR
        matrix.text(column, row, f"{100 * share:.1f} %", ha="center", va="center", color=colour)
    matrix.set_xticks(range(len(states)), states)
    matrix.set_yticks(range(len(states)), states)
    fidelity = f"{100 * results['fidelity']:.1f} ± {100 * results['fidelity_err']:.1f} %"
    matrix.set(xlabel="Assigned", ylabel="Prepared", title=f"Cross-validated $F$ = {fidelity}")
    return figure


def _limits(values: np.ndarray) -> tuple[float, float]:
    """Room for the clouds, though not for every outlier."""
    low, high = np.percentile(values, [0.5, 99.5])
    fence = 2 * np.ptp(np.percentile(values, [5, 95])) or np.inf
    low, high = np.clip([low, high], np.median(values) - fence, np.median(values) + fence)
    margin = 0.15 * (high - low) or 1.0
    return low - margin, high + margin


def _draw_plane(axes: Axes, shots: Classified, states: list[str], extra: list[dict]) -> None:
    across, up = _limits(shots.values.real), _limits(shots.values.imag)
    comparable = 0.1 < np.ptp(across) / np.ptp(up) < 10
    if comparable:
        half = max(np.ptp(across), np.ptp(up)) / 2
        across, up = ((sum(ends) / 2 - half, sum(ends) / 2 + half) for ends in (across, up))
    i, q = np.meshgrid(np.linspace(*across, 300), np.linspace(*up, 300))
    regions = shots.classifier.assign((i + 1j * q).ravel()).reshape(i.shape)
    colours = ListedColormap(STATE_COLOURS)
    axes.imshow(regions, colours, extent=(*across, *up), origin="lower", alpha=0.12, vmin=0, vmax=2)
    # In random order, so that no state hides another.
    shown = np.random.default_rng(0).permutation(shots.values.size)[:_SHOWN_SHOTS]
    values, tints = shots.values[shown], colours(shots.prepared[shown])
    axes.scatter(values.real, values.imag, 5, tints, alpha=0.6, lw=0, rasterized=True)
    for name, colour in zip(states, STATE_COLOURS, strict=False):
        axes.plot([], [], "o", color=colour, label=name)
    for cloud in extra:
        axes.plot(cloud["i"], cloud["q"], "+", color=MODEL_COLOUR, ms=12, mew=1.5)
        axes.annotate("extra cloud", (cloud["i"], cloud["q"]), (14, 20), textcoords="offset points")
    axes.set(xlim=across, ylim=up, xlabel="I", ylabel="Q", aspect="equal" if comparable else "auto")
    axes.ticklabel_format(axis="y", scilimits=(-2, 4), useMathText=True)


def _draw_line(axes: Axes, shots: Classified, states: list[str]) -> None:
    along_i = np.ptp(shots.values.real) >= np.ptp(shots.values.imag)
    values = shots.values.real if along_i else shots.values.imag
    edges = np.linspace(*_limits(values), 81)
    for k, name in enumerate(states):
        counts = np.histogram(values[shots.prepared == k], edges)[0]
        axes.stairs(counts, edges, color=STATE_COLOURS[k], lw=1.5, label=name)
    order = np.argsort(values)
    assigned = shots.classifier.assign(shots.values[order])
    cuts = np.flatnonzero(np.diff(assigned))
    for cut in values[order][cuts[(cuts > 0.005 * values.size) & (cuts < 0.995 * values.size)]]:
        axes.axvline(cut, color=MODEL_COLOUR, ls="--", lw=1)
    axes.set(xlabel="I" if along_i else "Q", ylabel="Shots per bin", yscale="log")
    axes.set_xlim(edges[0], edges[-1])
