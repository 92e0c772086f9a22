"""From a path to its datasets, and through them to whatever a command reads."""

import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.config import read_text
from pdhqubit.importers._array_layouts import ARRAY_LAYOUTS
from pdhqubit.importers._containers import stored_arrays
from pdhqubit.importers._dataset import Loader, dataset
from pdhqubit.importers._fields import Fields, Unrecognised
from pdhqubit.importers._kind import damage_named, kind_of
from pdhqubit.importers._names import listed
from pdhqubit.importers._options import Options
from pdhqubit.importers._table import column_names
from pdhqubit.importers._text_layouts import TEXT_LAYOUTS

Part = TypeVar("Part")

_MOST_COLUMNS = 12
_MOST_GROUPS = 1000
_QUBIT = re.compile(r"(?<!fre)(?<!^i)(?:qubit|qb|q)_?(\d+)", re.I)


@dataclass(frozen=True)
class Reading(Generic[Part]):
    """What was read: a part for each cell, how the file was read, and what to warn of."""

    parts: list[Part]
    how: str
    warnings: list[str] = field(default_factory=list)


Reader = Callable[[Fields], Reading[Part]]


def read_file(
    path: Path, options: Options, read: Reader[Part], divide: bool = True
) -> Reading[Part]:
    """Apply `read` to each dataset of a file. With `divide`, to its groups or qubits if need be."""
    with ExitStack() as stack, np.errstate(all="ignore"):
        with damage_named(path):
            datasets = _datasets(path, options, stack)
        return _first_readable(path, options, read, _divisions(path, options, datasets, divide))


def _datasets(path: Path, options: Options, stack: ExitStack) -> list[xr.Dataset]:
    if (kind := kind_of(path)) == "text":
        text = read_text(path)
        return next(filter(None, (list(layout(path, text, options)) for layout in TEXT_LAYOUTS)))
    arrays, loader = stored_arrays(path, kind, stack), Loader(path)
    found = next(filter(None, (list(layout(arrays, loader)) for layout in ARRAY_LAYOUTS)))
    return [data.assign_attrs(how=f"{data.attrs['how']} {kind}".strip()) for data in found]


def _divisions(
    path: Path, options: Options, datasets: list[xr.Dataset], divide: bool
) -> Iterator[Iterable[xr.Dataset]]:
    """Ways to see the file, in the order in which they are tried."""
    if len(datasets) == 1 and (table := _as_table(path, options, datasets[0])) is not None:
        yield [table]
        if options.columns:
            return
    elif options.columns and not datasets[0].attrs.get("is_table"):
        raise Fields(path, datasets[0], options).refusal("which arrays are meant?", "ROLE")
    yield datasets
    for split in (_by_group, _by_qubit) if divide else ():
        yield itertools.chain.from_iterable(split(path, data) for data in datasets)


def _first_readable(
    path: Path,
    options: Options,
    read: Reader[Part],
    divisions: Iterable[Iterable[xr.Dataset]],
) -> Reading[Part]:
    refusals: list[Unrecognised] = []
    for division in divisions:
        readings = []
        skipped: list[str] = []
        for data in division:
            try:
                readings.append(read(Fields(path, data, options).picked()))
            except Unrecognised as refusal:
                skipped += map(str, data.attrs.get("at", {}).values())
                # Those of a part, or of an array seen as a table, would not list the whole file.
                refusals += [refusal] * (not data.attrs.get("is_view") or bool(options.columns))
        if readings:
            warnings = [warning for reading in readings for warning in reading.warnings]
            if skipped and not (options.pick or options.parameter):
                warnings.append(f"Nothing was read from {listed(skipped)}.")
            parts = [part for reading in readings for part in reading.parts]
            how = readings[0].how + f"; {len(readings) - 1} more alike" * (len(readings) > 1)
            return Reading(parts, how, list(dict.fromkeys(warnings)))
    raise InputError(*refusals[0].args)


def _as_table(path: Path, options: Options, data: xr.Dataset) -> xr.Dataset | None:
    """A file's only array, if it is a few long columns or rows."""
    held = [str(name) for name, v in data.variables.items() if v.size > 1]
    arrays = [data.variables[name].squeeze() for name in held]
    if len(arrays) != 1 or arrays[0].ndim != 2 or min(arrays[0].shape) > _MOST_COLUMNS:
        return None
    if arrays[0].dtype == object:
        return None
    values = arrays[0].values
    columns = [
        c if c.imag.any() else c.real
        for c in (values.T if np.less(*values.shape[::-1]) else values)
    ]
    names = column_names(path, [], options.columns, len(columns))
    variables = zip(names, (("row", column) for column in columns), strict=True)
    how = f"{data.attrs['how']} of {len(names)} columns"
    has_names = bool(options.columns)
    return dataset(variables, how, is_table=True, is_view=True, has_names=has_names, array=held[0])


def _by_group(path: Path, data: xr.Dataset) -> Iterator[xr.Dataset]:
    """Each innermost group, with the arrays of the groups above it."""
    groups: dict[str, list[str]] = {}
    for name, variable in data.variables.items():
        if variable.size > 1:
            groups.setdefault(str(name).rpartition("::")[0], []).append(str(name))
    _check_count(path, len(groups.keys() - {""}), "groups")
    for group in filter(None, groups):
        steps = group.split("::")
        names = [n for k in range(len(steps) + 1) for n in groups.get("::".join(steps[:k]), [])]
        yield _part(data, {name: name for name in names}, {"group": "/".join(steps)})


def _by_qubit(path: Path, data: xr.Dataset) -> Iterator[xr.Dataset]:
    """The arrays whose names hold one qubit's, such as yq01 or I_q1, and those that hold none."""
    tags = {str(name): _QUBIT.search(str(name)) for name in data.variables}
    tags = {name: tag if tag and tag[0] != name else None for name, tag in tags.items()}
    qubits = {tag[1]: tag[0] for tag in tags.values() if tag}
    _check_count(path, len(qubits), "qubits")
    for number, qubit in qubits.items():
        names = {
            name: name.replace(tag[0], " ").strip("_ ") if tag else name
            for name, tag in tags.items()
            if not tag or tag[1] == number
        }
        yield _part(data, names, {"qubit": qubit})


def _check_count(path: Path, count: int, what: str) -> None:
    if count > _MOST_GROUPS:
        raise InputError(
            f"{path}: {count} {what} are over the limit of {_MOST_GROUPS}. "
            "Split the file, or choose arrays by their full names with --pick."
        )


def _part(data: xr.Dataset, names: dict[str, str], at: dict[str, str]) -> xr.Dataset:
    """Some of the variables, under new names."""
    attrs: dict[str, Any] = data.attrs | {"at": data.attrs.get("at", {}) | at, "is_view": True}
    variables = {old: data.variables[old].to_base_variable() for old in names}
    for old, variable in variables.items():
        variable.attrs = {"aliases": [old]} | variable.attrs
    swept = [new for old, new in names.items() if old in data.coords]
    return dataset(((names[old], v) for old, v in variables.items()), swept=swept, **attrs)
