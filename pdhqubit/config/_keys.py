"""Config values by their dotted keys, and as a person would type them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pydantic import BaseModel

from pdhqubit.config._models import Config, Mixers, Precompensation, Qubit, ReadoutConfig
from pdhqubit.config._settings import unit_in
from pdhqubit.config._units import to_number, with_unit

KeyPath = tuple[str | int, ...]
_HEADINGS: dict[object, type[BaseModel]] = {
    "qubits": Qubit,
    "readout": ReadoutConfig,
    "mixers": Mixers,
    "precompensation": Precompensation,
}


def value_at(config: Config, key: str) -> Any:
    value: Any = config.model_dump(mode="json")
    for part in key.split("."):
        value = value.get(part) if key.startswith("experiments.") else value[part]
    return value


def differences(old: Any, new: Any, path: KeyPath = ()) -> Iterator[tuple[KeyPath, Any, Any]]:
    """(path, old, new) of each value that differs. An entry added to a list counts as one."""
    if isinstance(old, Mapping) and isinstance(new, Mapping):
        for key in {**new, **old}:
            yield from differences(old.get(key), new.get(key), (*path, key))
    elif isinstance(old, list) and isinstance(new, list) and len(new) >= len(old):
        for index, item in enumerate(new):
            yield from differences(old[index] if index < len(old) else None, item, (*path, index))
    elif old != new:
        yield path, old, new


def as_yaml(path: KeyPath, value: Any) -> str:
    """One line of YAML, with units, that reads back as exactly this value."""
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{k}: {as_yaml((*path, k), v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(as_yaml((*path, k), item) for k, item in enumerate(value)) + "]"
    if value is None or isinstance(value, bool):
        return {None: "null", True: "true", False: "false"}[value]
    if isinstance(value, str):
        return value
    unit = unit_of(path)
    texts = (with_unit(value, unit, digits) for digits in range(10, 18))
    return next((t for t in texts if to_number(t, unit) == value), f"{value!r} {unit}".strip())


def unit_of(path: KeyPath) -> str:
    return unit_in(_HEADINGS.get(path[0]), str(path[-1]))


def change_table(
    old: Mapping[str, Any], new: Mapping[str, Any], errors: Mapping[str, Any]
) -> Sequence[tuple[str, str, str, str]]:
    """Lines of key, old value, new value and error, under a heading."""
    lines = [("config", "old", "new", "error")]
    for key, value in new.items():
        path = tuple(key.split("."))
        if isinstance(value, list):
            lines += [_line(*change) for change in _leaves(old[key], value, path)]
        else:
            lines.append(_line(path, old[key], value, errors.get(key)))
    return lines


def _leaves(old: Any, new: Any, path: KeyPath) -> Iterator[tuple[KeyPath, Any, Any]]:
    for place, was, now in differences(old, new, path):
        yield from differences({}, now, place) if isinstance(now, Mapping) else [(place, was, now)]


def _line(path: KeyPath, old: Any, new: Any, error: Any = None) -> tuple[str, str, str, str]:
    margin = f"± {with_unit(float(f'{error:.2g}'), unit_of(path))}" if error else ""
    now = "unchanged" if new == old else as_yaml(path, new)
    return ".".join(map(str, path)), as_yaml(path, old), now, margin
