"""Single shots as the paper shows them: a map of the excited fraction over two histograms."""

from textwrap import fill

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LinearSegmentedColormap, Normalize
from matplotlib.figure import Figure, FigureBase
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from pdhqubit.analysis import Analysis, Boundary, Discrimination
from pdhqubit.plots._style import MODEL_COLOUR, STATE_COLOURS, new_figure

_MAP_BINS = 40
_OPAQUE_COUNTS = 10
_FRACTION_COLOURS = LinearSegmentedColormap.from_list("excited", ["#0B4FA8", "#F2C230", "#C1272D"])

# Title, the map's two axes and the histogram's axis.
_LABELS = {
    "heterodyne": ("Heterodyne", "$I$", "$Q$", "Projected carrier"),
    "pdh": ("PDH", r"$\epsilon_I$", r"$\epsilon_Q$", "Projected PDH signal"),
    "scissors": ("Scissors phase", r"$\cos\Sigma$", r"$\sin\Sigma$", r"$\Sigma$ (degrees)"),
    "tracked": ("Tracked", "$I$, turned back", "$Q$, turned back", "Projected carrier"),
}


def plot_readout(analysis: Analysis, unit: str = "") -> Figure:
    """One column for each method of `analyze_readout`. `unit` is that of the stored signals."""
    figure = new_figure(3.2 * len(analysis.results["fidelity"]) + 1.0, 5.9)
    draw_readout(figure, analysis, unit)
    return figure


def draw_readout(figure: FigureBase, analysis: Analysis, unit: str) -> None:
    """The same, into a part of a larger figure."""
    methods = list(analysis.results["fidelity"])
    axes = figure.subplots(2, len(methods), squeeze=False, height_ratios=(3, 2))
    for name, (top, bottom) in zip(methods, axes.T, strict=True):
        draw_method(top, bottom, analysis, name, unit)
    if analysis.details:
        axes[1, 0].set_ylabel("Shots per bin")
        figure.legend(
            *_legend_entries(axes[:, 0]),
            loc="outside lower center",
            ncols=4 if len(methods) > 1 else 2,
            frameon=False,
        )
        draw_fraction_bar(axes[0, len(analysis.details) - 1])


def draw_method(top: Axes, bottom: Axes, analysis: Analysis, name: str, unit: str) -> None:
    """One method's map, over its histograms."""
    title, across, up, along = _LABELS[name]
    method = analysis.details.get(name)
    if method is None:
        _draw_absence(top, bottom, title, analysis)
        return
    points = np.exp(1j * method.values) if method.boundary.circular else method.values
    draw_excited_map(top, points, method.prepared, method.boundary)
    draw_histograms(bottom, method)
    fidelity = f"$F$ = {100 * method.fidelity:.1f} ± {100 * method.fidelity_err:.1f} %"
    if (heralded := analysis.results.get("heralded_fidelity", {}).get(name)) is not None:
        fidelity += f"\nheralded: {100 * heralded:.1f} %"
    top.set(title=f"{title}\n{fidelity}", xlabel=across, ylabel=up)
    bottom.set_xlabel(along)
    if not method.boundary.circular:
        squared = name == "pdh" and "heterodyne" in analysis.details
        size = np.abs([top.get_xlim(), top.get_ylim()]).max()
        _label_unit((top.xaxis, top.yaxis, bottom.xaxis), size, unit, squared)


def draw_fraction_bar(beside: Axes) -> None:
    beside.figure.colorbar(
        ScalarMappable(Normalize(0, 1), _FRACTION_COLOURS),
        cax=beside.inset_axes((1.05, 0, 0.05, 1)),
        label=r"Fraction prepared in e, $\vartheta_e$",
    )


def draw_excited_map(
    ax: Axes, points: np.ndarray, excited: np.ndarray, boundary: Boundary | None = None
) -> None:
    """The share of complex `points` prepared in e, in 40 x 40 bins that fade below 10 counts."""
    low, high = np.quantile([points.real, points.imag], [0.001, 0.999], axis=1)
    if boundary is not None and boundary.circular:
        low, high = -np.ones(2), np.ones(2)
    centre, half = (low + high) / 2, 0.55 * np.max(high - low) or np.abs(high).max() or 1.0
    x, y = (np.linspace(middle - half, middle + half, _MAP_BINS + 1) for middle in centre)
    total = np.histogram2d(points.imag, points.real, (y, x))[0]
    in_e = np.histogram2d(points.imag[excited], points.real[excited], (y, x))[0]
    image = _FRACTION_COLOURS(in_e / np.maximum(total, 1))
    image[..., 3] = np.minimum(total / _OPAQUE_COUNTS, 1)
    ax.imshow(image, origin="lower", extent=(x[0], x[-1], y[0], y[-1]), interpolation="nearest")
    ax.set_autoscale_on(False)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_major_locator(MaxNLocator(4))
    if boundary is not None:
        _draw_boundary(ax, boundary, (points[excited].mean() + points[~excited].mean()) / 2, half)


def draw_histograms(ax: Axes, method: Discrimination) -> None:
    """Both preparations along the axis, and the threshold."""
    boundary = method.boundary
    states, cuts = list(method.projected), np.array(boundary.cuts)
    if boundary.circular:
        *states, cuts = (np.degrees(x + boundary.axis) % 360 for x in (*states, cuts))
        edges = np.linspace(0, 360, 91)
        ax.xaxis.set_major_locator(MultipleLocator(90))
    else:
        low, high = np.quantile(np.concatenate(states), [0.0005, 0.9995])
        margin = 0.05 * (high - low) or abs(high) or 1.0
        edges = np.linspace(low - margin, high + margin, 71)
        ax.xaxis.set_major_locator(MaxNLocator(4))
    for name, values, colour in zip("ge", states, STATE_COLOURS, strict=False):
        counts = np.histogram(values, edges)[0]
        ax.stairs(counts, edges, fill=True, color=colour, alpha=0.3)
        ax.stairs(counts, edges, color=colour, linewidth=1.2, label=f"Prepared in {name}")
    for cut in cuts:
        ax.axvline(cut, color=MODEL_COLOUR, linewidth=1, label="Threshold")
    ax.set_xlim(edges[0], edges[-1])


def _label_unit(axes: tuple[Axis, ...], size: float, unit: str, squared: bool) -> None:
    """Move the power of ten from the ticks to the labels."""
    power = 3 * int(np.floor(np.log10(2 * size) / 3))
    prefixes = {0: "", -6: "m", -12: "µ"} if squared else {0: "", -3: "m", -6: "µ"}
    prefix = prefixes.get(power) if unit or not power else None
    name = unit + "²" if unit and squared else unit
    name = f"$10^{{{power}}}$ {name}".strip() if prefix is None else prefix + name
    ticks = FuncFormatter(lambda x, _: f"{round(x / 10.0**power, 9) + 0.0:g}".replace("-", "−"))
    for axis in axes:
        axis.set_major_formatter(ticks)
        if name:
            axis.set_label_text(f"{axis.get_label_text()} ({name})")


def _draw_boundary(ax: Axes, boundary: Boundary, middle: complex, half: float) -> None:
    if boundary.circular:
        for end in 2 * np.exp(1j * (np.array(boundary.cuts) + boundary.axis)):
            ax.plot([0, end.real], [0, end.imag], color=MODEL_COLOUR, linewidth=1)
        return
    direction = np.exp(1j * boundary.axis)
    crossing = direction * (boundary.cuts[0] + 1j * (middle / direction).imag)
    for turn, style, label in ((1, "--", "Projection axis"), (1j, "-", "Threshold")):
        ends = crossing + 4 * half * turn * direction * np.array([-1, 1])
        ax.plot(ends.real, ends.imag, style, color=MODEL_COLOUR, linewidth=1, label=label)


def _legend_entries(axes: np.ndarray) -> tuple[list, list[str]]:
    entries: dict[str, object] = {}
    for ax in axes[::-1]:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    return list(entries.values()), list(entries)


def _draw_absence(top: Axes, bottom: Axes, title: str, analysis: Analysis) -> None:
    reason = analysis.results.get("tracking", {}).get("reason", "there are too few shots")
    top.set_title(f"{title}\ndoes not apply")
    top.text(0.5, 0.5, fill(reason.capitalize() + ".", 26), ha="center", va="center", color="0.35")
    top.set_axis_off()
    bottom.set_axis_off()
