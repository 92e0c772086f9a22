"""A resonator's response against frequency."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.analysis import ADD_CENTRE, MIN_POINTS, Geometry
from pdhqubit.importers._cells import Setting, divide, placements, spread, varying_axes
from pdhqubit.importers._fields import Fields, Unrecognised
from pdhqubit.importers._forms import FORMS, choose_form, in_form, possible_forms
from pdhqubit.importers._names import IMAGINARY, REAL, listed, own_name, split_unit, words
from pdhqubit.importers._open import Reading, read_file
from pdhqubit.importers._options import Options
from pdhqubit.importers._signal import Signal, find_signal, signal_of

MAX_POINTS = 250_000

_HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}
# Values that can only be a microwave frequency in one of the units.
_EVIDENT = {"Hz": (1e8, 3e11), "MHz": (1e3, 1e5), "GHz": (0.1, 100)}
_FREQUENCY = "f|fs|fpts|stimulus|[kmg]?hz|(?:freqs?|frequency|frequencies)(?:[kmg]?hz)?"
_OFFSET = "detunings?|offsets?|dfs?|delta|deltaf"
_PART = f"(?:s21)?(?:{REAL}|{IMAGINARY})(?:s21)?"
_ROLES = "frequency, and s21, or re and im, or db or mag with deg or rad"


@dataclass(frozen=True)
class Trace:
    frequency: np.ndarray
    s21: np.ndarray
    setting: Setting
    geometry: Geometry | None = None  # "reflection" where the file says so


def read_traces(path: Path, options: Options) -> Reading[Trace]:
    """The file's trace, or one for each setting of its sweep."""
    return read_file(path, options, traces_of)


def traces_of(fields: Fields) -> Reading[Trace]:
    parameter, others = _parameter(fields)
    name, signal = _recognise(fields, parameter)
    used = [name, *signal.names]
    fields.check_picks(used, _ROLES)
    ways = placements(fields[name], signal.first)
    if not ways:
        raise InputError(
            f"{fields.path}: '{name}' has shape {fields[name].shape} and '{used[1]}' "
            f"{fields[used[1]].shape}. Give one S21 a frequency."
        )
    hertz, unit, warnings = _frequency(fields, name)
    if len(ways) > 1:
        warnings.append(f"Two axes have the length of '{name}'. The last is taken as frequency.")
    grid = spread(hertz, ways[0], signal.first)
    frequency, dims = grid.ravel(), signal.first.dims
    along = max(
        varying_axes(grid) or [grid.ndim - 1],
        key=lambda k: (str(dims[k]).startswith("point"), grid.shape[k], k),
    )
    repeats = np.unique(frequency).size < 0.6 * frequency.size

    def is_sweep(codes: np.ndarray) -> bool:
        in_runs = np.count_nonzero(np.diff(codes)) <= codes.max()
        return codes.max() < codes.size // MIN_POINTS and (repeats or in_runs)

    cells = divide(fields, signal.first, [along], used, is_sweep)
    first = signal.first.values.ravel()
    second = np.zeros(first.size) if signal.second is None else signal.second.ravel()
    measured = [(at, rows) for at, rows in cells.rows if np.isfinite(first[rows]).any()]
    if 0 < len(measured) < len(cells.rows):
        warnings.append(f"Left out {len(cells.rows) - len(measured)} traces that hold no numbers.")
    measured = measured or cells.rows
    for _, rows in measured:
        if not MIN_POINTS <= rows.size <= MAX_POINTS:
            raise InputError(
                f"{fields.path}: the trace has {rows.size} points. "
                f"Give {MIN_POINTS} to {MAX_POINTS}."
            )
    samples = ((frequency[rows], first[rows], second[rows]) for _, rows in measured)
    usual = "re-im" if signal.kind == "pairs" else None
    form, why = choose_form(fields.path, possible_forms(fields, signal), samples, usual)
    s21 = in_form(form, first, second)
    if others and (s21 == s21[0]).all():
        advice = " or ".join(f"--parameter {other.upper()}" for other in others)
        warnings.append(f"{parameter.upper()} is filler: it was not measured. Give {advice}.")

    how = f"{fields.how}; '{name}' as frequency in {unit}; {listed(signal.names)} as {FORMS[form]}"
    how += " along an axis of two" * (signal.kind == "pairs") + why + cells.how
    how += f"; not used: {listed(cells.spare)}" * bool(cells.spare)
    geometry: Geometry | None = "reflection" if _is_reflection(fields, signal) else None
    traces = [Trace(frequency[rows], s21[rows], at, geometry) for at, rows in measured]
    return Reading(traces, how, fields.data.attrs.get("warnings", []) + warnings + cells.warnings)


def _mentioned(name: str) -> str | None:
    """The scattering parameter in an array's own name, or else in its closest group's."""
    groups, _, own = name.rpartition("::")
    # An own name may run words together, as in magS21 or ims21. But res11 is no S11.
    apart = r"(?i)(?<![a-z])s\d\d"
    joined = r"S\d\d|(?<!re)(?<!mea)s\d\d"
    found = re.findall(apart, own) or re.findall(joined, own) or re.findall(apart, groups)
    return found[-1].lower() if found else None


def _is_reflection(fields: Fields, signal: Signal) -> bool:
    names = [fields.picks.get(name, name) for name in signal.names] + signal.names
    names += [fields.options.parameter or "", fields.data.attrs.get("array", "")]
    if parameter := next(filter(None, map(_mentioned, names)), None):
        return parameter[1] == parameter[2]
    return any("reflection" in name.lower() for name in names)


def _parameter(fields: Fields) -> tuple[str, list[str]]:
    """The scattering parameter to fit, and the others that were measured."""
    asked = (fields.options.parameter or "").lower()
    if asked and not re.fullmatch(r"s\d\d", asked):
        raise InputError(f"{fields.path}: '{asked}' is no scattering parameter. Give one like S21.")
    names = [name for name in fields.picks if _mentioned(name)] or fields.names
    held = {p: name for name in names if (p := _mentioned(name))}
    chosen = asked or (next(iter(held)) if len(held) == 1 else "s21")
    if held and chosen not in held and not any(map(_is_untagged_part, names)):
        advice = " or ".join(f"--parameter {p.upper()}" for p in held)
        raise Unrecognised(f"{fields.path}: there is no {chosen.upper()}. Give {advice}.")
    others = [p for p in held if p != chosen]
    return chosen, [p for p in others if np.unique(fields.values(held[p])).size > 1]


def _is_untagged_part(name: str) -> bool:
    return split_unit(name)[0] in ("re", "real", "i", "mag", "db", "magnitude")


def _recognise(fields: Fields, parameter: str) -> tuple[str, Signal]:
    """The array of frequencies, and the signal."""
    spelled = fields.spelled(
        n for n in fields.names if _mentioned(n) in (None, parameter) or n in fields.data.coords
    )
    spelled = {
        name: [word.replace(parameter, "s21") for word in parts] for name, parts in spelled.items()
    }
    if fields.options.form not in (None, "re-im") and len(spelled) > 3:
        spelled = {n: p for n, p in spelled.items() if not re.fullmatch(_PART, "".join(p))}
    sweeps = tuple(n for n in fields.names if re.search("pow|amp|temp|state", n, re.I))
    signal = find_signal(fields, spelled, sweeps) if fields.has_names else None
    if (not signal or signal.second is None) and _goes_by_order(fields):
        return fields.names[0], signal_of(fields, "unknown", fields.names[1:])
    readings = [str(name) for name in fields.data.data_vars if name in spelled]
    if not signal and fields.data.attrs.get("paired") and len(readings) in (1, 2):
        signal = signal_of(fields, "unknown", readings)
    if signal:
        rest = [name for name in fields.names if name not in signal.names]
        fitting = [name for name in rest if placements(fields[name], signal.first)]
        for names in (fitting, rest):
            among = fields.spelled(names)
            with_units = {name: words(name)[-1:] for name in names}
            if name := (
                fields.find(_FREQUENCY, among, loose=True)
                or fields.find(_OFFSET, among, loose=True)
                or fields.find("[kmg]?hz", with_units)
            ):
                return name, signal
    roles: tuple[str, ...] = ("frequency", "re", "im")
    if not fields.data.attrs.get("is_table") and "c" in [
        fields[n].dtype.kind for n in fields.names
    ]:
        roles = ("frequency", "s21")
    raise fields.refusal(f"which are the frequency and S21? The roles are {_ROLES}.", *roles)


def _goes_by_order(fields: Fields) -> bool:
    """Whether these are a frequency and then one or two columns of S21, whatever their names."""
    kinds = "".join("c" if fields[name].dtype.kind == "c" else "r" for name in fields.names)
    is_meant = not fields.has_names or (fields.options.form and kinds == "rrr")
    if not is_meant or kinds not in ("rr", "rc", "rrr"):
        return False
    return fields.find(_FREQUENCY) in (None, fields.names[0])


def _frequency(fields: Fields, name: str) -> tuple[np.ndarray, str, list[str]]:
    """In Hz, with the unit that the file was taken to use, and any warning."""
    values, centre = fields.real_numbers(name), fields.options.centre
    finite = values[np.isfinite(values)]
    if not finite.size:
        raise InputError(f"{fields.path}: '{name}' holds no frequencies. Fill it in.")
    if centre is None and finite.min() <= 0 and not fields.data.attrs.get("is_hertz"):
        raise InputError(
            f"{fields.path}: '{name}' does not hold positive frequencies. They look like offsets, "
            f"and Q needs the absolute frequency. {ADD_CENTRE}"
        )
    if centre is None and any(re.fullmatch(_OFFSET, word) for word in words(own_name(name))):
        raise InputError(
            f"{fields.path}: '{name}' is named as offsets, and Q needs the absolute frequency. "
            f"{ADD_CENTRE} If they are absolute, give --centre 0Hz."
        )
    typical = float(np.median(np.abs(finite)))
    # After a digit, as in detuning_6GHz, the unit is that number's.
    written = re.search(
        r"(?<!\d)[kmg]hz|(?<![\dkmg])hz", own_name(name).lower().replace("hertz", "hz")
    )
    stated = next((unit for unit in _HERTZ if written and unit.lower() == written[0]), None)
    unit = "Hz" if fields.data.attrs.get("is_hertz") else fields.options.frequency_unit
    if centre is not None:
        unit = unit or stated or ("Hz" if typical > 1e5 else None)
        if unit:
            return centre + values * _HERTZ[unit], f"{unit} from {centre:.10g} Hz", []
    elif unit := unit or (stated if stated and 1e5 < typical * _HERTZ[stated] < 1e12 else None):
        return values * _HERTZ[unit], unit, []
    from_zero = centre is None and finite.min() < 0.05 * finite.max()
    hint = f" They start near zero. Are they offsets? {ADD_CENTRE}" * bool(from_zero)
    evident = next((unit for unit, (low, high) in _EVIDENT.items() if low <= typical < high), None)
    if evident and not stated and centre is None:
        warnings = [f"'{name}' is taken as {evident}.{hint}"] * bool(hint)
        return values * _HERTZ[evident], f"{evident} (judged by its size)", warnings
    raise InputError(
        f"{fields.path}: '{name}' is about {typical:.6g}. Is that in Hz, kHz, MHz or GHz? "
        f"Say which with --frequency-unit.{hint}"
    )
