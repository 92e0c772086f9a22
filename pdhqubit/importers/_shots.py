"""Labelled single shots of one tone."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.importers import _fields as names
from pdhqubit.importers._arrays import open_fields
from pdhqubit.importers._fields import Fields, find, listed
from pdhqubit.importers._table import Layout, Table

_WHOLE = "iq|z|s21|signal|value|voltage|shots|data"


@dataclass(frozen=True)
class Shots:
    values: np.ndarray
    prepared: np.ndarray  # indices into `states`; -1 where the label is missing
    states: list[str]
    setting: dict[str, float | str]


def read_shots(
    path: Path, layout: Layout, by: str | None = None, pool: bool = False
) -> tuple[list[Shots], str]:
    """The shots, split by the field `by` if that is given, and how the file was read."""
    with open_fields(path, layout) as fields:
        if isinstance(fields, Table) and not fields.has_names:
            _name_columns(fields)
        label = find(fields, "prepared(?:state)?") or find(fields, names.LABEL)
        if label is None:
            values, labels, used = _one_field_a_state(fields)
            how = f"{fields.how}; one state in each of {listed(used)}"
        else:
            values, used = _signal(fields, "")
            labels = fields.values(label)
            how = f"{fields.how}; states in '{label}', signal in {listed(used)}"
            how += "" if np.any(values.imag) else " (one quadrature)"
            if not used:
                raise _unrecognised(fields)
            if labels.shape != values.shape:
                raise InputError(
                    f"{path}: '{label}' has shape {labels.shape} and the signal {values.shape}. "
                    "Give one label a shot."
                )
        prepared, states = _states(path, labels.ravel())
        values = values.ravel()
        if by is None:
            if label and not pool and isinstance(fields, Table):
                _ask_about_sweeps(fields, {label, *used}, prepared)
            return [Shots(values, prepared, states, {})], how
        by = names.named(fields, by)
        if fields.values(by).shape != values.shape:
            raise InputError(f"{path}: '{by}' does not have one value a shot. Leave out --by.")
        return [
            Shots(values[rows], prepared[rows], states, {by: value})
            for value, rows in names.split_rows(fields, by)
        ], f"{how}; split by '{by}'"


def _unrecognised(fields: Fields) -> InputError:
    return InputError(
        f"{fields.path}: which of {listed(fields.names)} are the prepared state, I and Q? Call "
        "them prepared, i and q, or name a table's columns in order, as in --columns prepared,i,q."
    )


def _name_columns(table: Table) -> None:
    """Without a header, the one column of two or three values is the label; then come I and Q."""
    few = [np.unique(table.values(name)).size in (2, 3) for name in table.names]
    if sum(few) != 1 or len(few) > 3:
        raise _unrecognised(table)
    rest = iter("iq")
    table.names = ["prepared" if is_label else next(rest) for is_label in few]
    table.how += f", taken as {','.join(table.names)}"


def _signal(fields: Fields, state: str) -> tuple[np.ndarray, list[str]]:
    """The complex signal, and the fields that it came from; none if there is no such signal."""

    def part(spelling: str) -> str | None:
        tagged = f"(?:{_WHOLE})?(?:{spelling})(?:{_WHOLE})?"
        return find(fields, f"{tagged}(?:{state})|(?:{state}){tagged}")

    real, imaginary = part(names.REAL), part(names.IMAGINARY)
    if real and imaginary:
        return names.complex_from(fields, real, imaginary), [real, imaginary]
    if only := real or imaginary or part(_WHOLE):
        return fields.numbers(only).astype(complex) * names.unit_factor(only), [only]
    return np.empty(0), []


def _one_field_a_state(fields: Fields) -> tuple[np.ndarray, np.ndarray, list[str]]:
    found = [_signal(fields, state) for state in ("g|0|ground", "e|1|excited", "f|2")]
    if not (found[0][1] and found[1][1]):
        raise _unrecognised(fields)
    # A table pads the shorter columns with blanks.
    signals = [values[~np.isnan(values)] for values, _ in found]
    labels = np.repeat([0.0, 1.0, 2.0], [values.size for values in signals])
    return np.concatenate(signals), labels, [name for _, used in found for name in used]


def _states(path: Path, labels: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Number the labels: in the order g, e, f where they can be read so, and else as sorted."""
    distinct, which = np.unique(labels, return_inverse=True)
    keys: list[tuple[float, str] | None] = []
    for label in distinct.tolist():
        level = names.level_of(label)
        if level is None:
            keys.append((np.inf, str(label).lower()))
        else:
            keys.append(None if np.isnan(level) else (level, f"{level:g}"))
    order = sorted({key for key in keys if key})
    states = [name for _, name in order]
    if set(states) <= set("012"):
        states = [names.STATE_NAMES[int(name)] for name in states]
    if len(states) not in (2, 3):
        raise InputError(
            f"{path}: the prepared states are {listed(states)}. Give shots of two or three states."
        )
    return np.array([order.index(key) if key else -1 for key in keys])[which], states


def _ask_about_sweeps(table: Table, used: set[str], prepared: np.ndarray) -> None:
    """A spare column may be a swept setting, and pooling its values would smear the clouds."""
    for name in table.names:
        if name in used or re.fullmatch(r"column \d+", name):
            continue
        values, groups = np.unique(table.values(name), return_inverse=True)
        if 1 < values.size <= min(1000, prepared.size // 20):
            # A swept setting changes now and then, or in a cycle; a reading changes at random.
            in_runs = np.count_nonzero(np.diff(groups)) <= prepared.size // 10
            counts = np.array(
                [np.bincount(groups[prepared == k], minlength=values.size) for k in (0, 1)]
            )
            if counts.min() >= 10 and (in_runs or np.ptp(counts) == 0):
                raise InputError(
                    f"{table.path}: '{name}' takes {values.size} values. Is it a swept setting? "
                    f'Give --by "{name}" for a result at each, or --pool to take them as one.'
                )
