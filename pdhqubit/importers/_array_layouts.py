"""How measurement software lays out an array file. A layout yields nothing for another's file."""

import json
import re
from collections.abc import Iterator

import numpy as np
import xarray as xr

from pdhqubit.importers._containers import Stored
from pdhqubit.importers._dataset import Loader, dataset
from pdhqubit.importers._names import as_text, name_with_unit

Arrays = dict[str, Stored]


def quantify(arrays: Arrays, loader: Loader) -> Iterator[xr.Dataset]:
    """Settings x0, x1, ... and readings y0, y1, ..., whose meaning is in their attributes."""

    def numbered(letter: str) -> list[tuple[str, xr.Variable]]:
        found: list[tuple[str, xr.Variable]] = []
        while (key := f"{letter}{len(found)}") in arrays:
            attrs, variable = arrays[key].attrs, loader.variable(arrays[key])
            variable.attrs["aliases"] = [key, as_text(attrs.get("name", key))]
            name = as_text(attrs.get("long_name", "")) or variable.attrs["aliases"][1]
            found.append((name_with_unit(name, attrs.get("units", "")), variable))
        return found

    if not ("x0" in arrays and "y0" in arrays and {"name", "long_name"} & {*arrays["y0"].attrs}):
        return
    settings, readings = numbered("x"), numbered("y")
    swept = [name for name, _ in settings]
    kinds = [re.sub(r"\d", "", name) for name, _ in readings]
    if len(kinds) < 4 or kinds != kinds[:2] * (len(kinds) // 2) or kinds[0] == kinds[1]:
        yield dataset(settings + readings, "Quantify", swept, paired=True)
        return
    for k in range(0, len(readings), 2):  # a pair of readings for each channel
        pair = list(zip(kinds[:2], (variable for _, variable in readings[k : k + 2]), strict=True))
        yield dataset(settings + pair, "Quantify", swept, paired=True, at={"readout": k // 2})


def pycqed(arrays: Arrays, loader: Loader) -> Iterator[xr.Dataset]:
    """One matrix of settings and then readings, with their names in its group's attributes."""
    stored = arrays.get("Experimental Data::Data")
    attrs = getattr(getattr(stored and stored.array, "parent", None), "attrs", {})
    if stored is None or "value_names" not in attrs:
        return

    def names(kind: str) -> list[str]:
        found = np.atleast_1d(attrs.get(f"{kind}_names", []))
        units = [*np.atleast_1d(attrs.get(f"{kind}_units", [])), *[""] * found.size]
        return [
            name_with_unit(as_text(name), unit) for name, unit in zip(found, units, strict=False)
        ]

    swept, columns = names("sweep_parameter"), loader.raw(stored).astype(float).T
    named = zip(swept + names("value"), (("row", column) for column in columns), strict=True)
    yield dataset(named, "PycQED", swept, paired=True)


def labber(arrays: Arrays, loader: Loader) -> Iterator[xr.Dataset]:
    """Channels as (inner step, channel, outer steps), and traces as (point, part, step)."""
    logs = [key.removesuffix("Data::Channel names") for key in arrays]
    logs = [log for log in logs if log not in arrays and f"{log}Data::Data" in arrays]

    def rows(key: str) -> list[list[str]]:
        return [list(map(as_text, row)) for row in loader.raw(arrays[key])] if key in arrays else []

    for count, log in enumerate(logs, 1):
        units = {row[0]: row[3] for row in rows("Channels") if len(row) > 3}
        logged = [row[0] for row in rows("Log list")]
        data = loader.raw(arrays[f"{log}Data::Data"]).astype(float)
        steps = data.shape[0] * data.shape[2]
        channels: dict[str, np.ndarray] = {}
        for k, (name, *_) in enumerate(rows(f"{log}Data::Channel names")):
            values = data[:, k].ravel(order="F")  # a complex channel takes two columns
            channels[name] = channels[name] + 1j * values if name in channels else values
        traces = [
            key
            for key, stored in arrays.items()
            if key.startswith(f"{log}Traces::") and len(stored.array.shape) == 3
        ]
        # A log that was stopped early has fewer traces than steps.
        steps = min([steps] * bool(channels) + [arrays[k].array.shape[2] for k in traces] or [0])
        named = {name: name_with_unit(name, units.get(name, "")) for name in channels}
        swept = [named[name] for name in channels if name not in logged and (traces or logged)]
        variables = [(named[name], ("step", values[:steps])) for name, values in channels.items()]
        for key in traces:
            trace, axis = _labber_trace(arrays, loader, key, steps)
            variables += [trace, axis]
            swept.append(axis[0])
        yield dataset(variables, "Labber", swept, at={"log": count} if len(logs) > 1 else {})


def _labber_trace(arrays: Arrays, loader: Loader, key: str, steps: int) -> tuple:
    """The trace and its axis, each as a name and a variable."""
    name, attrs = key.rpartition("Traces::")[2], arrays[key].attrs
    data = loader.raw(arrays[key]).astype(float)[..., :steps]
    is_complex = attrs.get("complex", data.shape[1] > 1)
    values = data[:, 0] + 1j * data[:, 1] if is_complex else data[:, 0]
    points = np.arange(len(values))[:, None]
    if f"{key}_N" in arrays:
        values = np.where(points < loader.raw(arrays[f"{key}_N"])[:steps], values, np.nan)
    if f"{key}_t0dt" in arrays:
        start, step = loader.raw(arrays[f"{key}_t0dt"])[:steps].T
        x = start + step * points
    else:  # an uneven axis is stored beside the values
        x = data[:, -1] if data.shape[1] > 1 + is_complex else points.astype(float)
    dims = (f"point of {name}", "step")
    axis = name_with_unit(f"{name}::{as_text(attrs.get('x, name', 'x'))}", attrs.get("x, unit", ""))
    return (f"{name}::{name}", (dims, values, {"aliases": [key]})), (
        axis,
        (dims, np.broadcast_to(x, values.shape)),
    )


def qibocal(arrays: Arrays, loader: Loader) -> Iterator[xr.Dataset]:
    """An array for each qubit, or each [qubit, state]; its name is that key in JSON."""
    try:
        keys = {name: json.loads(name) for name in arrays}
    except (ValueError, RecursionError):
        return
    if not any(isinstance(k, list | str) or arrays[n].array.dtype.names for n, k in keys.items()):
        return
    qubits: dict[str, list[xr.Dataset]] = {}
    for name, key in keys.items():
        qubit, *rest = key if isinstance(key, list) else [key]
        array = loader.raw(arrays[name])
        if array.dtype.names:
            columns = {field: array[field].ravel() for field in array.dtype.names}
        elif array.shape[-1:] == (2,):
            columns = {"i": array[..., 0].ravel(), "q": array[..., 1].ravel()}
        else:
            columns = {"signal": array.ravel()}
        rows = xr.Dataset({field: ("row", values * 1.0) for field, values in columns.items()})
        for k, value in enumerate(rest, 1):
            is_state = k == 1 and type(value) is int and 0 <= value <= 2 and "state" not in rows
            rows.coords["state" if is_state else f"key {k}"] = ("row", [value] * rows.sizes["row"])
        qubits.setdefault(str(qubit), []).append(rows)
    for qubit, parts in qubits.items():
        yield xr.concat(parts, "row").assign_attrs(how="Qibocal", at={"qubit": qubit})


def named_arrays(arrays: Arrays, loader: Loader) -> Iterator[xr.Dataset]:
    """Any other file: its arrays as they are named."""
    yield dataset(loader.variables(arrays), "")


ARRAY_LAYOUTS = (quantify, pycqed, labber, qibocal, named_arrays)
