"""What an analysis hands back, and how it is shown."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

_LONGEST_LIST = 12
_UNITS = {"_per_s": None, "_per_hz": None, "_s": "s", "_hz": "Hz", "_v": "V"}  # by a key's end
_PREFIXES = {-9: "n", -6: "µ", -3: "m", 0: "", 3: "k", 6: "M", 9: "G"}


@dataclass(frozen=True)
class Analysis:
    """What an experiment's `analyze` returns.

    Attributes:
        results: Numbers, text, lists and dictionaries. A number's standard deviation stands
            under the same key plus `_err`. One that could not be found is None or NaN.
        warnings: Sentences that say what is doubtful or missing, and what to change.
        details: Whatever the plot needs.
    """

    results: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    details: Any = None


class Estimate(NamedTuple):
    value: float = math.nan
    error: float = math.nan


def with_errors(found: Mapping[str, Any]) -> dict[str, Any]:
    """As results hold them: each `Estimate` becomes its key, and that key with `_err`."""
    results = {}
    for key, value in found.items():
        if isinstance(value, Estimate):
            results[key], results[f"{key}_err"] = value
        else:
            results[key] = value
    return results


def plain(value: Any) -> Any:
    """The same in strict JSON types: no NumPy, and None for NaN and infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value


def leaves(value: Any, error: Any = None, name: str = "") -> Iterator[tuple[str, Any, Any]]:
    """Each leaf of the results as (dotted name, value, uncertainty). Arrays are leaves."""
    if isinstance(value, dict):
        errors = error if isinstance(error, dict) else {}
        for key, item in value.items():
            if not (key.endswith("_err") and key.removesuffix("_err") in value):
                beside = value.get(f"{key}_err", errors.get(key))
                yield from leaves(item, beside, f"{name}.{key}" if name else key)
    elif isinstance(value, list) and value and isinstance(value[0], dict):
        for index, item in enumerate(value):
            yield from leaves(item, None, f"{name}[{index}]")
    else:
        yield name, value, error


def rows(results: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Each result's name and its text. One whose name ends in a unit is given a prefix."""
    for name, value, error in leaves(plain(results)):
        unit = next((unit for end, unit in _UNITS.items() if name.endswith(end)), None)
        yield name, written(value, error, unit)


def aligned(lines: Sequence[tuple[str, ...]]) -> list[str]:
    """Plain columns, which survive a pipe, a log file and a narrow Windows console alike."""
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return ["  ".join(map(str.ljust, line, widths)).rstrip() for line in lines]


def written(value: Any, error: Any = None, unit: str | None = None) -> str:
    """A value to the digits that its uncertainty supports."""
    value, error = plain(value), plain(error)
    if value is None:
        return "none"
    if isinstance(value, list):
        if _count(value) > _LONGEST_LIST:
            return f"({_count(value)} values; see --json)"
        errors = error if isinstance(error, list) else [None] * len(value)
        return "[" + ", ".join(map(partial(written, unit=unit), value, errors)) + "]"
    if not isinstance(value, float):
        return str(value)
    if unit and value:
        return _prefixed(value, error, unit)
    if not isinstance(error, float) or error <= 0:
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e12 else f"{value:.4g}"
    decimals = 1 - math.floor(math.log10(error))
    if -9 < decimals < 11:
        places = max(decimals, 0)
        return f"{round(value, decimals):.{places}f} ± {round(error, decimals):.{places}f}"
    digits = max(1, decimals + math.floor(math.log10(abs(value) or error)))
    return f"{value:.{digits}e} ± {error:.1e}"


def si_prefix(value: float, unit: str) -> tuple[str, int]:
    """The prefix that suits a value other than zero, and its power of ten."""
    power = min(max(3 * math.floor(math.log10(abs(value)) / 3), -9), 0 if unit == "s" else 9)
    return _PREFIXES[power], power


def _prefixed(value: float, error: Any, unit: str) -> str:
    prefix, power = si_prefix(value, unit)
    scaled = written(value / 10**power, error / 10**power if isinstance(error, float) else None)
    if not error and unit == "Hz":
        scaled = f"{value / 10**power:.{4 + max(power - 3, 0)}g}"  # to 100 Hz or finer
    return f"{scaled} {prefix}{unit}"


def caption(name: str, estimate: Estimate, unit: str, size: float = 1.0) -> str:
    """For a plot's title. `size` is that of the `unit`."""
    if math.isnan(estimate.value):
        return f"{name}: not found"
    return f"{name}: {written(estimate.value / size, estimate.error / size)} {unit}".strip()


def _count(value: Any) -> int:
    return sum(map(_count, value)) if isinstance(value, list) else 1
