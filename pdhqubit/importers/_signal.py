"""Which arrays hold a complex signal: two parts, a magnitude and a phase, or one array."""

import re
from dataclasses import dataclass

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.importers._dataset import is_unnamed
from pdhqubit.importers._fields import Fields
from pdhqubit.importers._names import IMAGINARY, REAL, own_name, split_unit, unit_factor, words

Spelled = dict[str, list[str]]
# The arrays whose axes cannot hold re and im; or None, if only the last axis can.
Keep = tuple[str, ...] | None

_WHOLE = "iq|z|s21|signals?|values?|voltage|shots|data|iqdata"
_ANY_WHOLE = f"{_WHOLE}|y|trace|response|transmission|reflection|msr|complex|samples|blobs?"
_MAGNITUDE = "db|(?:log|lin|linear)?(?:mag|magn|magnitude|amp|ampl|amplitude|abs)s?(?:db)?|r|mlog"
_PHASE = "(?:unwrapped)?(?:phases?|pha|phi|theta|angle|ang|arg)(?:deg|rad)?|deg|degrees|rad|radians"
_PARTS_AXIS = "reim|realimag|iq|ri|complex|quadratures?|parts?|components?"


@dataclass(frozen=True)
class Signal:
    """`first` and `second` are alike in shape; a lone real array has no `second`."""

    kind: str  # "parts", "polar", "pairs" (along an axis), "unknown" (two arrays) or "single"
    names: list[str]
    first: xr.Variable
    second: np.ndarray | None = None


def find_signal(fields: Fields, among: Spelled, keep: Keep = None) -> Signal | None:
    """The signal among some arrays."""
    among = {
        name: _with_telling_unit(name, parts)
        for name, parts in among.items()
        if name not in fields.data.coords and not _is_swept_amplitude(fields, name, among)
    }
    picked = {name: parts for name, parts in among.items() if name in fields.picks}
    found = _names(fields, picked)
    # One picked array stands by itself, unless it is real and the rest of the file completes it.
    if not found or (len(found[1]) == 1 and fields[found[1][0]].dtype.kind != "c"):
        fuller = _names(fields, among)
        found = fuller if not found or (fuller and found[1][0] in fuller[1]) else found
    return found and signal_of(fields, *found, keep)


def signal_of(fields: Fields, kind: str, names: list[str], keep: Keep = None) -> Signal:
    dims = fields[names[0]].dims
    if len(names) == 2:
        first, second = (fields.real_numbers(name) * unit_factor(name) for name in names)
        if set(dims) == set(other := fields[names[1]].dims):
            second = xr.Variable(other, second).transpose(*dims).values
        if first.squeeze().shape != second.squeeze().shape:
            raise InputError(
                f"{fields.path}: '{names[0]}' has shape {first.shape} and '{names[1]}' "
                f"{second.shape}. Give both for every point."
            )
        second = second.reshape(first.shape)
        return Signal(kind, names, xr.Variable(dims, first), second)
    whole = xr.Variable(dims, fields.numbers(names[0]) * unit_factor(names[0]))
    if whole.dtype.kind == "c":
        return Signal("parts", names, whole.real, whole.values.imag)
    if kind == "whole" and (dim := _parts_axis(fields, whole, keep)):
        return Signal("pairs", names, whole.isel({dim: 0}), whole.isel({dim: 1}).values)
    return Signal("single", names, whole)


def magnitude_scale(name: str) -> str | None:
    """The scale that a name states: "db", "mag" for linear, or None."""
    parts = words(own_name(name))
    if parts and re.fullmatch("[mu]?v(?:olts?|peak|rms)?", parts[-1]) and parts[-2:-1] != ["db"]:
        return "mag"
    if _has_word(parts, r"\w*db[mvc]?|decibels?|log|logarithmic"):
        return "db"
    return "mag" if _has_word(parts, "lin|linear") else None


def angle_unit(name: str) -> str | None:
    """The unit that a name states: "deg", "rad" or None."""
    parts = words(own_name(name))
    if _has_word(parts, "deg(?:ree)?s?"):
        return "deg"
    return "rad" if _has_word(parts, "rad(?:ian)?s?") else None


def _has_word(parts: list[str], pattern: str) -> bool:
    """Alone or run together with a signal's name: 'logmag' has 'log', and 'analog' does not."""
    beside = rf"(?:{_ANY_WHOLE}|{_MAGNITUDE}|{_PHASE}|[ms]|\d+){{0,3}}"
    return any(re.fullmatch(f"{beside}(?:{pattern}){beside}", word) for word in parts)


def as_complex(signal: Signal) -> tuple[xr.Variable, str]:
    """The signal's values, and how they were formed if that is not plain."""
    first, second, how = signal.first.values, signal.second, ""
    if signal.kind == "polar" and second is not None:
        size, phase = magnitude_scale(signal.names[0]), angle_unit(signal.names[1])
        wide = np.abs(second[np.isfinite(second)]).max(initial=0) > 2.02 * np.pi
        in_degrees = phase == "deg" or (wide and phase != "rad")
        first = 10 ** (first / 20) if size == "db" else first
        values = first * np.exp(1j * (np.radians(second) if in_degrees else second))
        how = f" as magnitude and {'degrees' if in_degrees else 'radians'}"
    else:
        values = first.astype(complex)
        values.imag = 0 if second is None else second
        how = ", with I and Q along an axis of two" * (signal.kind == "pairs")
    return xr.Variable(signal.first.dims, values), how


def _names(fields: Fields, among: Spelled) -> tuple[str, list[str]] | None:
    """Exact names go before names that merely hold the word, and pairs before lone arrays."""

    def part(spelling: str, loose: bool) -> str | None:
        return fields.find(f"(?:{_WHOLE})?(?:{spelling})(?:{_WHOLE})?", among, loose)

    for loose in (False, True):
        if (real := part(REAL, loose)) and (imaginary := part(IMAGINARY, loose)):
            return "parts", [real, imaginary]
        y = (x := fields.find("x", among, loose)) and fields.find("y", among, loose)
        if x and y and fields[x].shape == fields[y].shape and fields[y].dtype.kind != "c":
            return "parts", [x, y]
        if phase := part(_PHASE, loose):
            rest = {n: p for n, p in among.items() if n != phase and fields[n].dtype.kind != "c"}
            size = fields.find(f"(?:{_WHOLE})?(?:{_MAGNITUDE})(?:{_WHOLE})?", rest, loose)
            if size := size or fields.find(_ANY_WHOLE, rest, loose):
                return "polar", [size, phase]
        complexes = {name: p for name, p in among.items() if fields[name].dtype.kind == "c"}
        if whole := fields.find(f"(?:{_ANY_WHOLE}|{REAL}){{1,2}}", complexes, loose):
            return "whole", [whole]
    if only := part(REAL, False) or part(IMAGINARY, False):
        return "quadrature", [only]
    for loose in (False, True):
        if whole := fields.find(f"(?:{_ANY_WHOLE}){{1,3}}", among, loose):
            return "whole", [whole]
        if size := part(_MAGNITUDE, loose):
            return "magnitude", [size]
    return None


def _with_telling_unit(name: str, parts: list[str]) -> list[str]:
    """'S21 (dB)' is a magnitude and 'S21 (deg)' a phase."""
    unit = split_unit(own_name(name))[1]
    if re.fullmatch(f"db|{_PHASE}", unit):
        return [unit] if re.fullmatch(f"(?:{_ANY_WHOLE})?", "".join(parts)) else [*parts, unit]
    return parts or ["signal"]


def _is_swept_amplitude(fields: Fields, name: str, among: Spelled) -> bool:
    """'amplitude' names a drive's setting as often as a signal's magnitude."""
    if name in fields.picks or not any(word.startswith("amp") for word in among[name]):
        return False
    size = fields[name].size
    return size < 10 or (len(among) > 2 and 10 * np.unique(fields.values(name)).size <= size)


def _parts_axis(fields: Fields, whole: xr.Variable, keep: Keep) -> str | None:
    """An axis of two that holds re and im: one so named, or an unnamed one that is no sweep."""
    axes = [k for k in range(whole.ndim) if whole.shape[k] == 2]
    for k in axes:
        if re.fullmatch(_PARTS_AXIS, "".join(words(own_name(str(whole.dims[k]))))):
            return str(whole.dims[k])
    axes = [k for k in axes if re.fullmatch(r"dim_?\d+", str(d := whole.dims[k])) or is_unnamed(d)]
    for name in keep or ():
        if fields[name].shape == whole.shape:
            axes = [k for k in axes if np.unique(fields.values(name), axis=k).shape[k] == 1]
        elif 2 in fields[name].shape:
            axes = axes[1:]
    if axes and (axes[-1] == whole.ndim - 1 or (keep is not None and len(axes) == 1)):
        return str(whole.dims[axes[-1]])
    return None
