"""Delimited text as instruments, scripts and spreadsheets save it."""

import csv
import itertools
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.config import read_text
from pdhqubit.importers._fields import UNITS, words
from pdhqubit.importers._numbers import (
    SPREADSHEET_ERRORS,
    decimal_mark,
    is_number,
    number,
    tidy,
)

_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_COMMENT = ("#", "!", "%", "//")
_COLUMN_WORDS = {"i", "q", "re", "im", "real", "imag", "db", "mag", "phase", "carrier"}
_BLANK = re.compile(r"""[\s,;|"'\-=:\u200b]*""")


@dataclass(frozen=True)
class Layout:
    """The user's answers about a table: its columns' names, and its decimal mark."""

    columns: str | None = None
    decimal: str | None = None


@dataclass
class Table:
    path: Path
    names: list[str]
    how: str
    has_names: bool
    decimals: list[str]
    lines: list[int]
    columns: list[tuple[str, ...]]

    def numbers(self, name: str) -> np.ndarray:
        column = self.names.index(name)
        cells, decimal = self.columns[column], self.decimals[column]
        if decimal == ".":
            try:
                return np.array(cells, float)
            except ValueError:
                pass
        numbers = []
        for line, cell in zip(self.lines, cells, strict=True):
            if (value := number(cell, decimal)) is None:
                raise InputError(
                    f"{self.path}, line {line}: {cell.strip()[:40]!r} in '{name}' is not a number "
                    f"with '{decimal}' for decimals. Correct it or delete the line."
                )
            numbers.append(value)
        return np.array(numbers)

    def values(self, name: str) -> np.ndarray:
        try:
            return self.numbers(name).real
        except InputError:
            cells = self.columns[self.names.index(name)]
            tidied = {cell: tidy(cell)[:80] for cell in set(cells)}
            return np.array([tidied[cell] for cell in cells])


def read_table(path: Path, layout: Layout) -> Table:
    lines = [
        (count, line)
        for count, line in enumerate(read_text(path).split("\n"), 1)
        if not _BLANK.fullmatch(line)
    ]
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
    decimals = _decimals(path, columns, layout.decimal)

    how = f"text separated by {_DELIMITERS[delimiter]}"
    how += ", with decimal commas" if "," in decimals else ""
    how += "" if header else ", without a header"
    names = _names(path, header, layout.columns, len(columns))
    return Table(
        path, names, how, bool(header or layout.columns), decimals, [n for n, _ in body], columns
    )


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
            row = [tidy(cell) for cell in row[: _width(row)]]
            if not units and len(row) > 1 and all(set(words(cell)) <= UNITS for cell in row):
                units = row
                break
            if _is_heading(row, width) and (len(row) == width or not _is_comment(line)):
                pairs = itertools.zip_longest(row, units[: len(row)], fillvalue="")
                return [f"{name} ({unit})" if unit else name for name, unit in pairs]
    return units if len(units) == width else []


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


def _names(path: Path, header: list[str], given: str | None, width: int) -> list[str]:
    names = [name.strip() for name in given.split(",")] if given else header or [""] * width
    if len(names) != width:
        raise InputError(
            f"{path}: --columns names {len(names)} columns and the file has {width}. "
            "Name each in order, with '-' for one to skip."
        )
    return [name if words(name) else f"column {k + 1}" for k, name in enumerate(names)]
