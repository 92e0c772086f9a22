"""What a file is, judged by its content, and whether it may be opened at all."""

import re
from pathlib import Path
from typing import Literal

from pdhqubit._errors import InputError

MAX_TEXT_BYTES = 100_000_000
MAX_ARRAY_BYTES = 2_000_000_000

Kind = Literal["text", "npz", "npy", "hdf5", "netcdf3"]

_MARKS: dict[bytes, Kind] = {
    b"PK\x03\x04": "npz",
    b"\x93NUMPY": "npy",
    b"\x89HDF\r\n\x1a\n": "hdf5",
    b"CDF\x01": "netcdf3",
    b"CDF\x02": "netcdf3",
}
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"SQLite format 3": "a database. For a pdhqubit run use 'pdhqubit analyze RUN --db FILE'",
    b"MATLAB": "a MATLAB file. Save its arrays as CSV or HDF5",
}
# Protocols 2 to 5 announce themselves; 0 and 1 open with a dict, a list or a class.
_PICKLE = re.compile(
    rb"\x80[\x02-\x05]|\([dl]p\d+\n|[}\]]q[\x00\x01]|c(copy_?reg|numpy|pandas)\S*\n"
)

_CONVERSION = """\
    import pathlib, pickle, numpy as np
    data = {load}
    while "Data" in data or "IQdat" in data:
        data = {{**data.pop("Data", {{}}), **data.pop("IQdat", {{}}), **data}}
    np.savez({out!r}, **{{k: v for k, v in data.items() if not np.asarray(v).dtype.hasobject}})"""


def kind_of(path: Path) -> Kind:
    try:
        with path.open("rb") as file:
            head = file.read(64)
        size = path.stat().st_size
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    if _PICKLE.match(head) or path.suffix.lower() in (".pkl", ".pickle"):
        raise refusal_of_pickle(
            path, "is a pickle", f"pickle.loads(pathlib.Path({str(path)!r}).read_bytes())"
        )
    for mark, what in _UNREADABLE.items():
        if head.startswith(mark):
            raise InputError(f"{path}: this is {what}.")
    kind: Kind = next((k for mark, k in _MARKS.items() if head.startswith(mark)), "text")
    check_size(path, size, MAX_TEXT_BYTES if kind == "text" else MAX_ARRAY_BYTES)
    return kind


def check_size(path: Path, size: int, limit: int) -> None:
    if size > limit:
        cure = "Split it, or save it as npz or HDF5" if limit == MAX_TEXT_BYTES else "Split it"
        raise InputError(
            f"{path}: {size / 1e6:.0f} MB is over the limit of {limit / 1e6:.0f} MB. {cure}."
        )


def refusal_of_pickle(path: Path, finding: str, load: str) -> InputError:
    """`load` is Python that gives the file's contents as a dict."""
    lines = _CONVERSION.format(load=load, out=str(path.with_name(f"{path.stem}-arrays.npz")))
    return InputError(
        f"{path}: this {finding}, which can run any code when loaded, so it was not opened. "
        f"If you trust it, convert it in Python and pass the new file:\n{lines}"
    )
