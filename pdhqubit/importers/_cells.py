"""Dividing a signal among the settings of a sweep, so that no axis is pooled unasked."""

import itertools
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.importers._dataset import is_unnamed
from pdhqubit.importers._fields import Fields, axis_named
from pdhqubit.importers._names import listed, own_name, words

MAX_CELLS = 1000

Setting = dict[str, float | str]


def placements(variable: xr.Variable, signal: xr.Variable) -> list[tuple[int, ...]]:
    """The signal's axes along which an array can lie, the likeliest first.

    Named dimensions go by name. The others go by size, in order and from the last.
    """
    dims = [(dim, size) for dim, size in variable.sizes.items() if size != 1]

    def fits(axes: tuple[int, ...]) -> bool:
        return all(
            size == signal.shape[k]
            and (dim == signal.dims[k] or is_unnamed(dim) or is_unnamed(signal.dims[k]))
            for (dim, size), k in zip(dims, axes, strict=True)
        )

    if variable.shape == signal.shape and variable.dims == signal.dims:
        return [tuple(k for k, size in enumerate(signal.shape) if size != 1)]
    long = [k for k in reversed(range(signal.ndim)) if signal.shape[k] != 1]
    if len(long) > 6:
        return []
    found = list(filter(fits, itertools.permutations(long, len(dims))))
    return [axes for axes in found if list(axes) == sorted(axes)] or found


def spread(values: np.ndarray, axes: tuple[int, ...], signal: xr.Variable) -> np.ndarray:
    """An array that lies along these axes, with a value for each of the signal's."""
    shape = [size if k in axes else 1 for k, size in enumerate(signal.shape)]
    ordered = values.squeeze().transpose(np.argsort(axes).astype(int))
    return np.broadcast_to(ordered.reshape(shape), signal.shape)


def varying_axes(values: np.ndarray) -> list[int]:
    first = (np.take(values, [0], axis=k) for k in range(values.ndim))
    return [k for k, one in enumerate(first) if ((values != one) & (values == values)).any()]


@dataclass
class Cells:
    """Each cell's setting and its indices into the flattened signal."""

    rows: list[tuple[Setting, np.ndarray]] = field(default_factory=list)
    how: str = ""
    warnings: list[str] = field(default_factory=list)
    spare: list[str] = field(default_factory=list)  # arrays beside the signal that took no part


def divide(
    fields: Fields,
    signal: xr.Variable,
    inner: Collection[int],
    used: Collection[str],
    is_sweep: Callable[[np.ndarray], bool],
) -> Cells:
    """A cell for each index of the axes outside `inner`, and for each value of a swept array.

    `is_sweep` judges a spare array, given as the number of each point's value.
    """
    options, cells = fields.options, Cells()
    placed = {n: placements(fields[n], signal) for n in fields.names if n not in used}
    # An array that fits two axes does not belong to one that is known to be the states'.
    taken = {k for k in inner if not is_unnamed(signal.dims[k])}
    placed = {
        n: [w for w in ways if not taken & {*w}] or ways for n, ways in placed.items() if ways
    }
    shown, outer = _asked_for(fields, signal, inner)
    keys = [np.indices(signal.shape, sparse=True)[k] for k in outer]
    others = [k for k in range(signal.ndim) if k not in (*inner, *outer) and signal.shape[k] > 1]
    if options.pool:
        cells.how = f"; pooled along {listed(_axis_name(signal, k) for k in others)}" * bool(others)
    else:
        keys += [np.indices(signal.shape, sparse=True)[k] for k in others]
        outer += others
    keys += map(value_codes, shown.values())

    for name in sorted(placed, key=lambda name: name not in fields.data.coords):
        if name in shown or (len(placed[name]) > 1 and set(placed[name][0]) <= set(outer)):
            continue
        values = spread(fields.values(name), placed[name][0], signal)
        if not (varying := set(varying_axes(values))):
            continue
        if varying <= set(outer):
            shown |= {name: values} if len(shown) < 4 else {}
        elif fields[name].dtype.kind == "c" or not is_sweep(codes := value_codes(values).ravel()):
            cells.spare.append(name)
        elif (
            keys
            and _combined([*keys, value_codes(values)], signal).max()
            == _combined(keys, signal).max()
        ):
            continue  # it is the same throughout each cell
        elif options.pool:
            cells.how += f"; pooled over '{name}'"
        elif name in fields.data.coords:
            keys, shown = [*keys, value_codes(values)], shown | {name: values}
        elif options.by:
            cells.warnings.append(
                f"The values of '{name}' are pooled. Add --by \"{name}\" to part them."
            )
        else:
            raise InputError(
                f"{fields.path}: '{name}' takes {codes.max() + 1} values. Is it a swept setting? "
                f'Give --by "{name}" for a result at each, or --pool to take them as one.'
            )
    labelled = {k for values in shown.values() for k in varying_axes(values)}
    for k in (k for k in outer if k not in labelled):
        shown[_axis_name(signal, k)] = spread(np.arange(signal.shape[k]), (k,), signal)

    codes = _combined(keys, signal)
    if codes.max() >= MAX_CELLS:
        raise InputError(
            f"{fields.path}: {listed(shown)} takes {codes.max() + 1} values, over the limit of "
            f"{MAX_CELLS} for a sweep. Split the file, or give --pool."
        )
    order = np.argsort(codes, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
        setting = {own_name(name): values.flat[rows[0]].item() for name, values in shown.items()}
        cells.rows.append((fields.at | setting, rows))
    cells.how += f"; split by {listed(shown)}" * bool(shown)
    return cells


def _asked_for(
    fields: Fields, signal: xr.Variable, inner: Collection[int]
) -> tuple[dict[str, np.ndarray], list[int]]:
    """The arrays and the axes that `--by` names. An array that labels an axis is both."""
    arrays = {}
    axes: list[int] = []
    for wanted in fields.options.by:
        axis, name = axis_named(signal, wanted), fields.named(wanted)
        if not name and axis is None:  # 'power' for 'VNA - Output power'
            name = fields.find(re.escape(wanted.lower()), loose=True)
        if name:
            if not (ways := placements(fields[name], signal)):
                raise InputError(
                    f"{fields.path}: '{name}' has shape {fields[name].shape} and the signal "
                    f"{signal.shape}. Leave out --by, or name another array."
                )
            along = next((way for way in ways if not set(way) & set(inner)), ways[0])
            arrays[name] = spread(values := fields.values(name), along, signal)
            if not set(along) & set(inner) and np.unique(values).size == values.size:
                axes += along
        elif axis is not None:
            axes.append(axis)
        elif wanted.lower() not in fields.at:
            choices = [*fields.names, *(_axis_name(signal, k) for k in range(signal.ndim))]
            choices = fields.names if signal.ndim == 1 else list(dict.fromkeys(choices))
            raise InputError(f"{fields.path}: --by: no '{wanted}'. Choose from {listed(choices)}.")
    return arrays, axes


def _axis_name(signal: xr.Variable, axis: int) -> str:
    dim = str(signal.dims[axis])
    return words(dim)[0] if is_unnamed(dim) else own_name(dim)


def value_codes(values: np.ndarray) -> np.ndarray:
    """The rank of each value among the distinct ones."""
    return np.unique(values, return_inverse=True)[1].reshape(values.shape)


def _combined(keys: list[np.ndarray], signal: xr.Variable) -> np.ndarray:
    """A number for each point that is the same where all the keys are."""
    codes = np.zeros(signal.shape, int)
    for key in keys:
        codes = value_codes(codes * (key.max() + 1) + key)
    return codes.ravel()
