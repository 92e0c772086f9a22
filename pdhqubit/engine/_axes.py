"""The axes of a sweep, and the sequence at each of its points, as data that can be stored."""

import inspect
import itertools
import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pydantic import field_serializer

from pdhqubit._errors import InputError, describe, suggestion
from pdhqubit.config import MAX_POINTS, Model, number_if_quantity, to_number
from pdhqubit.engine._plan import place_of
from pdhqubit.pulses import PulseSequence

SequenceSource = PulseSequence | Callable[..., PulseSequence]

# By the last word of an operation's field.
_UNITS = {"duration": "s", "edge": "s", "frequency": "Hz", "detuning": "Hz", "power": "dBm"}
_UNITS |= {"phase": "rad", "angle": "rad"}
_IN_DEGREES = re.compile(r"(deg|degrees?|°)\s*$")


class SweepAxis(Model):
    name: str
    label: str
    unit: str = ""
    values: tuple[int | float, ...]
    parameter: str | None = None  # its path in the station; None for an argument of the sequence


class Grid(Model):
    axes: tuple[SweepAxis, ...]  # outermost first
    sequences: tuple[PulseSequence, ...]  # over the arguments' axes alone, the last fastest

    @field_serializer("sequences")
    def _briefly(self, sequences: tuple[PulseSequence, ...]) -> list[Any]:
        return [sequence.model_dump(mode="json", exclude_defaults=True) for sequence in sequences]

    def points(self) -> Iterator[tuple[dict[str, float], dict[str, Any], int]]:
        """Each point's place on the axes, its parameters' values, and its sequence's index."""
        for places in itertools.product(*(range(len(axis.values)) for axis in self.axes)):
            at, parameters, index = {}, {}, 0
            for axis, place in zip(self.axes, places, strict=True):
                at[axis.name] = axis.values[place]
                if axis.parameter:
                    parameters[axis.parameter] = axis.values[place]
                else:
                    index = index * len(axis.values) + place
            yield at, parameters, index


def grid_of(sequence: SequenceSource, over: Mapping[Any, Any]) -> Grid:
    """Calls the user's function for every point, so that nothing can fail later."""
    if not isinstance(over, Mapping):
        raise InputError('over: give a dictionary of axes, as in {"delay": [0, 1e-6, 2e-6]}.')
    axes = [_axis(key, values, in_map=len(over) > 1) for key, values in over.items()]
    if (count := math.prod(len(axis.values) for axis in axes)) > MAX_POINTS:
        raise InputError(f"over: {count} points is over the limit of {MAX_POINTS}. Take fewer.")
    arguments = {axis.name: axis.values for axis in axes if not axis.parameter}
    _check_arguments(sequence, list(arguments))
    calls = [
        dict(zip(arguments, row, strict=True)) for row in itertools.product(*arguments.values())
    ]
    sequences = tuple(sequence_at(sequence, at) for at in calls)
    axes = [axis if axis.parameter else _with_unit(axis, calls, sequences) for axis in axes]
    return Grid(axes=tuple(axes), sequences=sequences)


def sequence_at(source: SequenceSource, at: Mapping[str, Any]) -> PulseSequence:
    if isinstance(source, PulseSequence):
        return source
    name = getattr(source, "__name__", "the function")
    try:
        sequence = source(**at)
    except Exception as error:
        raise InputError(f"{place_of(at)}{name} failed: {describe(error)}.") from error
    if not isinstance(sequence, PulseSequence):
        raise InputError(
            f"{place_of(at)}{name} returned {type(sequence).__name__}. Return a PulseSequence."
        )
    return sequence


def path_of(parameter: Any) -> str:
    return ".".join(parameter.name_parts)


def _axis(key: Any, given: Any, in_map: bool) -> SweepAxis:
    if isinstance(key, str):
        name, label, unit = key.replace(".", "_"), key.replace("_", " ").capitalize(), ""
        path = key if "." in key else None
    elif hasattr(key, "name_parts") and hasattr(key, "settable"):
        name, label, unit = (
            key.register_name,
            getattr(key, "label", key.name),
            getattr(key, "unit", ""),
        )
        path = path_of(key)
    else:
        raise InputError(
            f"over: {key!r} is no axis. Give an argument's name or a QCoDeS parameter."
        )
    values = _numbers(name, given, in_radians=path is None or unit == "rad")
    axis = SweepAxis(name=name, label=label, unit=unit, values=values, parameter=path)
    if in_map:
        check_distinct(axis)
    return axis


def check_distinct(axis: SweepAxis) -> None:
    """For an axis that has another beside it."""
    if len(set(axis.values)) < len(axis.values):
        raise InputError(f"over: {axis.name}: a value is there twice, so the points form no grid.")


def _numbers(name: str, given: Any, in_radians: bool) -> tuple[int | float, ...]:
    """Whole numbers stay whole, for `range` and for validators that want them."""
    items = list(given) if np.iterable(given) and not isinstance(given, str) else [given]
    if not items:
        raise InputError(f"over: {name}: there are no values. Give at least one.")
    numbers: list[int | float] = []
    for index, item in enumerate(items):
        try:
            value = _quantity(item, in_radians) if isinstance(item, str) else item
            is_whole = isinstance(value, int | np.integer | np.bool_)
            numbers.append(int(value) if is_whole else to_number(_plain(value), ""))
        except ValueError as error:
            raise InputError(f"over: {name}[{index}]: {error}.") from None
    return tuple(numbers)


def _quantity(text: str, in_radians: bool) -> float | str:
    """The sequence gets a bare number, which it takes for radians if it is an angle."""
    if in_radians and _IN_DEGREES.search(text):
        return math.radians(to_number(text, "deg"))
    if in_radians and "%" in text:
        raise ValueError(f"'{text}' could be a share or a percentage. Give a plain number")
    return number_if_quantity(text)


def _plain(value: Any) -> Any:
    return value.item() if getattr(value, "ndim", None) == 0 else value


def _check_arguments(sequence: SequenceSource, names: Sequence[str]) -> None:
    if isinstance(sequence, PulseSequence):
        if names:
            raise InputError(
                f"over: a fixed sequence has no argument '{names[0]}'. Give a function of it, or "
                "repeat the sequence with rounds."
            )
        return
    if not callable(sequence):
        raise InputError("sequence: give a PulseSequence, or a function that returns one.")
    signature = inspect.signature(sequence)
    takes_any = any(p.kind == p.VAR_KEYWORD for p in signature.parameters.values())
    for name in names:
        if name not in signature.parameters and not takes_any:
            advice = suggestion(name, signature.parameters) if signature.parameters else "Add it."
            raise InputError(f"over: the function has no argument '{name}'. {advice}")
    try:
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise InputError(f"over: {error}. Give it an axis, or a default.") from None


def _with_unit(
    axis: SweepAxis, calls: Sequence[Mapping[str, Any]], sequences: Sequence[PulseSequence]
) -> SweepAxis:
    """An argument takes the unit of the field in which its largest value ends up."""
    value, index = max(
        ((call[axis.name], k) for k, call in enumerate(calls)), key=lambda p: abs(p[0])
    )
    fields = _fields_holding(value, sequences[index].model_dump()) if value else ()
    units = {_UNITS[word] for field in fields if (word := field.split("_")[-1]) in _UNITS}
    return axis.model_copy(update={"unit": units.pop()}) if len(units) == 1 else axis


def _fields_holding(value: float, data: Any, field: str = "") -> Iterator[str]:
    if isinstance(data, dict):
        for key, item in data.items():
            yield from _fields_holding(value, item, key)
    elif isinstance(data, tuple):
        for item in data:
            yield from _fields_holding(value, item)
    elif isinstance(data, float) and data == value:
        yield field
