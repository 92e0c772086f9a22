"""MATLAB files before version 7.3.

SciPy's reader trusts the sizes, types and nesting that a file declares, and a damaged one can end
the process. So they are checked first.
"""

import io
import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from pdhqubit.importers._kind import MAX_ARRAY_BYTES, check_nesting, check_size

_HEADER = 128
_MATRIX, _COMPRESSED = 14, 15
_PLAIN_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CELL, _STRUCT, _OBJECT, _SPARSE, _FUNCTION, _OPAQUE = 1, 2, 3, 5, 16, 17


def load_matlab(path: Path) -> dict[str, Any]:
    """The variables, with structs as dictionaries and cells as lists."""
    from scipy.io import loadmat

    content = path.read_bytes()
    if content.startswith(b"MATLAB"):
        content = _checked(path, content)
    elif 0 not in content[:4]:  # SciPy would take it for version 5
        raise ValueError("no MATLAB header")
    found = loadmat(io.BytesIO(content), simplify_cells=True)
    return {name: value for name, value in found.items() if not name.startswith("__")}


def _checked(path: Path, content: bytes) -> bytes:
    """The same file, uncompressed."""
    order = "<" if content[126:128] == b"IM" else ">"
    parts, size = [content[:_HEADER]], 0
    for kind, body in _elements(memoryview(content)[_HEADER:], order):
        if kind == _COMPRESSED:
            stream = zlib.decompressobj()
            kind, length = struct.unpack(f"{order}II", stream.decompress(body, 8))
            check_size(path, size + length, MAX_ARRAY_BYTES)
            body = memoryview(stream.decompress(stream.unconsumed_tail, length or 1))
        if kind != _MATRIX:
            raise ValueError("a variable is not a matrix")
        size += len(body)
        _check_matrix(path, body, order, depth=1)
        parts += [struct.pack(f"{order}II", kind, len(body)), body.tobytes()]
    return b"".join(parts)


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    at = 0
    while at < len(data):
        kind, length = struct.unpack_from(f"{order}II", data, at)
        start, padded = at + 8, length if kind == _COMPRESSED else -(-length // 8) * 8
        if kind >> 16:  # up to four bytes share their tag's eight
            kind, length, start, padded = kind & 0xFFFF, kind >> 16, at + 4, 4
        if length > padded or start + length > len(data):
            raise ValueError("it ends too early")
        yield kind, data[start : start + length]
        at = start + padded


def _check_matrix(path: Path, body: memoryview, order: str, depth: int) -> None:
    check_nesting(path, depth)
    if not (elements := list(_elements(body, order))):
        return
    flags = struct.unpack(f"{order}II", elements[0][1])[0]
    holds, is_complex = flags & 0xFF, bool(flags & 0x800)
    heads = {_CELL: 3, _STRUCT: 5, _OBJECT: 6, _SPARSE: 6 + is_complex, _FUNCTION: 3, _OPAQUE: 4}
    plain, inner = heads.get(holds, 4 + is_complex), int(holds in (_FUNCTION, _OPAQUE))
    if holds not in (_OPAQUE, _SPARSE):
        shape = elements[1][1]
        count = math.prod(struct.unpack(f"{order}{len(shape) // 4}I", shape))
        check_size(path, 8 * count, MAX_ARRAY_BYTES)
        if holds in (_CELL, _STRUCT, _OBJECT):
            check_nesting(path, count=count)
            inner = count
        if holds in (_STRUCT, _OBJECT):
            name_length = struct.unpack(f"{order}I", elements[plain - 2][1])[0]
            inner *= len(elements[plain - 1][1]) // name_length
    kinds = [kind for kind, _ in elements]
    if len(kinds) < plain or {*kinds[:plain]} - _PLAIN_TYPES or kinds[plain:] != [_MATRIX] * inner:
        raise ValueError("a variable is not what its header says")
    for _, element in elements[plain:]:
        _check_matrix(path, element, order, depth + 1)
