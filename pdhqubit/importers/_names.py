"""Names, units and state labels as people write them."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

REAL = "i|re|real|inphase"
IMAGINARY = "q|im|imag|imaginary|quadrature"
LABEL = "(?:qubit)?(?:prepared|prep|preparation|state|label)s?(?:state)?"
STATE_NAMES = ("g", "e", "f")

_LEVELS = {"g": 0, "ground": 0, "false": 0, "e": 1, "excited": 1, "true": 1, "f": 2}
_FACTORS = {"ghz": 1e9, "mhz": 1e6, "khz": 1e3, "hz": 1.0, "v": 1.0, "mv": 1e-3, "uv": 1e-6}
_FACTORS |= {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_FACTORS |= {"milliseconds": 1e-3, "microseconds": 1e-6, "nanoseconds": 1e-9}
_FACTORS |= {"min": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0, "days": 86400.0}
_FACTORS |= {"volt": 1.0, "volts": 1.0, "vpeak": 1.0, "vrms": 1.0, "hertz": 1.0}
UNITS = {*_FACTORS, "db", "dbm", "deg", "degree", "degrees", "rad", "radian", "radians", "au", "u"}


def words(name: str) -> list[str]:
    plain = unicodedata.normalize("NFKC", name).lower().replace("μ", "u").replace("°", " deg ")
    return re.findall(r"[^\W_]+", plain.replace("a.u.", "au"))


def split_words(name: str) -> tuple[list[str], str]:
    """(['carrier', 'i'], 'mv') for 'Carrier I (mV)'."""
    parts = words(name)
    if len(parts) > 1 and parts[-1] in UNITS:
        return parts[:-1], parts[-1]
    return words(re.sub(r"(?<=\S)\s*[(\[](?:arb|adc|counts).*", "", name, flags=re.I)), ""


def split_unit(name: str) -> tuple[str, str]:
    """('carrieri', 'mv') for 'Carrier I (mV)'."""
    parts, unit = split_words(name)
    return "".join(parts), unit


def own_name(name: str) -> str:
    """Without its groups."""
    return name.rpartition("::")[2]


def unit_factor(name: str) -> float:
    """What turns the field into SI units."""
    return _FACTORS.get(split_unit(name)[1], 1.0)


def name_with_unit(name: str, unit: object) -> str:
    """The name with a known unit after it, unless it ends in that unit already."""
    written = as_text(unit).strip("()[] ")
    # The first word alone, for netCDF's "seconds since ...".
    first = next(iter(words(written)), "")
    if first not in UNITS or words(name)[-1:] == [first]:
        return name
    return f"{name} ({written if len(words(written)) == 1 else first})"


def as_text(value: object) -> str:
    """An attribute or a cell as text, without the quotes of one that was stored as JSON."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip('"')


def listed(names: Iterable[str]) -> str:
    names = list(names)
    shown = ", ".join(repr(name[:60]) for name in names[:12])
    return shown + (", ..." if len(names) > 12 else "") if names else "nothing"


def level_of(label: object) -> float | None:
    """0, 1, 2 for g, e, f however they are written; NaN for a blank; None for any other word."""
    if isinstance(label, float):
        return label
    word = unicodedata.normalize("NFKC", str(label)).lower().strip("|<>⟩〉()[]{}$\"'_. ")
    if word in ("", "nan", "na"):
        return np.nan
    return float(word) if re.fullmatch(r"[+-]?\d+(\.\d+)?", word) else _LEVELS.get(word)
