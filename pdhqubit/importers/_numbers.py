"""Numbers as spreadsheets write them, in any locale."""

import re
from collections.abc import Iterable

SPREADSHEET_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!")
_MISSING = {"", "na", "n/a", "nan", "null", "none", "-", *SPREADSHEET_ERRORS}
_TIDY = str.maketrans({"−": "-", "–": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "’": "'"})


def _spelling(decimal: str, thousands: str) -> re.Pattern[str]:
    # One separator throughout, or the comma of 4 532,000 would pass for another.
    grouped = rf"[1-9]\d{{0,2}}([{thousands} '])(?:\d{{2,3}}\1)*\d{{3}}"
    return re.compile(
        rf"[+-]?(?:(?:{grouped}|\d+)(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?", re.ASCII
    )


_SPELLINGS = {".": _spelling(".", ","), ",": _spelling(",", ".")}


def tidy(cell: str) -> str:
    """Without padding, or the marks that make a spreadsheet keep a number as text."""
    return cell.translate(_TIDY).strip().lstrip("='").strip("\"' \u200b\ufeff")


def number(cell: str, decimal: str) -> float | complex | None:
    """NaN for a missing value, and None for what is no number."""
    cell = tidy(cell)
    if _SPELLINGS[decimal].fullmatch(cell):
        return float(re.sub(rf"[^\deE+\-{decimal}]", "", cell).replace(",", "."))
    cell = cell.lower()
    if cell in _MISSING:
        return float("nan")
    if cell.lstrip("+-") in ("inf", "infinity"):
        return float("inf")
    if re.search(r"\d[ij]\)?$", cell):
        try:
            cell = cell.replace(decimal, ".").replace(" ", "").replace("+-", "-")
            return complex(cell.replace("i", "j"))
        except ValueError:
            return None
    return None


def is_number(cell: str) -> bool:
    """Under either decimal mark. A missing value is not one."""
    return tidy(cell).lower() not in _MISSING and any(number(cell, m) is not None for m in ".,")


def decimal_mark(cells: Iterable[str]) -> tuple[str | None, str]:
    """The mark that the cells prove; or None and any cell like 1,234 that reads both ways."""
    votes, doubtful = {".": 0, ",": 0}, ""
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark in votes if number(cell, mark) is not None]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks and "," in cell:
                doubtful = doubtful or cell
            if max(votes.values()) > 200:
                break
    if not any(votes.values()):
        return None, doubtful
    return max(votes, key=lambda mark: votes[mark]), ""
