"""A resonator's transmission against frequency."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.analysis import MIN_POINTS, unexplained_share
from pdhqubit.config import read_text
from pdhqubit.importers import _fields as names
from pdhqubit.importers._arrays import open_fields
from pdhqubit.importers._fields import Fields, find, listed, real_numbers
from pdhqubit.importers._kind import kind_of
from pdhqubit.importers._table import Layout, Table
from pdhqubit.importers._touchstone import is_touchstone, read_touchstone

MAX_POINTS = 250_000

_FORMS = {
    "re-im": "real and imaginary parts",
    "db-deg": "dB and degrees",
    "db-rad": "dB and radians",
    "mag-deg": "linear magnitude and degrees",
    "mag-rad": "linear magnitude and radians",
}
_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
# Values that can only be a microwave frequency in one of the units.
_EVIDENT = {"Hz": (1e8, 3e11), "MHz": (1e3, 1e5), "GHz": (0.1, 100)}
_FREQUENCY = "f|freqs?|frequency|frequencies|stimulus|[kmg]?hz|(?:freq|frequency)[kmg]hz"
_MAGNITUDE = "db|(?:log|lin)?(?:mag|magnitude|amp|ampl|amplitude|abs)(?:db)?"
_PHASE = "(?:unwrapped)?(?:phase|pha|phi|angle|ang|arg)(?:deg|rad)?|deg|degrees|rad|radians"


@dataclass(frozen=True)
class Reading:
    """The user's answers about a trace."""

    frequency_unit: str | None = None
    form: str | None = None
    parameter: str | None = None
    by: str | None = None
    pool: bool = False


@dataclass(frozen=True)
class Trace:
    frequency: np.ndarray
    s21: np.ndarray
    setting: dict[str, float | str]


def read_traces(path: Path, layout: Layout, reading: Reading) -> tuple[list[Trace], str]:
    """The file's trace, or one for each value of the column `by`, and how the file was read."""
    if kind_of(path) == "text" and is_touchstone(path, text := read_text(path)):
        if reading.form or reading.frequency_unit or reading.by or layout.columns:
            raise InputError(f"{path}: Touchstone states its own layout. Give only --parameter.")
        frequency, s21, how = read_touchstone(path, text, reading.parameter)
        _check_points(path, frequency)
        return [Trace(frequency, s21, {})], how
    with open_fields(path, layout) as fields:
        used, forms = _recognise(fields, reading)
        frequency, unit = _frequency(fields, used[0], reading.frequency_unit)
        first, second = _two_parts(fields, used[1:])
        if not frequency.shape == first.shape == second.shape == (frequency.size,):
            raise InputError(f"{path}: {listed(used)} differ in shape. Give one S21 a frequency.")
        groups = _groups(fields, used, frequency, reading)
        for _, rows in groups:
            _check_points(path, frequency[rows])
        rows = groups[0][1]
        form, why = _choose_form(path, forms, frequency[rows], first[rows], second[rows])
        s21 = _as_complex(form, first, second)
        how = f"{fields.how}; '{used[0]}' as frequency in {unit}; "
        how += f"{listed(used[1:])} as {_FORMS[form]}{why}"
        return [Trace(frequency[rows], s21[rows], setting) for setting, rows in groups], how


def _check_points(path: Path, frequency: np.ndarray) -> None:
    if not MIN_POINTS <= frequency.size <= MAX_POINTS:
        raise InputError(
            f"{path}: the trace has {frequency.size} points. Give {MIN_POINTS} to {MAX_POINTS}."
        )


def _recognise(fields: Fields, reading: Reading) -> tuple[list[str], list[str]]:
    """The fields of the frequency and of S21, and the forms that their names leave open."""
    tag = (reading.parameter or "S21").lower()
    if not re.fullmatch(r"s\d\d", tag):
        raise InputError(f"{fields.path}: '{tag}' is no scattering parameter. Give one like S21.")
    mentioned = set(re.findall(r"s\d\d", " ".join(fields.names).lower()))
    tag = mentioned.pop() if len(mentioned) == 1 and not reading.parameter else tag

    def part(spelling: str) -> str | None:
        return find(fields, f"(?:{tag})?(?:{spelling})(?:{tag})?")

    def with_unit(*units: str) -> str | None:
        bare = [
            name for name in fields.names if names.split_unit(name) in [(tag, u) for u in units]
        ]
        return find(fields, tag, bare)

    frequency = find(fields, _FREQUENCY)
    real, imaginary = part(names.REAL), part(names.IMAGINARY)
    size = part(_MAGNITUDE) or with_unit("db", "v", "u", "")
    phase = part(_PHASE) or with_unit("deg", "rad")
    if frequency and real and imaginary and reading.form in (None, "re-im"):
        return [frequency, real, imaginary], ["re-im"]
    if frequency and size and phase:
        return [frequency, size, phase], [reading.form] if reading.form else _polar_forms(
            size, phase
        )
    whole = find(fields, f"{tag}|z|iq")
    if frequency and whole and np.iscomplexobj(fields.numbers(whole)):
        return [frequency, whole], ["re-im"]
    nameless = isinstance(fields, Table) and not fields.has_names
    if (
        len(fields.names) == 3
        and frequency in (None, fields.names[0])
        and (nameless or reading.form)
    ):
        return fields.names, [reading.form] if reading.form else list(_FORMS)
    raise InputError(
        f"{fields.path}: which of {listed(fields.names)} are the frequency and the two parts of "
        "S21? Name a table's columns in order, as in --columns frequency,re,im or frequency,db,deg."
    )


def _polar_forms(size: str, phase: str) -> list[str]:
    size, phase = (" ".join(names.words(name)) for name in (size, phase))
    linear = re.search(r"lin|\b[mu]?v$", size)
    sizes = ["db"] if re.search("db|log", size) else ["mag"] if linear else ["db", "mag"]
    angles = [unit for unit in ("deg", "rad") if unit in phase] or ["deg", "rad"]
    return [f"{a}-{b}" for a in sizes for b in angles]


def _two_parts(fields: Fields, used: list[str]) -> tuple[np.ndarray, np.ndarray]:
    if len(used) == 1:
        whole = fields.numbers(used[0])
        return whole.real, whole.imag
    first, second = (real_numbers(fields, name) * names.unit_factor(name) for name in used)
    return first, second


def _frequency(fields: Fields, name: str, given: str | None) -> tuple[np.ndarray, str]:
    values = real_numbers(fields, name)
    finite = values[np.isfinite(values)]
    if not finite.size or finite.min() <= 0:
        raise InputError(
            f"{fields.path}: '{name}' does not hold positive frequencies. "
            "Give absolute frequencies, not detunings, since Q depends on them."
        )
    typical = float(np.median(finite))
    written = re.search("[kmg]?hz", name.lower())
    stated = next((unit for unit in _HERTZ if written and unit.lower() == written[0]), None)
    evident = next((unit for unit, (low, high) in _EVIDENT.items() if low <= typical < high), None)
    if unit := given or (stated if stated and 1e5 < typical * _HERTZ[stated] < 1e12 else None):
        return values * _HERTZ[unit], unit
    if evident and not stated:
        return values * _HERTZ[evident], f"{evident} (judged by its size)"
    raise InputError(
        f"{fields.path}: '{name}' is about {typical:.6g}. Is that in Hz, kHz, MHz or GHz? "
        "Say which with --frequency-unit."
    )


def _groups(
    fields: Fields, used: list[str], frequency: np.ndarray, reading: Reading
) -> list[tuple[dict[str, float | str], np.ndarray]]:
    if reading.by:
        by = names.named(fields, reading.by)
        if fields.values(by).shape != frequency.shape:
            raise InputError(f"{fields.path}: '{by}' has not one value a point. Leave out --by.")
        return [({by: value}, rows) for value, rows in names.split_rows(fields, by)]
    for name in fields.names if isinstance(fields, Table) and not reading.pool else []:
        values, groups = np.unique(fields.values(name), return_inverse=True)
        if name not in used and 1 < values.size <= frequency.size // MIN_POINTS:
            repeats = np.unique(frequency).size < 0.6 * frequency.size
            if repeats or np.count_nonzero(np.diff(groups)) < values.size:
                raise InputError(
                    f"{fields.path}: '{name}' takes {values.size} values. Is each a trace of its "
                    f'own? Give --by "{name}" for a fit of each, or --pool to fit all as one.'
                )
    return [({}, np.arange(frequency.size))]


def _as_complex(form: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    with np.errstate(all="ignore"):
        if form == "re-im":
            return first + 1j * second
        size = 10 ** (first / 20) if form.startswith("db") else first
        return size * np.exp(1j * (np.radians(second) if form.endswith("deg") else second))


def _choose_form(
    path: Path, forms: list[str], frequency: np.ndarray, first: np.ndarray, second: np.ndarray
) -> tuple[str, str]:
    """The form that the names state, or else the only one under which the trace is a resonance."""
    if len(forms) == 1:
        return forms[0], ""
    finite = first[np.isfinite(first)]
    impossible = {"mag": (finite < 0).any(), "db": (np.abs(finite) > 300).any()}
    forms = [form for form in forms if not impossible.get(form.partition("-")[0])] or forms
    shares = {
        form: unexplained_share(frequency, _as_complex(form, first, second)) for form in forms
    }
    best = min(shares.values())
    if best == np.inf:
        return forms[0], " (no other reading shows a resonance either)"
    rivals = [form for form in forms if min(shares[form], 1) <= 2 * best]
    if len(rivals) == 1:
        return rivals[0], " (the only reading that fits; --form overrides it)"
    raise InputError(
        f"{path}: are the values {', or '.join(_FORMS[form] for form in rivals)}? "
        f"Say which with {' or '.join(f'--form {form}' for form in rivals)}."
    )
