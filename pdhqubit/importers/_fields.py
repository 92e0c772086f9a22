"""What tables and array files have in common: named fields, and names as people write them."""

import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Protocol

import numpy as np

from pdhqubit._errors import InputError

REAL = "i|re|real|inphase"
IMAGINARY = "q|im|imag|imaginary|quadrature"
LABEL = "(?:qubit)?(?:prepared|prep|preparation|state|label)s?(?:state)?"
STATE_NAMES = ("g", "e", "f")

_LEVELS = {"g": 0, "ground": 0, "false": 0, "e": 1, "excited": 1, "true": 1, "f": 2}
_FACTORS = {"ghz": 1e9, "mhz": 1e6, "khz": 1e3, "hz": 1.0, "v": 1.0, "mv": 1e-3, "uv": 1e-6}
_FACTORS |= {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_FACTORS |= {"milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9, "volts": 1.0}
_FACTORS |= {"min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0, "days": 86400.0}
UNITS = {*_FACTORS, "db", "dbm", "deg", "degree", "degrees", "rad", "radian", "radians", "au", "u"}


class Fields(Protocol):
    path: Path
    names: list[str]
    how: str

    def numbers(self, name: str) -> np.ndarray:
        """Floats, or complex numbers where the file has them. A missing value is NaN."""

    def values(self, name: str) -> np.ndarray:
        """Floats if they all are, and text otherwise."""


def words(name: str) -> list[str]:
    plain = unicodedata.normalize("NFKC", name).lower().replace("μ", "u").replace("°", " deg ")
    return re.findall(r"[^\W_]+", plain.replace("a.u.", "au"))


def split_unit(name: str) -> tuple[str, str]:
    """('carrieri', 'mv') for 'Carrier I (mV)'."""
    parts = words(name)
    if len(parts) > 1 and parts[-1] in UNITS:
        return "".join(parts[:-1]), parts[-1]
    return "".join(words(re.sub(r"(?<=\S)\s*[(\[](?:arb|adc|counts).*", "", name, flags=re.I))), ""


def unit_factor(name: str) -> float:
    """What turns the field into SI units."""
    return _FACTORS.get(split_unit(name)[1], 1.0)


def find(fields: Fields, pattern: str, among: Iterable[str] | None = None) -> str | None:
    """The one field whose name, less its groups, unit and punctuation, matches."""
    found = [
        name
        for name in (fields.names if among is None else among)
        if re.fullmatch(pattern, split_unit(name.rpartition("::")[2])[0])
    ]
    if len(found) > 1:
        raise InputError(
            f"{fields.path}: {listed(found)} seem to hold the same thing. Which one is meant? "
            "Keep one, or name a table's columns in order with --columns, and '-' for one to skip."
        )
    return found[0] if found else None


def listed(names: Iterable[str]) -> str:
    names = list(names)
    shown = ", ".join(f"'{name[:40]}'" for name in names[:12])
    return shown + (", ..." if len(names) > 12 else "") if names else "nothing"


def real_numbers(fields: Fields, name: str) -> np.ndarray:
    numbers = fields.numbers(name)
    if np.iscomplexobj(numbers):
        raise InputError(f"{fields.path}: '{name}' is complex. It should hold real numbers.")
    if numbers.size and np.isnan(numbers).all():
        raise InputError(f"{fields.path}: '{name}' is empty. Fill it in or remove it.")
    return numbers


def complex_from(fields: Fields, real: str, imaginary: str) -> np.ndarray:
    i, q = (real_numbers(fields, name) * unit_factor(name) for name in (real, imaginary))
    if i.shape != q.shape:
        raise InputError(
            f"{fields.path}: '{real}' has shape {i.shape} and '{imaginary}' {q.shape}. "
            "Give both for every shot."
        )
    values = i.astype(complex)
    values.imag = q
    return values


def level_of(label: object) -> float | None:
    """0, 1, 2 for g, e, f however they are written; NaN for a blank; None for any other word."""
    if isinstance(label, float):
        return label
    word = "".join(words(str(label)))
    if word in ("", "nan", "na"):
        return np.nan
    return float(word) if word.isdecimal() else _LEVELS.get(word)


def split_rows(fields: Fields, name: str) -> list[tuple[float | str, np.ndarray]]:
    """Each value of a field, in order, with the rows that have it."""
    values, groups = np.unique(fields.values(name), return_inverse=True)
    if values.size > 1000:
        raise InputError(
            f"{fields.path}: '{name}' takes {values.size} values, over the limit of 1000 for a "
            "sweep. Split the file, or choose another column."
        )
    return [(value, np.flatnonzero(groups == k)) for k, value in enumerate(values.tolist())]


def named(fields: Fields, wanted: str) -> str:
    """The field that a user asked for by name."""
    for name in fields.names:
        if words(name) == words(wanted) or split_unit(name)[0] == "".join(words(wanted)):
            return name
    raise InputError(f"{fields.path}: no column '{wanted}'. Choose from {listed(fields.names)}.")
