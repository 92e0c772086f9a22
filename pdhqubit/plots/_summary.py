"""The default figure: a run's values against its axes, as curves or as maps."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pdhqubit.analysis import si_prefix
from pdhqubit.plots._style import SERIES_COLOURS, new_figure

_MOST_CURVES = 4  # an axis with so few values gives curves, and not a map
_MOST_PANELS = 4


def plot_summary(data: xr.Dataset) -> Figure:
    """`data` lies along `index`. It shows the populations, or else the first column."""
    names = [str(name) for name in data if str(name).endswith("_population")]
    names = names[-_MOST_PANELS:] if len(names) > 1 else [str(next(iter(data)))]
    varying = [str(name) for name, axis in data.coords.items() if np.ptp(axis.values)]
    *outer, x = varying or [str(next(iter(data.coords)))]
    note = ", ".join(f"{name} = {data[name].values[0]:g}" for name in outer[:-1])
    for name in outer[:-1]:
        data = data.isel(index=data[name].values == data[name].values[0])
    figure = new_figure(2 + 4.4 * len(names), 4)
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        if outer and np.unique(data[outer[-1]]).size > _MOST_CURVES:
            _map(axes, data, name, x, outer[-1])
        else:
            _curves(axes, data, name, x, outer[-1:])
        if not np.isfinite(data[name]).any():
            axes.text(
                0.5, 0.5, "No values: see the warnings", ha="center", transform=axes.transAxes
            )
        axes.set_title(note and f"At {note}", fontsize="medium")
    return figure


def _curves(axes: Axes, data: xr.Dataset, name: str, x: str, by: Sequence[str]) -> None:
    (across, x_label), (values, y_label) = _scaled(data[x]), _scaled(data[name])
    errors = _scaled(data[name], data.get(f"{name}_err"))[0] if f"{name}_err" in data else None
    keys, title = _scaled(data[by[0]]) if by else (np.zeros(across.size), "")
    for key, colour in zip(np.unique(keys), SERIES_COLOURS, strict=False):
        own = np.flatnonzero(keys == key)[np.argsort(across[keys == key], kind="stable")]
        bars = None if errors is None else errors[own]
        axes.errorbar(
            across[own], values[own], bars, fmt="o-", ms=3, lw=0.8, c=colour, label=f"{key:g}"
        )
    if by:
        axes.legend(title=title, frameon=False)
    axes.set(xlabel=x_label, ylabel=y_label)


def _map(axes: Axes, data: xr.Dataset, name: str, x: str, y: str) -> None:
    (across, x_label), (up, y_label), (values, label) = (_scaled(data[key]) for key in (x, y, name))
    (columns, column), (rows, row) = (np.unique(v, return_inverse=True) for v in (across, up))
    grid = np.full((rows.size, columns.size), np.nan)
    grid[row, column] = values
    mesh = axes.pcolormesh(columns, rows, grid, shading="nearest")
    axes.figure.colorbar(mesh, label=label)
    axes.set(xlabel=x_label, ylabel=y_label)


def _scaled(column: xr.DataArray, instead: xr.DataArray | None = None) -> tuple[np.ndarray, str]:
    """The values with a prefix that suits them, and their label."""
    values = (column if instead is None else instead).values
    label = column.attrs.get("long_name", str(column.name)).removesuffix(", uneven: plot as mesh")
    if np.iscomplexobj(values):
        values, label = np.abs(values), f"|{label}|"
    unit, prefix, power = column.attrs.get("units", ""), "", 0
    largest = np.nan_to_num(np.abs(column.values)).max()
    if unit in ("s", "Hz", "V", "A") and largest:
        prefix, power = si_prefix(largest, unit)
    text = f"{label} ({prefix}{unit})" if unit else label
    return values / 10.0**power, text.replace("$", r"\$")
