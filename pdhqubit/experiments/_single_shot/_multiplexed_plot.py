"""Several qubits read at once: each one's map, the plan of the tones, and the crosstalk."""

import math
from collections.abc import Mapping
from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, FigureBase
from matplotlib.lines import Line2D

from pdhqubit.analysis import Analysis
from pdhqubit.plots import MODEL_COLOUR, SERIES_COLOURS, draw_fraction_bar, draw_method, new_figure

_COLUMNS = 4
_IMAGE_HEIGHT = 0.3  # of the axes; the images' places are known, and their powers are not
_GREY = "0.55"


def plot_multiplexed(
    results: Mapping[str, Any],
    qubits: Mapping[str, Analysis],
    tones: np.ndarray,
    powers: np.ndarray,
    resonances: np.ndarray,
) -> Figure:
    """`tones` in Hz and `powers` in dBm are (qubits, 3); `resonances` are (qubits, 2)."""
    rows = math.ceil(len(qubits) / _COLUMNS)
    figure = new_figure(13, 5.2 * rows + 3.9)
    grid = figure.add_gridspec(2, 1, height_ratios=(5.2 * rows, 3.6))
    top, bottom = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    _draw_maps(top, qubits, results["crosstalk_method"], rows)
    plan, matrix = bottom.subplots(1, 2, width_ratios=(5, 2 + len(qubits) // 6))
    _draw_plan(plan, list(qubits), tones / 1e9, powers, resonances / 1e9, results["plan"])
    _draw_crosstalk(matrix, list(qubits), results)
    return figure


def _draw_maps(panel: FigureBase, qubits: Mapping[str, Analysis], method: str, rows: int) -> None:
    columns = math.ceil(len(qubits) / rows)
    axes = panel.subplots(2 * rows, columns, height_ratios=(5, 2) * rows)
    pairs = list(zip(axes[::2].flat, axes[1::2].flat, strict=True))
    for (top, bottom), (name, analysis) in zip(pairs, qubits.items(), strict=False):
        draw_method(top, bottom, analysis, method, "V")
        top.set_title(f"{name}, {top.get_title()}")
    for top, bottom in pairs[len(qubits) :]:
        top.set_axis_off()
        bottom.set_axis_off()
    for ax in axes[1::2, 0]:
        ax.set_ylabel("Shots per bin")
    panel.legend(
        *axes[1, 0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
    )
    draw_fraction_bar(axes[0, -1])


def _draw_plan(
    ax: Axes,
    names: list[str],
    tones: np.ndarray,
    powers: np.ndarray,
    resonances: np.ndarray,
    plan: Mapping[str, float],
) -> None:
    floor, top = powers.min() - 10, powers.max() + 5
    for name, own, power, pair, colour in zip(
        names, tones, powers, resonances, cycle(SERIES_COLOURS), strict=False
    ):
        ax.vlines(own, floor, power, color=colour, linewidth=1.6)
        ax.plot(own, power, "o", color=colour, markersize=4)
        ax.plot(pair.mean(), floor, "^", color=colour, markersize=8, clip_on=False, zorder=3)
        ax.annotate(
            name, (own[1], power[1]), (0, 6), textcoords="offset points", ha="center", color=colour
        )
    ax.set(ylim=(floor, top), xlabel="Frequency (GHz)", ylabel="Power at the fridge (dBm)")
    ax.set_xlim(ax.get_xlim())
    legend = [Line2D([], [], marker="^", linestyle="", color=_GREY, label="Resonator")]
    for key, label, style in (("generator", "Generator", "--"), ("lo", "LO", ":")):
        if (place := plan.get(f"{key}_frequency_hz")) is None:
            continue
        label = f"{label} ({place / 1e9:.3f} GHz) and its images"
        legend.append(
            ax.axvline(place / 1e9, color=MODEL_COLOUR, linestyle=style, lw=1, label=label)
        )
        height = floor + _IMAGE_HEIGHT * (top - floor)
        ax.vlines(
            2 * place / 1e9 - tones.ravel(), floor, height, _GREY, linestyle=style, linewidth=1
        )
    ax.legend(
        handles=legend, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=3, frameon=False
    )
    ax.set_title(f"Tone plan, with a crest factor of {plan['crest_factor_db']:.1f} dB")


def _draw_crosstalk(ax: Axes, names: list[str], results: Mapping[str, Any]) -> None:
    matrix, errors = (100 * np.array(results[key]) for key in ("crosstalk", "crosstalk_err"))
    others = np.ma.masked_array(matrix, np.eye(len(names), dtype=bool))
    reach = max(np.abs(others).max(), 6 * np.median(errors))  # so that noise stays pale
    ax.set_facecolor("0.88")
    ax.imshow(others, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto")
    for (read, driven), value in np.ndenumerate(matrix):
        text = f"{round(value, 1) + 0.0:.1f}\n± {errors[read, driven]:.1f}".replace("-", "−")
        colour = "white" if read != driven and abs(value) > 0.6 * reach else "black"
        size = 9 if len(names) <= 5 else 7
        ax.text(driven, read, text, ha="center", va="center", color=colour, fontsize=size)
    ax.set_xticks(range(len(names)), names)
    ax.set_yticks(range(len(names)), names)
    ax.set(xlabel="Prepared in e, not g", ylabel="Read as e", title="Crosstalk (percentage points)")
