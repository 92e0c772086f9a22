"""Named arrays in npz, npy, HDF5 and netCDF files. Nothing is ever unpickled."""

import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.importers._fields import UNITS, Fields, words
from pdhqubit.importers._kind import (
    MAX_ARRAY_BYTES,
    Kind,
    check_size,
    kind_of,
    refusal_of_pickle,
)
from pdhqubit.importers._table import Layout, read_table

_DAMAGE = (OSError, ValueError, KeyError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)
_DESCRIPTIONS = {"npz": "npz", "npy": "npy", "hdf5": "HDF5", "netcdf3": "netCDF 3"}


@dataclass
class Arrays:
    """A name is the array's groups and its own, joined by '::', then its unit if it has one."""

    path: Path
    how: str
    arrays: dict[str, Any]
    loaded: int = 0

    def __post_init__(self) -> None:
        self.names = list(self.arrays)

    def numbers(self, name: str) -> np.ndarray:
        array = self.values(name)
        if array.dtype.kind not in "fc":
            raise InputError(f"{self.path}: '{name}' does not hold numbers. Save it as numbers.")
        return array

    def values(self, name: str) -> np.ndarray:
        if not isinstance(source := self.arrays[name], np.ndarray):
            # HDF5 is read only when asked for, so raw traces beside the shots cost nothing.
            self.loaded += (source.size or 0) * source.dtype.itemsize
            check_size(self.path, self.loaded, MAX_ARRAY_BYTES)
            with _damage_named(self.path):
                source = self.arrays[name] = np.asarray(source[()])
        if source.dtype.kind in "mM":
            return (source - source.min()) / np.timedelta64(1, "s")
        if source.dtype.kind in "biufc":
            return source.astype(complex if source.dtype.kind == "c" else float)
        texts = [
            v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in source.flat
        ]
        return np.array(texts, str).reshape(source.shape)


@contextmanager
def open_fields(path: Path, layout: Layout) -> Iterator[Fields]:
    """The columns or arrays of a file of any kind."""
    kind = kind_of(path)
    if kind == "text":
        yield read_table(path, layout)
        return
    if layout.columns:
        raise InputError(f"{path}: --columns is for text tables. Rename the arrays in the file.")
    with ExitStack() as stack:
        with _damage_named(path):
            arrays = dict(_unpacked(path, _contents(path, kind, stack)))
        yield Arrays(path, _DESCRIPTIONS[kind], arrays)


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        reason = str(error).partition("\n")[0][:120]
        raise InputError(
            f"{path}: the file is damaged, or still being written ({reason}). Copy it again."
        ) from None


def _contents(path: Path, kind: Kind, stack: ExitStack) -> dict[str, Any]:
    if kind == "npz":
        return _npz(path, stack.enter_context(zipfile.ZipFile(path)))
    if kind == "npy":
        with path.open("rb") as file:
            load = f"np.load({str(path)!r}, allow_pickle=True).item()"
            check_size(path, _declared_size(path, file, load), MAX_ARRAY_BYTES)
        return {"": np.load(path, allow_pickle=False)}
    if kind == "netcdf3":
        from scipy.io import netcdf_file

        variables = stack.enter_context(netcdf_file(path, mmap=False)).variables
        return {_with_unit(k, getattr(v, "units", "")): v.data for k, v in variables.items()}
    import h5py

    found = {}

    def collect(name: str, item: Any) -> None:
        # netCDF stores a dimension without coordinates as a dataset of zeros.
        bare_dimension = "not a netCDF variable" in str(item.attrs.get("NAME"))
        if isinstance(item, h5py.Dataset) and not bare_dimension:
            found[_with_unit(name, item.attrs.get("units", item.attrs.get("unit", "")))] = item

    stack.enter_context(h5py.File(path, "r")).visititems(collect)
    return found


def _npz(path: Path, archive: zipfile.ZipFile) -> dict[str, np.ndarray]:
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError(
            f"{path}: this is a workbook or a zip archive, not an npz file. Save the data as CSV."
        )
    load = (
        "{k: v.item() if v.shape == () else v"
        f" for k, v in np.load({str(path)!r}, allow_pickle=True).items()}}"
    )
    size = 0
    for name in members:
        with archive.open(name) as file:
            size += _declared_size(path, file, load)
    check_size(path, size, MAX_ARRAY_BYTES)
    arrays = {}
    for name in members:
        with archive.open(name) as file:
            arrays[name.removesuffix(".npy")] = np.lib.format.read_array(file, allow_pickle=False)
    return arrays


def _declared_size(path: Path, file: IO[bytes], load: str) -> int:
    """An array's size in memory from its header alone, which also tells whether it is pickled."""
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise refusal_of_pickle(path, "holds Python objects as a pickle", load)
    return math.prod(shape) * dtype.itemsize


def _with_unit(name: str, unit: object) -> str:
    text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    # The first word alone, for netCDF's "seconds since ...".
    first = next(iter(words(text)), "")
    return f"{name} ({first})" if first in UNITS and words(name)[-1:] != [first] else name


def _unpacked(path: Path, contents: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    """A structured array is a group of its fields."""
    for name, array in contents.items():
        name = name.replace("/", "::")
        if array.dtype.names:
            check_size(path, array.size * array.dtype.itemsize, MAX_ARRAY_BYTES)
            for field in array.dtype.names:
                yield f"{name}::{field}".removeprefix("::"), array[field]
        else:
            yield name, array
