"""Delimited text as instruments, scripts and spreadsheets save it."""

import contextlib
import csv
import itertools
import re
from collections import Counter
from pathlib import Path

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.importers._dataset import dataset
from pdhqubit.importers._names import UNITS, words
from pdhqubit.importers._numbers import (
    SPREADSHEET_ERRORS,
    decimal_mark,
    is_number,
    number,
    tidy,
)
from pdhqubit.importers._options import Options

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = ("#", "!", "%", "//")
_COLUMN_WORDS = {"i", "q", "re", "im", "real", "imag", "db", "mag", "phase", "carrier"}
_BLANK = re.compile(r"""[\s,;|"'\-=:\u200b]*""")
_UNIT_WORDS = {*UNITS, "unit", "units", "arb", "lin", "linear", "none", "ohm", "k", "mk", "ma"}


def read_table(path: Path, text: str, options: Options, first_line: int = 1) -> xr.Dataset:
    """A variable along `row` for each column. `has_names` is false if there was no header."""
    numbered = enumerate(text.split("\n"), first_line)
    lines = [(count, line) for count, line in numbered if not _BLANK.fullmatch(line)]
    content = [line for _, line in lines if not _is_comment(line)]
    # The second half is clear of titles and settings.
    sample = content[len(content) // 2 :: len(content) // 100 + 1]
    delimiter = max(_DELIMITERS, key=lambda mark: _share_of_numbers(sample, mark))
    if not _share_of_numbers(sample, delimiter):
        raise InputError(
            f"{path}: no rows of numbers in two or more columns were found. Save the data as CSV."
        )
    samples = [_split(line, delimiter) for line in sample]
    usual = Counter(sum(map(is_number, row)) for row in samples).most_common(1)[0][0]
    width = Counter(map(_width, samples)).most_common(1)[0][0]

    def is_data(line: str) -> bool:
        return not _is_comment(line) and 2 * sum(map(is_number, _split(line, delimiter))) > usual

    start = next(k for k, (_, line) in enumerate(lines) if is_data(line))
    start = _past_settings(lines, start, delimiter, width)
    start = _back_to_header(lines, start, delimiter, width)
    stop = len(lines)
    while _is_comment(last := lines[stop - 1][1]) or not any(
        map(is_number, _split(last, delimiter))
    ):
        stop -= 1
    above = [line for _, line in lines[:start]]
    header = _header(above, delimiter, width)
    # Files joined end to end repeat their header.
    repeats = set(above)
    body = [
        (n, line) for n, line in lines[start:stop] if not (_is_comment(line) or line in repeats)
    ]
    columns = _columns(path, body, delimiter, width, len(header) or width)
    decimals = _decimals(path, columns, options.decimal)

    how = f"text separated by {_DELIMITERS[delimiter]}"
    how += ", with decimal commas" if "," in decimals else ""
    how += "" if header else ", without a header"
    names = column_names(path, header, options.columns, len(columns))
    counts = [count for count, _ in body]
    variables = [
        (name, _column(path, name, cells, decimal, counts))
        for name, cells, decimal in zip(names, columns, decimals, strict=True)
    ]
    return dataset(variables, how, is_table=True, has_names=bool(header or options.columns))


def _column(
    path: Path, name: str, cells: tuple[str, ...], decimal: str, lines: list[int]
) -> xr.Variable:
    """Numbers; or else text, with the `problem` to report if numbers are wanted of it."""
    if decimal == ".":
        with contextlib.suppress(ValueError):
            return xr.Variable("row", np.array(cells, float))
    numbers = []
    for line, cell in zip(lines, cells, strict=True):
        if (value := number(cell, decimal)) is None:
            problem = (
                f"{path}, line {line}: {cell.strip()[:40]!r} in '{name}' is not a number "
                f"with '{decimal}' for decimals. Correct it or delete the line."
            )
            tidied = {cell: tidy(cell)[:80] for cell in set(cells)}
            return xr.Variable(
                "row", np.array([tidied[c] for c in cells], object), {"problem": problem}
            )
        numbers.append(value)
    return xr.Variable("row", np.array(numbers))


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith(_COMMENT) and not line.lower().lstrip(' "').startswith(
        SPREADSHEET_ERRORS
    )


def _split(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return line.split(None if delimiter == " " else delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _width(row: list[str]) -> int:
    """Without the empty cells that a spreadsheet leaves at the end."""
    return max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0)


def _share_of_numbers(sample: list[str], delimiter: str) -> float:
    rows = [[cell for cell in _split(line, delimiter) if cell.strip()] for line in sample]
    shares = [sum(map(is_number, row)) / len(row) if len(row) > 1 else 0 for row in rows]
    share = float(np.median(shares)) if shares else 0.0
    # A tab or a semicolon in every row is no accident, whereas a comma may be a decimal mark.
    return share + (share > 0 and delimiter in "\t;")


def _past_settings(lines: list[tuple[int, str]], start: int, delimiter: str, width: int) -> int:
    """Settings above the header, such as `Span,1e6,2e6`, can look like data."""
    for k in range(start, min(start + 100, len(lines) // 2)):
        row = _split(lines[k][1], delimiter)
        if _is_heading(row, width) and not _is_comment(lines[k][1]):
            earlier = [_split(line, delimiter) for _, line in lines[start:k]]
            if not any(all(map(is_number, cells[:width])) for cells in earlier):
                return k + 1
    return start


def _back_to_header(lines: list[tuple[int, str]], start: int, delimiter: str, width: int) -> int:
    """Rows with few numbers just below the header are data too, and must be counted or refused."""
    for k in reversed(range(start)):
        row = _split(lines[k][1], delimiter)
        if not any(map(is_number, row)):
            return k + 1 if _is_heading(row, width) else start
        if len(row) != width or _is_comment(lines[k][1]):
            break
    return start


def _is_heading(row: list[str], width: int) -> bool:
    worded = [cell for cell in row if words(cell) and number(cell, ".") is None]
    return _width(row) >= width and len(worded) > 1 and not any(map(is_number, row))


def _header(above: list[str], delimiter: str, width: int) -> list[str]:
    """The last row above the data that could name its columns, with a row of units joined on."""
    units: list[str] = []
    for line in reversed(above):
        bare = line.lstrip("#!%/ ") if _is_comment(line) else line
        if delimiter == " ":
            bare = re.sub(r"\s+(?=[(\[])", "", bare)
        # NumPy's savetxt takes a header as typed, whatever its delimiter.
        typed = _is_comment(line) and _COLUMN_WORDS.intersection(words(line))
        rows = [_split(bare, mark) for mark in (delimiter, *(", " if typed else ""))]
        for row in rows:
            is_wide, row = len(row) > 1, [tidy(cell) for cell in row[: _width(row)]]
            if not units and is_wide and _is_units(row):
                units = row
                break
            if _is_heading(row, width) and (len(row) == width or not _is_comment(line)):
                pairs = itertools.zip_longest(row, units[: len(row)], fillvalue="")
                return [_joined(name, unit) for name, unit in pairs]
    return units if len(units) == width else []


def _is_units(row: list[str]) -> bool:
    return all(set(words(cell)) <= _UNIT_WORDS for cell in row)


def _joined(name: str, unit: str) -> str:
    """A name with its unit, unless it has none, or ends in one already."""
    is_known = words(name) and words(unit) and set(words(unit)) <= UNITS
    return (
        f"{name} ({unit.strip('()[]')})" if is_known and words(name)[-1:] != words(unit) else name
    )


def _columns(
    path: Path, body: list[tuple[int, str]], delimiter: str, usual: int, width: int
) -> list[tuple[str, ...]]:
    rows = []
    for count, line in body:
        row = _split(line, delimiter)
        if len(row) != width:
            if len(row) < usual or _width(row) > width:
                raise InputError(
                    f"{path}, line {count}: {len(row)} values where {width} are expected, in "
                    f"{line.strip()[:60]!r}. Correct it or delete the line."
                )
            row = (row + [""] * width)[:width]
        rows.append(row)
    return list(zip(*rows, strict=True))


def _decimals(path: Path, columns: list[tuple[str, ...]], given: str | None) -> list[str]:
    """Each column's mark, since a spreadsheet localises only those that it took for numbers."""
    if given:
        return [given] * len(columns)
    found = [decimal_mark(column) for column in columns]
    proven = {mark for mark, _ in found if mark}
    usual = proven.pop() if len(proven) == 1 else None
    for mark, doubtful in found:
        if doubtful and not (mark or usual):
            raise InputError(
                f"{path}: is the comma in {doubtful.strip()!r} a decimal mark or a thousands "
                "separator? Give the decimal mark with --decimal comma or --decimal point."
            )
    return [mark or usual or "." for mark, _ in found]


def column_names(path: Path, header: list[str], given: str | None, width: int) -> list[str]:
    names = [name.strip() for name in given.split(",")] if given else header or [""] * width
    if len(names) != width:
        raise InputError(
            f"{path}: --columns names {len(names)} columns and the file has {width}. "
            "Name each in order, with '-' for one to skip."
        )
    return [name if words(name) else f"column {k + 1}" for k, name in enumerate(names)]
