"""MIST as the paper shows it: p(j|i) at each detuning, the reference, and the transition power."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm, to_rgba_array
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from pdhqubit.analysis import Analysis
from pdhqubit.experiments._mist._analysis import Details, Example, Scan
from pdhqubit.experiments._mist._states import PAIRS, STATES, Classifier
from pdhqubit.plots import MODEL_COLOUR, STATE_COLOURS, new_figure

_MOST_PANELS = 12
_BINS = 70
_TILE_BINS = 28
_BOUNDARY_COLOUR = "#B8860B"
_MILLI = 1e3


def plot_mist(analysis: Analysis) -> Figure:
    details: Details = analysis.details
    rows = np.flatnonzero(details.scan.counts.any(axis=(1, 2, 3)))
    if rows.size > _MOST_PANELS:
        rows = rows[np.linspace(0, rows.size - 1, _MOST_PANELS).round().astype(int)]
    if not rows.size:  # the reference alone, which shows why the scan stopped
        figure = new_figure(7.5, 4.4)
        _draw_reference(figure.subplots(1, 2), details.example)
        return figure
    columns = min(rows.size, 3 if rows.size <= 9 else 4)
    height = 1.9 * math.ceil(rows.size / columns) + 1.0
    heights = (height, 0.85 * len({row for row, _ in details.scan.seconds}) + 0.9, 3.3)
    figure = new_figure(10.5, sum(heights) + 0.3)
    top, middle, bottom = figure.subfigures(3, 1, squeeze=False, height_ratios=heights)[:, 0]
    _draw_panels(top, details, rows, columns)
    if details.scan.seconds and details.example.classifier:
        _draw_histograms(middle.subplots(), details.scan, details.example.classifier)
    first, second, summary = bottom.subplots(1, 3, width_ratios=(1, 1, 1.15))
    _draw_reference((first, second), details.example)
    _draw_transitions(summary, analysis)
    return figure


def _draw_panels(figure: SubFigure, details: Details, rows: np.ndarray, columns: int) -> None:
    grid = figure.add_gridspec(math.ceil(rows.size / columns), columns)
    powers = details.scan.powers
    for k, row in enumerate(rows):
        ax = figure.add_subplot(grid[divmod(k, columns)])
        _draw_probabilities(ax, details, row)
        ax.set_xlim(powers[0] - 0.5, powers[-1] + 0.5)
        ax.set(ylim=(-0.03, 1.03), yticks=(0, 0.5, 1))
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=(1, 2, 5, 10)))
        lowest, leftmost = k >= rows.size - columns, k % columns == 0
        ax.tick_params(labelbottom=lowest, labelleft=leftmost)
        ax.set(xlabel=_power_label(details.scan) * lowest, ylabel="$p(j|i)$" * leftmost)
    figure.legend(
        *ax.get_legend_handles_labels(),
        loc="outside upper center",
        ncols=6,
        frameon=False,
        title="First outcome $i$, second outcome $j$; bands are 95 % intervals",
        title_fontsize="small",
    )


def _draw_probabilities(ax: Axes, details: Details, row: int) -> None:
    scan, table, transition = details.scan, details.table, details.transitions[row]
    for j, colour in reversed(list(enumerate(STATE_COLOURS))):
        for i, (style, face) in enumerate((("o-", colour), ("s--", "white"))):
            low, high = table.low[row, :, i, j], table.high[row, :, i, j]
            ax.fill_between(scan.powers, low, high, color=colour, alpha=0.25, linewidth=0)
            ax.plot(
                scan.powers,
                table.probability[row, :, i, j],
                style,
                color=colour,
                markerfacecolor=face,
                markersize=2.6,
                markeredgewidth=0.7,
                linewidth=0.8,
                zorder=2 + j,
                label=f"$p({STATES[j]}|{STATES[i]})$",
            )
    if transition.power is not None:
        ax.axvline(transition.power, color=MODEL_COLOUR, linewidth=0.9, linestyle=":")
    detuning = scan.detunings[row]
    symbol = "$f_m$" if scan.three_tones and detuning else r"$\Delta_p$"
    title = rf"{symbol} = {detuning / 1e6:g} MHz ({detuning / scan.linewidth:.1f} $\kappa$)"
    ax.set_title(title, fontsize="medium")


def _power_label(scan: Scan) -> str:
    return f"{'Sideband' if scan.three_tones else 'Probe'} power (dBm)"


def _detuning_label(scan: Scan) -> str:
    return "Modulation $f_m$ (MHz)" if scan.three_tones else r"Detuning $\Delta_p$ (MHz)"


def _draw_histograms(ax: Axes, scan: Scan, classifier: Classifier) -> None:
    """The second measurement in tiles of one scale, each shot in the colour of its outcome."""
    rows, columns = (sorted(set(places)) for places in zip(*scan.seconds, strict=True))
    low, high = classifier.means.min(axis=0), classifier.means.max(axis=0)
    half = np.max(high - low) / 2 + 3.5 * np.sqrt(classifier.covariances.max())
    x, y = (np.linspace(mid - half, mid + half, _TILE_BINS + 1) for mid in (low + high) / 2)
    middles = (x[1:] + x[:-1]) / 2 + 0.5j * (y[1:] + y[:-1])[:, None]
    image = np.zeros((len(rows), _TILE_BINS, len(columns), _TILE_BINS, 4))
    for (row, column), shots in scan.seconds.items():
        tile = image[rows.index(row), :, columns.index(column)]
        tile[:] = to_rgba_array(STATE_COLOURS)[classifier.regions(middles)]
        tile[..., 3] = np.histogram2d(shots.imag, shots.real, (y, x))[0]
    image[..., 3] = (image[..., 3] / (image[..., 3].max() or 1)) ** 0.6
    extent = (-0.5, len(columns) - 0.5, -0.5, len(rows) - 0.5)
    ax.imshow(image.reshape(len(rows) * _TILE_BINS, -1, 4), origin="lower", extent=extent)
    for axis, values in ((ax.xaxis, scan.powers[columns]), (ax.yaxis, scan.detunings[rows] / 1e6)):
        axis.set_ticks(range(values.size), [f"{value:g}".replace("-", "−") for value in values])
        axis.set_ticks(np.arange(values.size - 1) + 0.5, minor=True)
    ax.grid(which="minor", color="0.85")
    ax.tick_params(which="minor", length=0)
    ax.set(xlabel=_power_label(scan), ylabel=_detuning_label(scan) if rows[1:] else "MHz")
    ax.set_title("Second measurement in the $IQ$ plane: g blue, e orange, o red", fontsize="medium")


def _draw_reference(axes: tuple[Axes, Axes], example: Example) -> None:
    classifier = example.classifier
    both = [example.first, example.second]
    if classifier is not None:
        both = [classifier.standard(shots) for shots in both]
    shots = np.nan_to_num(np.concatenate(both))
    low, high = np.quantile([shots.real, shots.imag], [0.001, 0.999], axis=1)
    half = 0.56 * np.max(high - low) or 1e-3
    x, y = (np.linspace(middle - half, middle + half, _BINS + 1) for middle in (low + high) / 2)
    extent = (x[0] * _MILLI, x[-1] * _MILLI, y[0] * _MILLI, y[-1] * _MILLI)
    for ax, shots, when in zip(axes, both, ("before", "after"), strict=True):
        counts = np.ma.masked_equal(np.histogram2d(shots.imag, shots.real, (y, x))[0], 0)
        norm = PowerNorm(0.6, vmin=0)
        ax.imshow(counts, "Greys", norm, origin="lower", extent=extent, zorder=1)
        ax.set_autoscale_on(False)
        if classifier is not None:
            _draw_regions(ax, classifier, x, y)
            _draw_gaussians(ax, classifier, 2 if when == "before" else 3)
        frame = "" if classifier is None else ", standard frame"
        ax.set(xlabel=f"$I$ (mV){frame}", ylabel="$Q$ (mV)")
        ax.set_title(f"Reference, {when} the probe", fontsize="medium")
        ax.locator_params(nbins=5)


def _draw_regions(ax: Axes, classifier: Classifier, x: np.ndarray, y: np.ndarray) -> None:
    across, up = (np.linspace(edges[0], edges[-1], 300) for edges in (x, y))
    shades = to_rgba_array(STATE_COLOURS, 0.13)[classifier.regions(across + 1j * up[:, None])]
    ax.imshow(shades, origin="lower", extent=(*ax.get_xlim(), *ax.get_ylim()), zorder=2)
    reach = np.linspace(-2, 2, 2000) * (x[-1] - x[0])
    for pair, line in zip(PAIRS, classifier.boundaries, strict=True):
        points = (line.normal @ [1, 1j]) * (line.offset + 1j * reach)
        points[~np.isin(classifier.regions(points), pair)] = complex(np.nan, np.nan)
        ax.plot(points.real * _MILLI, points.imag * _MILLI, color=_BOUNDARY_COLOUR, linewidth=1.4)


def _draw_gaussians(ax: Axes, classifier: Classifier, states: int) -> None:
    """At one and two standard deviations."""
    angle = np.linspace(0, 2 * np.pi, 80)
    for state in range(states):
        mean, colour = classifier.means[state, :, None], STATE_COLOURS[state]
        ring = np.linalg.cholesky(classifier.covariances[state]) @ [np.cos(angle), np.sin(angle)]
        for sigmas in (1, 2):
            ax.plot(*(mean + sigmas * ring) * _MILLI, color=colour, linewidth=1.1)
        side = 1 if state == 2 else -1
        x, y = (mean[:, 0] + [0, side * 3.2 * ring[1].max()]) * _MILLI
        label = rf"$|{STATES[state]}\rangle$"
        ax.text(x, y, label, color=colour, ha="center", va="center", size="large", clip_on=True)


def _draw_transitions(ax: Axes, analysis: Analysis) -> None:
    details: Details = analysis.details
    detunings = details.scan.detunings / 1e6

    def column(name: str) -> np.ndarray:
        return np.array([getattr(transition, name) for transition in details.transitions], float)

    if np.isfinite(power := column("power")).any():
        red = STATE_COLOURS[2]
        ax.errorbar(detunings, power, column("error"), fmt="o-", c=red, ms=4, lw=1, label="4 %/dB")
    for name, marker, label in (
        ("above", "X", "None up to here"),
        ("below", "v", "Already ionised"),
    ):
        if np.isfinite(bound := column(name)).any():
            ax.plot(detunings, bound, marker, color=MODEL_COLOUR, label=label)
    _label_photons(ax, analysis.results["transitions"])
    # Logarithmic, but for a linear stretch that holds 0.
    linear = np.abs(detunings[detunings != 0]).min() if detunings.any() else 1.0
    ax.set_xscale("symlog", linthresh=linear, linscale=0.4)
    ticks = _spaced(detunings, ax.xaxis.get_transform().transform(detunings))
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.minorticks_off()
    ax.set(xlabel=_detuning_label(details.scan), ylabel="Transition power (dBm)")
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best", fontsize="small")
    results = analysis.results
    if (dbc := results["tolerated_sideband_dbc"]) is not None:
        bound = "≥ " * results["tolerated_is_lower_bound"]
        gain = f"gain {bound}{results['heterodyne_gain_db']:.1f} dB"
        probe = "Three tones" if details.scan.three_tones else "One tone, no limit for PDH"
        ax.set_title(f"{probe}:\n{bound}{dbc:.1f} dBc, {gain}", fontsize="medium")


def _label_photons(ax: Axes, transitions: list[dict[str, Any]]) -> None:
    for entry in transitions:
        for name, key in (("power", "photons"), *((n, f"{n}_photons") for n in ("above", "below"))):
            if entry.get(key) is not None:
                place = entry["detuning_hz"] / 1e6, entry[f"{name}_dbm"]
                style: dict[str, Any] = {
                    "textcoords": "offset points",
                    "ha": "center",
                    "fontsize": "x-small",
                }
                ax.annotate(f"{entry[key]:.0f}", place, (0, 6), **style)
    if ax.texts:
        ax.margins(0.08, 0.12)
        ax.plot([], [], " ", label="Numbers: peak photons")


def _spaced(values: np.ndarray, positions: np.ndarray) -> list[float]:
    """Those of the values whose labels have room."""
    kept = [0]
    for k, position in enumerate(positions):
        if position - positions[kept[-1]] > np.ptp(positions) / 12:
            kept.append(k)
    return values[kept].tolist()
