"""Single shots of three tones, under natural names or those of the lab that invented the method."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.importers import _names as names
from pdhqubit.importers._cells import value_codes
from pdhqubit.importers._fields import Fields
from pdhqubit.importers._names import listed
from pdhqubit.importers._open import Reading, read_file
from pdhqubit.importers._options import Options
from pdhqubit.importers._signal import as_complex, signal_of

_TONES = {
    "lower": "lower(?:sideband)?|lsb|minus",
    "carrier": "carrier",
    "upper": "upper(?:sideband)?|usb|plus",
}
_PART = f"{names.REAL}|{names.IMAGINARY}"
_STATE = "ground|excited|g|e"
_SWEPT = {"power": "powers?|powerpoints", "frequency_hz": "freqs?|frequency|frequencies"}
_MAX_CELLS = 10_000

# By state ("" where a label says it), tone and part ("i", "q", or "" for complex): a field's name.
Keys = dict[tuple[str, str, str], str]


@dataclass(frozen=True)
class Cell:
    """The shots at one power and frequency, as `analyze_readout` takes them."""

    setting: dict[str, float | str]
    shots: xr.Dataset


def read_tones(path: Path, options: Options, group: str | None = None) -> Reading[Cell]:
    """Each cell of the file's sweep."""
    return read_file(path, options, lambda fields: _tones_of(fields, group), divide=False)


def _tones_of(fields: Fields, group: str | None) -> Reading[Cell]:
    group, keys = _choose_group(fields, group)
    states = [state for state in ("g", "e") if any(key[0] == state for key in keys)]
    if states:
        runs = [_state_run(fields, keys, state) for state in states]
        how = f"{' and '.join(states)} in separate runs"
    else:
        run, used = _labelled_run(fields, keys, group)
        runs, how = [run], f"beside them {listed(used)}" if used else "no labels"
    cells = [Cell(fields.at | cell.setting, cell.shots) for cell in _cells(fields, runs, group)]
    how = f"{fields.how}; tones in {listed(keys.values())}; {how}"
    return Reading(cells, how, _pooled_rows(runs[0]) if len(cells) == 1 else [])


def _pooled_rows(run: dict[str, np.ndarray]) -> list[str]:
    """A matrix's short axis may be the prepared state. Anything else could be a sweep."""
    shape = run["carrier"].shape
    if len(shape) != 2 or min(shape) == 1:
        return []
    if np.ptp(run["prepared"], axis=int(np.argmin(shape))).any():
        return []
    return [
        f"The tones have shape {shape}, and their {min(shape)} rows were pooled. If those are a "
        "sweep, index the tones by (power, frequency, shot)."
    ]


def _parse(name: str) -> tuple[str, tuple[str, str, str]] | None:
    """A field's group, and its state, tone and part, any of which may be a group's name."""
    path = name.split("::")
    found = None
    for depth in range(1, min(len(path), 3) + 1):
        stem = names.split_unit(" ".join(path[-depth:]))[0]
        for tone, spelling in _TONES.items():
            rest, count = re.subn(spelling, "", stem)
            match = re.fullmatch(f"(?P<part>{_PART})?(?P<state>{_STATE})?", rest) or re.fullmatch(
                f"(?P<state>{_STATE})(?P<part>{_PART})", rest
            )
            if count == 1 and match:
                part = match["part"] and ("i" if re.fullmatch(names.REAL, match["part"]) else "q")
                found = "/".join(path[:-depth]), ((match["state"] or "")[:1], tone, part or "")
    return found


def _choose_group(fields: Fields, wanted: str | None) -> tuple[str, Keys]:
    groups: dict[str, Keys] = {}
    for name in map(str, fields.data.variables):
        if parsed := _parse(name):
            keys = groups.setdefault(parsed[0], {})
            if parsed[1] in keys:
                raise InputError(
                    f"{fields.path}: '{keys[parsed[1]]}' and '{name}' are the same tone. Keep one."
                )
            keys[parsed[1]] = name
    if not groups:
        roles = [f"{tone}_{part}" for tone in _TONES for part in "iq"]
        raise fields.refusal("which are the three tones?", *roles)
    # The lab keeps its single shots in IQdat, and averages beside it.
    choices = [name for name in groups if name.lower().endswith("iqdat")] or list(groups)
    if wanted is not None:
        choices = [name for name in groups if name == wanted.strip("/")]
    if len(choices) != 1:
        raise InputError(
            f"{fields.path}: there are tones in {listed('/' + name for name in groups)}. "
            "Which are the shots? Choose with --group."
        )
    return choices[0], groups[choices[0]]


def _three_tones(fields: Fields, keys: Keys, state: str) -> dict[str, np.ndarray]:
    tones = {}
    for tone in _TONES:
        i, q, whole = (keys.get((state, tone, part)) for part in ("i", "q", ""))
        if i and q:
            tones[tone] = as_complex(signal_of(fields, "parts", [i, q]))[0].values
        elif whole and np.iscomplexobj(values := fields.numbers(whole)):
            tones[tone] = values * names.unit_factor(whole)
        else:
            missing = "Q" if i else "I" if q else "I and Q"
            raise InputError(
                f"{fields.path}: no {missing} of the {tone} tone{state and ' in ' + state} among "
                f"{listed(fields.names)}. Give I and Q, or one complex value, for each tone."
            )
    shapes = [values.shape for values in tones.values()]
    if len(set(shapes)) > 1 or not tones["carrier"].size:
        raise InputError(
            f"{fields.path}: the tones have shapes {shapes}. Give all three for every shot."
        )
    return tones


def _state_run(fields: Fields, keys: Keys, state: str) -> dict[str, np.ndarray]:
    run = _three_tones(fields, keys, state)
    # A run of its own shares no phase with the other, so it is a block of its own.
    level = np.broadcast_to(names.STATE_NAMES.index(state), run["carrier"].shape)
    return run | {"prepared": level, "block": level}


def _nearest(fields: Fields, pattern: str, group: str) -> str | None:
    """A field in the tones' group, or else in the closest group above it."""
    path = group.split("/") if group else []
    for depth in range(len(path), -1, -1):
        among = [
            name
            for name in map(str, fields.data.variables)
            if name.split("::")[:-1] == path[:depth]
        ]
        if name := fields.find(pattern, fields.spelled(among)):
            return name
    return None


def _labelled_run(
    fields: Fields, keys: Keys, group: str
) -> tuple[dict[str, np.ndarray], list[str]]:
    run, used = _three_tones(fields, keys, ""), []
    shape = run["carrier"].shape
    for key, pattern in (
        ("prepared", names.LABEL),
        ("time", "t|times?|timestamps?"),
        ("block", "blocks?"),
    ):
        if name := _nearest(fields, key, group) or _nearest(fields, pattern, group):
            values = _READERS[key](fields, name)
            if values.shape != shape:
                axes = [k for k, size in enumerate(shape) if (size,) == values.shape]
                if len(axes) != 1:
                    raise InputError(
                        f"{fields.path}: '{name}' has shape {values.shape} and the tones {shape}. "
                        "Give one value a shot."
                    )
                values = np.expand_dims(values, tuple(k for k in range(len(shape)) if k != axes[0]))
            run[key] = np.broadcast_to(values, shape)
            used.append(name)
    return run, used


def _levels(fields: Fields, name: str) -> np.ndarray:
    labels = fields.values(name)
    distinct, which = np.unique(labels, return_inverse=True)
    levels = [names.level_of(label) for label in distinct.tolist()]
    if any(level is None or not (np.isnan(level) or level in (0, 1, 2)) for level in levels):
        raise InputError(
            f"{fields.path}: '{name}' holds {listed(map(str, distinct.tolist()))}. "
            "Label the shots 0 and 1, or g and e."
        )
    return np.nan_to_num(np.array(levels, float), nan=-1).astype(int)[which].reshape(labels.shape)


def _seconds(fields: Fields, name: str) -> np.ndarray:
    return fields.real_numbers(name) * names.unit_factor(name)


def _blocks(fields: Fields, name: str) -> np.ndarray:
    return value_codes(fields.values(name))


_READERS = {"prepared": _levels, "time": _seconds, "block": _blocks}


def _cells(fields: Fields, runs: list[dict[str, np.ndarray]], group: str) -> list[Cell]:
    swept = {key: name for key, p in _SWEPT.items() if (name := _nearest(fields, p, group))}
    axes = {key: fields.real_numbers(n) * names.unit_factor(n) for key, n in swept.items()}
    shapes = [run["carrier"].shape for run in runs]
    if all(len(shape) == 3 and shape[:2] == shapes[0][:2] for shape in shapes):
        _check_count(fields, shapes[0][0] * shapes[0][1])
        for key, size in zip(_SWEPT, shapes[0], strict=False):
            if key in axes and axes[key].size != size and axes[key].size in shapes[0]:
                raise InputError(
                    f"{fields.path}: '{swept[key]}' has {axes[key].size} values and the tones "
                    f"have shape {shapes[0]}. Index them by (power, frequency, shot)."
                )
        return [
            Cell(
                _grid_setting(axes, index, shapes[0]),
                _joined([{key: values[index] for key, values in run.items()} for run in runs]),
            )
            for index in np.ndindex(shapes[0][:2])
        ]
    by_state = len(runs) == 1 and np.ptp(runs[0].get("prepared", 0)) > 0
    if not all(max(s, default=0) == np.prod(s) or (len(s) == 2 and by_state) for s in shapes):
        raise InputError(
            f"{fields.path}: the tones have shape {' and '.join(map(str, shapes))}. "
            "Index them by (shot) or by (power, frequency, shot)."
        )
    shots, columns = _joined(runs), {}
    for key, values in axes.items():
        # Three frequencies that match no axis are the tones' own.
        of_tones = key == "frequency_hz" and values.size == len(_TONES) and 3 not in shapes[0]
        if values.size == 1 and values.shape != shapes[0]:
            continue
        if values.squeeze().shape == runs[0]["carrier"].squeeze().shape:
            columns[key] = np.resize(values, shots.sizes["shot"])
        elif not of_tones:
            raise InputError(
                f"{fields.path}: '{swept[key]}' has shape {values.shape} and the tones "
                f"{shapes[0]}. Index them by (power, frequency, shot), or give one value a shot."
            )
    if not columns:
        return [Cell({}, shots)]
    settings, which = np.unique(
        np.column_stack(list(columns.values())), axis=0, return_inverse=True
    )
    _check_count(fields, len(settings))
    if fields.data.attrs.get("is_table") and len(settings) > max(1, which.size // 2):
        raise InputError(
            f"{fields.path}: {listed(swept.values())} changes with most shots. Is it a swept "
            "setting? If not, rename it, or skip it with '-' in --columns."
        )
    return [
        Cell(dict(zip(columns, setting, strict=True)), shots.isel(shot=which.ravel() == k))
        for k, setting in enumerate(settings.tolist())
    ]


def _check_count(fields: Fields, cells: int) -> None:
    if cells > _MAX_CELLS:
        raise InputError(
            f"{fields.path}: {cells} powers and frequencies are over the limit of {_MAX_CELLS}. "
            "Split the file, and check that shots run along the last axis."
        )


def _grid_setting(
    axes: dict[str, np.ndarray], index: tuple[int, ...], shape: tuple[int, ...]
) -> dict[str, float | str]:
    """The cell's power and frequency, or their indices where the file does not list them."""
    setting: dict[str, float | str] = {}
    for key, k, size in zip(_SWEPT, index, shape, strict=False):
        if key in axes and axes[key].size == size:
            setting[key] = float(axes[key].flat[k])
        else:
            setting[f"{key.removesuffix('_hz')}_index"] = k
    return setting


def _joined(runs: list[dict[str, np.ndarray]]) -> xr.Dataset:
    return xr.Dataset(
        {key: ("shot", np.concatenate([run[key].ravel() for run in runs])) for key in runs[0]}
    )
