"""What a file is, judged by its content, and whether it may be opened at all."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from pdhqubit._errors import InputError

MAX_TEXT_BYTES = 100_000_000
MAX_ARRAY_BYTES = 2_000_000_000
MAX_DEPTH = 64
MAX_ARRAYS = 100_000

Kind = Literal["text", "npz", "npy", "HDF5", "netCDF 3", "MATLAB", "MATLAB 7.3", "JSON"]

_MARKS: dict[bytes, Kind] = {
    b"PK\x03\x04": "npz",
    b"\x93NUMPY": "npy",
    b"\x89HDF\r\n\x1a\n": "HDF5",
    b"CDF\x01": "netCDF 3",
    b"CDF\x02": "netCDF 3",
    b"MATLAB 7.3": "MATLAB 7.3",
    b"MATLAB 5": "MATLAB",
}
_JSON = re.compile(rb'\s*(\{\s*["}]|\[\s*[\[{\d"-])')
_UNREADABLE = {
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"SQLite format 3": "a database. For a pdhqubit run use 'pdhqubit analyze RUN --db FILE'",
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
            head = file.read(520)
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
    if kind == "text":
        kind = _unmarked_kind(path, head)
    check_size(path, size, MAX_TEXT_BYTES if kind in ("text", "JSON") else MAX_ARRAY_BYTES)
    return kind


def _unmarked_kind(path: Path, head: bytes) -> Kind:
    if head[512:] == b"\x89HDF\r\n\x1a\n":
        return "HDF5"
    if path.suffix.lower() == ".mat" and 0 in head[:4]:  # version 4
        return "MATLAB"
    letters = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe")
    # A table may begin with a line of settings in JSON.
    is_table = re.match(rb"[^\n]*[}\]]\s*\n\s*[^\s,\[\]{}]", letters)
    return "JSON" if _JSON.match(letters) and not is_table and path.suffix != ".csv" else "text"


@contextmanager
def damage_named(path: Path) -> Iterator[None]:
    """Libraries raise and warn in many ways over a damaged file. The user gets one line."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        reason = "".join(filter(str.isprintable, str(error).partition("\n")[0][:120]))
        raise InputError(
            f"{path}: the file is damaged, or still being written ({reason}). Copy it again."
        ) from None


def check_nesting(path: Path, depth: float = 0, count: int = 0) -> None:
    if depth > MAX_DEPTH or count > MAX_ARRAYS:
        raise InputError(
            f"{path}: it is over the limit of {MAX_DEPTH} nested levels or {MAX_ARRAYS} entries. "
            "Save the arrays by themselves."
        )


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
