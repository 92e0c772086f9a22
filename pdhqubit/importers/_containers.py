"""The arrays in npz, npy, HDF5, netCDF, MATLAB and JSON files. Nothing is ever unpickled."""

import json
import math
import mmap
import re
import struct
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.config import read_text
from pdhqubit.importers._kind import (
    MAX_ARRAY_BYTES,
    Kind,
    check_nesting,
    check_size,
    refusal_of_pickle,
)
from pdhqubit.importers._matlab import load_matlab
from pdhqubit.importers._names import as_text


@dataclass(frozen=True)
class Stored:
    """An array as the file holds it. One in an HDF5 file has not been read yet."""

    array: Any
    dims: tuple[str, ...] = ()  # "" for an axis that has no name
    attrs: Mapping[str, Any] = field(default_factory=dict)
    transposed: bool = False


Found = Iterator[tuple[str, Stored]]


def stored_arrays(path: Path, kind: Kind, stack: ExitStack) -> dict[str, Stored]:
    """By name, with the groups before it: 'run::shots'. `stack` keeps the file open."""
    readers = {"npz": _npz, "npy": _npy, "HDF5": _hdf5, "netCDF 3": _netcdf3}
    readers |= {"MATLAB 7.3": _hdf5, "MATLAB": _matlab, "JSON": _json}
    arrays: dict[str, Stored] = {}
    for name, stored in readers[kind](path, stack):
        arrays[name.strip("/").replace("/", "::") or "array"] = stored
        check_nesting(path, count=len(arrays))
    return arrays


def _npy(path: Path, stack: ExitStack) -> Found:
    with path.open("rb") as file:
        load = f"np.load({str(path)!r}, allow_pickle=True).item()"
        check_size(path, _declared_size(path, file, load), MAX_ARRAY_BYTES)
    yield "", Stored(np.load(path, allow_pickle=False))


def _npz(path: Path, stack: ExitStack) -> Found:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [name for name in archive.namelist() if name.endswith(".npy")]
    if not members:
        raise InputError(
            f"{path}: this is a workbook or a zip archive, not an npz file. Save the data as CSV."
        )
    check_nesting(path, count=len(members))
    load = (
        "{k: v.item() if v.shape == () else v"
        f" for k, v in np.load({str(path)!r}, allow_pickle=True).items()}}"
    )
    size = 0
    for name in members:
        with archive.open(name) as file:
            size += _declared_size(path, file, load)
    check_size(path, size, MAX_ARRAY_BYTES)
    for name in members:
        with archive.open(name) as file:
            array = np.lib.format.read_array(file, allow_pickle=False)
        yield name.removesuffix(".npy"), Stored(array)


def _declared_size(path: Path, file: IO[bytes], load: str) -> int:
    """An array's size in memory from its header alone, which also tells whether it is pickled."""
    npy = np.lib.format
    old = npy.read_magic(file) == (1, 0)
    shape, _, dtype = npy.read_array_header_1_0(file) if old else npy.read_array_header_2_0(file)
    if dtype.hasobject:
        raise refusal_of_pickle(path, "holds Python objects as a pickle", load)
    return abs(math.prod(shape)) * dtype.itemsize


def _netcdf3(path: Path, stack: ExitStack) -> Found:
    from scipy.io import netcdf_file

    file = netcdf_file(stack.enter_context(path.open("rb")), mmap=False)
    for name, variable in file.variables.items():
        array, dims = variable.data, variable.dimensions
        if array.dtype == "S1" and array.ndim > 1:  # text is stored a letter at a time
            array, dims = np.ascontiguousarray(array).view(f"S{array.shape[-1]}")[..., 0], dims[:-1]
        yield name, Stored(array, dims, variable._attributes)


def _hdf5(path: Path, stack: ExitStack) -> Found:
    import h5py

    _check_heaps(path)
    file = stack.enter_context(h5py.File(path, "r"))
    # No recursion and no links, so that a file cannot send the walk round or into another file.
    waiting = [("", file["/"])]
    seen: set[object] = set()
    while waiting:
        name, item = waiting.pop()
        check_nesting(path, name.count("/"), len(seen) + len(waiting))
        if isinstance(item, h5py.Group) and item.id not in seen:
            seen.add(item.id)
            keys = [k for k in item if isinstance(item.get(k, getlink=True), h5py.HardLink)]
            hidden = ("#refs#", "#subsystem#")
            waiting += [(f"{name}/{k}", item[k]) for k in reversed(keys) if k not in hidden]
        elif not isinstance(item, h5py.Dataset) or item.shape is None or item.external:
            continue
        elif h5py.check_ref_dtype(item.dtype):  # a MATLAB cell array
            if item.id not in seen and "MATLAB_class" in item.attrs:
                seen.add(item.id)
                check_nesting(path, count=item.size)
                waiting += reversed([(f"{name}/{k}", file[r]) for k, r in enumerate(item[()].flat)])
        elif _holds_data(item.attrs):
            yield name, Stored(item, _dims(item), item.attrs, "MATLAB_class" in item.attrs)


def _holds_data(attrs: Mapping[str, Any]) -> bool:
    """netCDF stores a dimension without coordinates as zeros, and MATLAB stores text as numbers."""
    is_bare_dimension = "not a netCDF variable" in str(attrs.get("NAME"))
    return not is_bare_dimension and as_text(attrs.get("MATLAB_class")) != "char"


def _check_heaps(path: Path) -> None:
    """The HDF5 library never returns from a heap of strings in which a free block has no length."""
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        start = -1
        while (start := content.find(b"GCOL\x01", start + 1)) >= 0:
            size = int.from_bytes(content[start + 8 : start + 16], "little")
            at, end = start + 16, start + size
            # Only a heap fits in the file: the same five bytes may also occur among numbers.
            while at + 16 <= end <= len(content):
                index, length = struct.unpack_from("<H6xQ", content, at)
                if not 0 < (step := 16 + -(-length // 8) * 8 if index else length) <= end - at:
                    raise ValueError("its text is unreadable")
                at += step


def _dims(item: Any) -> tuple[str, ...]:
    if item.ndim == 1 and as_text(item.attrs.get("CLASS")) == "DIMENSION_SCALE":
        names = [item.name]
    elif "DIMENSION_LIST" in item.attrs:
        names = [item.file[r[0]].name if len(r) else "" for r in item.attrs["DIMENSION_LIST"]]
    else:
        names = [as_text(label) for label in item.attrs.get("DIMENSION_LABELS", ())]
    return tuple(re.sub(r".*phony_dim_\d+", "", n).strip("/").replace("/", "::") for n in names)


def _matlab(path: Path, stack: ExitStack) -> Found:
    return _nested(path, "", load_matlab(path))


def _json(path: Path, stack: ExitStack) -> Found:
    try:
        tree = json.loads(read_text(path))
    except RecursionError:
        check_nesting(path, depth=math.inf)
    if isinstance(tree, dict) and {"columns", "data"} <= tree.keys():  # pandas' orient="split"
        tree = dict(zip(tree["columns"], map(list, zip(*tree["data"], strict=True)), strict=True))
    return _nested(path, "", tree)


def _nested(path: Path, name: str, tree: Any) -> Found:
    """The arrays among dictionaries and lists. A list of like records gives an array a key."""
    check_nesting(path, name.count("/"))
    if isinstance(tree, np.ndarray) and tree.dtype == object:
        tree = tree.tolist()
    is_numbered = isinstance(tree, dict) and len(tree) > 3 and all(str(k).isdigit() for k in tree)
    if is_numbered and not any(isinstance(value, dict | list) for value in tree.values()):
        tree = list(tree.values())  # a column as pandas writes it
    if isinstance(tree, list):
        if len(tree) > 9 and all(isinstance(r, dict) and r.keys() == tree[0].keys() for r in tree):
            tree = {key: [row[key] for row in tree] for key in tree[0]}
        else:
            tree = _rectangular(tree)
    if isinstance(tree, dict):
        for key, branch in tree.items():
            yield from _nested(path, f"{name}/{key}", branch)
    elif isinstance(tree, np.ndarray | float | int):
        yield name, Stored(np.asarray(tree))


def _rectangular(items: list[Any]) -> np.ndarray | dict[int, Any]:
    """A list as one array, or else as a group of its items."""
    for kind in (float, complex):
        try:
            array = np.array(items, object)
            is_complex = any(isinstance(v, complex | np.complexfloating) for v in array.ravel()[:1])
            return array.astype(complex if is_complex else kind)
        except (ValueError, TypeError, OverflowError):
            continue
    if not any(isinstance(item, dict | list | np.ndarray) for item in items):
        return np.array(["" if item is None else str(item)[:80] for item in items])
    return dict(enumerate(items))
