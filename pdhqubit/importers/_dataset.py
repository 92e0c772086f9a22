"""The dataset that every layout yields, built from arrays that are read only when asked for."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from pdhqubit.importers._containers import Stored
from pdhqubit.importers._kind import MAX_ARRAY_BYTES, check_size, damage_named
from pdhqubit.importers._names import as_text, name_with_unit


def dataset(
    variables: Iterable[tuple[str, Any]], how: str, swept: Iterable[str] = (), **attrs: Any
) -> xr.Dataset:
    """Variables by name, each with its unit in the name.

    Args:
        variables: A repeated name is kept apart by a space after it.
        how: The layout, for `read_as`.
        swept: The variables that the file itself marks as settings. They become coordinates.
        attrs: `at`, a setting of the whole dataset; `warnings`; `is_table`, if `--columns` works;
            `array`, the name of the one array whose columns these are.
    """
    named: dict[str, Any] = {}
    for name, variable in variables:
        while name in named:
            name += " "
        named[name] = variable
    return xr.Dataset(named, attrs={"how": how, **attrs}).set_coords(list(swept))


def unnamed_dims(shape: Sequence[int]) -> tuple[str, ...]:
    return tuple(f"axis{k} of {size}" for k, size in enumerate(shape))


def is_unnamed(dim: object) -> bool:
    return bool(re.fullmatch(r"axis\d+ of \d+", str(dim)))


class Loader:
    """Reads one file's arrays, and keeps their total within the limit."""

    def __init__(self, path: Path) -> None:
        self.path, self.loaded = path, 0
        self._sizes: dict[str, int] = {}

    def raw(self, stored: Stored) -> np.ndarray:
        array = stored.array
        # A compressed chunk is unpacked whole, and a small integer becomes a float.
        count = max(math.prod(array.shape), math.prod(getattr(array, "chunks", None) or ()))
        self.loaded += count * max(array.dtype.itemsize, 8)
        check_size(self.path, self.loaded, MAX_ARRAY_BYTES)
        with damage_named(self.path):
            values = np.asarray(array[()])
        return values.T if stored.transposed else values

    def variables(self, arrays: Mapping[str, Stored]) -> Iterator[tuple[str, xr.Variable]]:
        """A record array gives a variable for each of its fields."""
        for name, stored in arrays.items():
            fields = stored.array.dtype.names
            unit = stored.attrs.get("units", stored.attrs.get("unit", ""))
            if not fields or (fields == ("real", "imag") and name != "array"):
                yield name_with_unit(name, unit), self.variable(stored)
                continue
            for part in fields:
                yield f"{name}::{part}".removeprefix("array::"), self.variable(stored, part)

    def variable(self, stored: Stored, part: str | None = None) -> xr.Variable:
        lazy = _Lazy(self, stored, part)
        dims = list(unnamed_dims(lazy.shape))
        for k, (name, size) in enumerate(zip(stored.dims, lazy.shape, strict=False)):
            if name and name not in dims and self._sizes.setdefault(name, size) == size:
                dims[k] = name
        return xr.Variable(dims, indexing.LazilyIndexedArray(lazy))


class _Lazy(BackendArray):
    """An array as floats, complex numbers or text."""

    def __init__(self, loader: Loader, stored: Stored, part: str | None) -> None:
        self._loader, self._stored, self._part = loader, stored, part
        self._values: np.ndarray | None = None
        dtype, shape = stored.array.dtype, stored.array.shape
        dtype = dtype[part] if part else dtype
        self.shape = (*(shape[::-1] if stored.transposed else shape), *dtype.shape)
        is_complex = dtype.base.kind == "c" or dtype.names == ("real", "imag")
        is_real = dtype.base.kind in "biufmM"
        self.dtype = np.dtype(complex if is_complex else float if is_real else object)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        if self._values is None:
            values = self._loader.raw(self._stored)
            with damage_named(self._loader.path):
                self._values = self._converted(values[self._part] if self._part else values)
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._values.__getitem__
        )

    def _converted(self, values: np.ndarray) -> np.ndarray:
        if self.dtype == object:
            return np.array([as_text(v)[:80] for v in values.flat], object).reshape(values.shape)
        if values.dtype.names:
            return values["real"] + 1j * values["imag"].astype(float)
        if values.dtype.kind in "mM":
            return (values - values.min()) / np.timedelta64(1, "s")
        # netCDF packs numbers into integers, and marks those that are missing.
        keys = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")
        packing = {key: self._stored.attrs[key] for key in keys if key in self._stored.attrs}
        if packing:
            packing |= (
                {"_Unsigned": as_text(packing["_Unsigned"])} if "_Unsigned" in packing else {}
            )
            packed = xr.Dataset({"v": (unnamed_dims(values.shape), values, packing)})
            values = xr.decode_cf(packed)["v"].to_numpy()
        return values.astype(self.dtype)
