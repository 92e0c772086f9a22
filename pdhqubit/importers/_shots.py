"""Labelled single shots of one tone, read once or twice."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.analysis import MIN_SHOTS
from pdhqubit.importers._cells import Setting, divide, placements, spread, varying_axes
from pdhqubit.importers._dataset import is_unnamed, unnamed_dims
from pdhqubit.importers._fields import Fields
from pdhqubit.importers._labels import number_states
from pdhqubit.importers._names import LABEL, STATE_NAMES, listed, own_name, split_words, words
from pdhqubit.importers._open import Reading, read_file
from pdhqubit.importers._options import Options
from pdhqubit.importers._signal import Keep, Spelled, as_complex, find_signal, signal_of

_STATES = ("ground|g|0", "excited|e|1", "f|2")
_READOUTS = (("first|1", "second|2"), ("0", "1"))
_FILLER_WORDS = "state|prep|prepared|m|meas|measurement|readout|ro|outcome"
_SHOT_AXIS = r"(?:single)?shots?|reps?|repeats?|repetitions?|loops?|runs?|iterations?|points?"
_AXES = "An axis is named as in axis0."
_CYCLE = "If unlabelled shots take turns, say so, as in --cycle g,e."
_ROLES = "prepared, and iq, or i and q, or mag and phase; or i_g, q_g, i_e and q_e"


@dataclass(frozen=True)
class Shots:
    values: np.ndarray
    prepared: np.ndarray  # indices into `states`; -1 where the label is missing
    states: list[str]
    setting: Setting
    second: np.ndarray | None = None  # the values of a second readout


@dataclass(frozen=True)
class _Found:
    """The shots before they are divided into cells. `labels` has the shape of `values`."""

    values: xr.Variable
    used: list[str]
    how: str
    labels: np.ndarray | None = None
    second: np.ndarray | None = None
    is_padded: bool = False
    warnings: list[str] = field(default_factory=list)


def read_shots(path: Path, options: Options) -> Reading[Shots]:
    """The file's shots, or those at each setting of its sweep."""
    return read_file(path, options, shots_of)


def shots_of(fields: Fields) -> Reading[Shots]:
    fields = fields if fields.has_names else _with_named_columns(fields)
    found = _recognise(fields)
    assert found.labels is not None
    fields.check_picks(found.used, _ROLES)
    numbers, states, renamed = number_states(fields.path, found.labels)
    prepared, values = numbers.ravel(), found.values.values.ravel()

    def is_sweep(codes: np.ndarray) -> bool:
        """A swept setting changes now and then, or in a cycle; a reading changes at random."""
        if codes.max() >= min(1000, codes.size // 20):
            return False
        counts = np.array(
            [np.bincount(codes[prepared == k], minlength=codes.max() + 1) for k in (0, 1)]
        )
        in_runs = np.count_nonzero(np.diff(codes)) <= codes.size // 10
        cycles = (
            np.array_equal(codes[k:], codes[:-k]) for k in (codes.max() + 1) * np.arange(1, 4)
        )
        # The median, since a sweep that stopped early ends in a short cell.
        is_filled = np.median(counts, axis=1).min() >= MIN_SHOTS
        return bool(is_filled and (in_runs or np.ptp(counts) == 0 or any(cycles)))

    along, by_state = _shot_axis(found.values), varying_axes(numbers)
    inner = [along] if along in by_state else [along, *by_state]
    counters = [name for name in fields.names if _is_counter(fields, name, found)]
    cells = divide(fields, found.values, inner, found.used + counters, is_sweep)
    warnings = found.warnings + cells.warnings
    if cells.spare:
        warnings.append(
            f"Not used: {listed(cells.spare)}. If that is the signal, give --pick. "
            "If it is a swept setting, its values were pooled: give --by."
        )
    # Blanks after a state's last shot are padding, and not lost shots.
    filled = np.flip(~np.isnan(found.values.values) | (not found.is_padded), along)
    kept = np.flip(np.logical_or.accumulate(filled, along), along).ravel()
    kept &= (found.labels != "-").ravel() if fields.options.cycle else True
    measured = [
        (at, rows[kept[rows]]) for at, rows in cells.rows if np.isfinite(values[rows]).any()
    ]
    if 0 < len(measured) < len(cells.rows):
        warnings.append(f"Left out {len(cells.rows) - len(measured)} cells that hold no numbers.")
    second = None if found.second is None else found.second.ravel()
    shots = [
        Shots(values[rows], prepared[rows], states, at, None if second is None else second[rows])
        for at, rows in measured or cells.rows
    ]
    how = f"{fields.how}; {found.how}" + " (one quadrature)" * (not np.any(values.imag))
    how += renamed + cells.how + f"; not used: {listed(counters)}" * bool(counters)
    return Reading(shots, how, warnings)


def _recognise(fields: Fields) -> _Found:
    label = fields.find("prepared(?:state)?") or fields.find(LABEL)
    labels_shots = label and fields[label].size > 3
    if not (labels_shots or fields.options.cycle) and (found := _one_signal_a_state(fields)):
        return found
    if not (label or fields.options.cycle):
        few = (n for n in fields.names if fields[n].dtype.kind != "c")
        label = fields.find(LABEL, fields.spelled(few), loose=True)
    if fields.options.cycle:
        label = None
    found = _signal(fields, fields.spelled(n for n in fields.names if n != label), label)
    if not label:
        return _unlabelled(fields, found)
    ways = placements(fields[label], found.values)
    if not ways:
        raise InputError(
            f"{fields.path}: '{label}' has shape {fields[label].shape} and the signal "
            f"{found.values.shape}. Give one label a shot."
        )
    if len(ways) > 1:
        raise fields.refusal(
            f"along which axis do the states of '{label}' run? {_AXES}", "prepared"
        )
    labels = spread(fields.values(label), ways[0], found.values)
    how = f"states in '{label}', {found.how}"
    return replace(found, labels=labels, used=[label, *found.used], how=how)


def _signal(fields: Fields, among: Spelled, label: str | None) -> _Found:
    keep = (label,) if label else None
    if twice := _two_readouts(fields, among, keep):
        return twice
    signal, warnings = find_signal(fields, among, keep), []
    readings = [name for name in among if name not in fields.data.coords]
    if (
        not signal
        and len(readings) == 1
        and (fields.data.coords or len(fields.names) == 1 + len(fields.picks))
    ):
        signal = signal_of(fields, "whole", readings, keep)
    elif not signal and len(readings) == 2 and fields.data.attrs.get("paired"):
        signal = signal_of(fields, "parts", readings)
        warnings = [
            f"{listed(readings)} are taken as I and Q. If they are not, give --pick i=NAME."
        ]
    if not signal:
        raise _unrecognised(fields)
    values, how = as_complex(signal)
    return _Found(values, signal.names, f"signal in {listed(signal.names)}{how}", warnings=warnings)


def _two_readouts(fields: Fields, among: Spelled, keep: Keep) -> _Found | None:
    for tags in _READOUTS:
        first, second = (_tagged(among, tag) for tag in tags)
        others = {name: among[name] for name in among if name not in first | second}
        if not (first and second) or _tagged(among, "3") or find_signal(fields, others, keep):
            continue
        one, two = (find_signal(fields, readout, keep) for readout in (first, second))
        if one and two and one.first.shape == two.first.shape:
            how = f"first readout in {listed(one.names)}, second in {listed(two.names)}"
            doubt = f"Taken as two readouts of one qubit: {how}. For two qubits, --pick each."
            is_plain = re.search(r"first|meas|read|outcome|\bm_?\d", one.names[0], re.I)
            values, again = as_complex(one)[0], as_complex(two)[0].values
            warnings = [doubt] * (not is_plain)
            return _Found(values, one.names + two.names, how, second=again, warnings=warnings)
    return None


def _unrecognised(fields: Fields) -> InputError:
    is_complex = "c" in [fields[name].dtype.kind for name in fields.names]
    roles = ("prepared", "iq") if is_complex else ("prepared", "i", "q")
    question = "which are the prepared state, I and Q?"
    return fields.refusal(question if fields.options.cycle else f"{question} {_CYCLE}", *roles)


def _tagged(among: Spelled, tag: str, groups: bool = False) -> Spelled:
    """The names that carry a tag, such as the g of I_g, Ig or g/I, spelled without it."""
    found = {}
    for name, parts in among.items():
        group = split_words(name.rpartition("::")[0].rpartition("::")[2])[0] if groups else []
        if re.fullmatch(f"(?:state|prep|prepared)?(?:{tag})", "".join(group)):
            rest = parts
        elif any(re.fullmatch(tag, word) for word in parts):
            rest = [word for word in parts if not re.fullmatch(tag, word)]
        elif match := re.fullmatch(f"(.*?)(?:{tag})|(?:{tag})(.*)", "".join(parts)):
            rest = [match[1] or match[2]]
        else:
            continue
        found[name] = [word for word in rest if not re.fullmatch(_FILLER_WORDS, word)]
    return found


def _one_signal_a_state(fields: Fields) -> _Found | None:
    for groups in (False, True):
        tagged = [_tagged(fields.spelled(), tag, groups) for tag in _STATES]
        g, e, f = (find_signal(fields, among) if all(tagged[:2]) else None for among in tagged)
        if g and e:
            break
    else:
        return None
    signals = [g, e] + ([f] if f and f.first.size > 9 and len(f.names) == len(g.names) else [])
    parts = [as_complex(signal)[0].squeeze() for signal in signals]
    used = [name for signal in signals for name in signal.names]
    along = _shot_axis(parts[0])
    shapes = [part.shape for part in parts]
    if len({(len(s), s[:along], s[along + 1 :]) for s in shapes}) > 1:
        raise InputError(
            f"{fields.path}: {listed(used)} have shapes {shapes}. Give the same sweep."
        )
    # A table pads the shorter columns with blanks, and so do we.
    shape = np.max(shapes, axis=0)
    padding = [[(0, more) for more in shape - part.shape] for part in parts]
    stacked = [
        np.pad(p.values, w, constant_values=np.nan) for p, w in zip(parts, padding, strict=True)
    ]
    dims = parts[0].dims if len(set(shapes)) == 1 else unnamed_dims(shape)
    values = xr.Variable(("prepared state", *dims), stacked)
    labels = spread(np.arange(len(parts), dtype=float), (0,), values)
    names = np.array(STATE_NAMES)[labels.astype(int)]
    return _Found(values, used, f"one state in each of {listed(used)}", names, is_padded=True)


def _unlabelled(fields: Fields, found: _Found) -> _Found:
    """Labels from `--cycle`, or else from the one axis or setting that can be the state."""
    values, along = found.values, _shot_axis(found.values)
    if cycle := fields.options.cycle:
        order = [label.strip() for label in cycle.split(",")]
        labels = spread(np.resize(order, values.shape[along]), (along,), values)
        return replace(
            found, labels=labels, how=f"{found.how}; states in turn as {','.join(order)}"
        )
    few = [str(n) for n in fields.data.coords if np.unique(fields.values(str(n))).size in (2, 3)]
    if len(few) == 1 and not fields.data.indexes and (ways := placements(fields[few[0]], values)):
        warnings = [*found.warnings, f"The values of '{few[0]}' are taken as the prepared states."]
        labels = spread(fields.values(few[0]), ways[0], values)
        how = f"states in '{few[0]}', {found.how}"
        return _Found(values, few + found.used, how, labels, found.second, warnings=warnings)
    short = [k for k in range(values.ndim) if values.shape[k] in (2, 3) and k != along]
    named = [k for k in short if re.fullmatch(LABEL, "".join(words(own_name(str(values.dims[k])))))]
    # An axis that some other array labels is a sweep.
    swept = [fields[name].size for name in fields.names if name not in found.used]
    free = [k for k in short if is_unnamed(values.dims[k])]
    free = [
        k
        for k in free
        if [values.shape[j] for j in free].count(values.shape[k]) > swept.count(values.shape[k])
    ]
    if len(axes := named or free) == 1:
        labels = spread(np.arange(values.shape[axes[0]], dtype=float), (axes[0],), values)
        return replace(found, labels=labels, how=f"{found.how}; states along axis {axes[0]}")
    question = f"which is the prepared state? {_CYCLE}"
    roles = ("prepared", "i", "q") if fields.data.attrs.get("is_table") else ("prepared",)
    raise fields.refusal(f"{question} {_AXES}" if short else question, *roles)


def _shot_axis(values: xr.Variable) -> int:
    """The axis that is named as the shots, or else the longest."""

    def is_named(axis: int) -> bool:
        named = any(re.fullmatch(_SHOT_AXIS, word) for word in words(str(values.dims[axis])))
        return named and values.shape[axis] > 3

    return max(range(values.ndim), key=lambda k: (is_named(k), values.shape[k], k))


def _is_counter(fields: Fields, name: str, found: _Found) -> bool:
    """Whether an array only numbers or times the shots, or was skipped in `--columns`."""
    if name in found.used or any(fields.named(by) == name for by in fields.options.by):
        return False
    if fields.options.columns and re.fullmatch(r"column \d+", name):
        return True
    if not placements(fields[name], found.values) or fields[name].dtype.kind not in "fi":
        return False
    values, stem = fields.values(name).ravel(), "".join(split_words(own_name(name))[0])
    if (distinct := np.unique(values).size) <= 20 or values.size < max(found.values.shape):
        return False
    rises = np.count_nonzero(np.diff(values) < 0) < 0.05 * values.size
    return bool(re.fullmatch(_SHOT_AXIS, stem) or (rises and distinct > values.size // 20))


def _with_named_columns(fields: Fields) -> Fields:
    """Without a header, the one column of two or three values is the label; then come I and Q."""
    rest, names = iter("iq"), []
    for values in map(fields.values, fields.names):
        if np.unique(values).size in (2, 3):
            names.append("prepared")
        elif values.dtype.kind == "f" and (np.diff(values) == 1).all():
            names.append("shot")
        else:
            names.append(next(rest, "i"))
    if len(set(names)) < len(names) or ("prepared" in names) == bool(fields.options.cycle):
        raise _unrecognised(fields)
    if "q" in names and "c" in [fields[name].dtype.kind for name in fields.names]:
        raise _unrecognised(fields)
    data = fields.data.rename(dict(zip(fields.names, names, strict=True)))
    return replace(fields, data=data.assign_attrs(how=f"{fields.how}, taken as {','.join(names)}"))
