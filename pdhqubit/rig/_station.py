"""Opens a station file: every value is checked before the first one is set."""

import contextlib
import json
import sys
from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any, Self

from qcodes import validators
from qcodes.instrument import Instrument
from qcodes.parameters import ParameterBase
from qcodes.station import Station

from pdhqubit._errors import InputError, RunError, reason
from pdhqubit.config import to_number
from pdhqubit.rig._rig import Rig, Roles, find_parameter
from pdhqubit.rig._station_file import read_station

_Change = tuple[ParameterBase, Any, str]  # what to set, to what, and who asked
_SWITCHES = {"on": True, "yes": True, "true": True, "off": False, "no": False, "false": False}


class OpenStation(Station):
    """A QCoDeS station that closes its instruments at the end of a `with` block."""

    def __init__(self, path: Path, instruments: dict[str, Any], params: Mapping[str, Any]) -> None:
        super().__init__()
        # Kept for the record of a run, from which it can be replayed.
        self._origin = {"path": str(path), "instruments": instruments, "params": dict(params)}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        for component in reversed(list(self.components.values())):
            if isinstance(component, Instrument):
                # One that no longer answers must not keep the others open.
                with contextlib.suppress(Exception):
                    component.close()
        self.components.clear()
        if Station.default is self:
            Station.default = None


def open_station(path: str | PathLike[str], params: Mapping[str, Any] | None = None) -> OpenStation:
    """Open every instrument of a station file, and return the QCoDeS station.

    `params` are set after the file's own values, as in `{"fridge.q1.t1": "10 us"}`. Use the
    station in a `with` block, or call its `close()`.
    """
    file = Path(path)
    return build_station(file, read_station(file), params or {})


def build_station(
    path: Path,
    instruments: dict[str, Any],
    params: Mapping[str, Any],
    failures: dict[str, str] | None = None,
) -> OpenStation:
    """Given `failures`, an instrument that fails is noted there by name, and the others go on."""
    for name in instruments:
        if Instrument.exist(name) and not instruments[name].get("enable_forced_reconnect"):
            raise InputError(f"{path}: '{name}' is open already. Close the earlier station first.")
    station = OpenStation(path, instruments, params)
    try:
        _connect(station, instruments, path, failures)
        absent = set(failures or ())
        opened = {name: entry for name, entry in instruments.items() if name not in absent}
        changes = _file_values(station, opened, path)
        for name, value in params.items():
            if name.split(".")[0] not in absent:
                parameter = find_parameter(station.components, name, "--param")
                changes.append(_checked(parameter, value, f"--param {name}"))
        if not absent:
            try:
                Roles(station.components)
            except InputError as error:
                raise InputError(f"{path}: {error}") from None
        for change in changes:
            with _noted(getattr(change[0].root_instrument, "name", ""), failures):
                _set(*change)
    except BaseException:
        station.close()
        raise
    return station


@contextlib.contextmanager
def _noted(name: str, failures: dict[str, str] | None) -> Iterator[None]:
    try:
        yield
    except RunError as error:
        if failures is None:
            raise
        failures.setdefault(name, str(error))


def _connect(
    station: Station, instruments: dict[str, Any], path: Path, failures: dict[str, str] | None
) -> None:
    """Open the instruments, holding back what would change them or widen their validators."""
    held_back = ("parameters", "add_parameters")
    bare = {
        name: {key: value for key, value in entry.items() if key not in held_back}
        | {"add_parameters": _without_values(entry.get("add_parameters", {}))}
        for name, entry in instruments.items()
    }
    station.load_config(json.dumps({"instruments": bare}, default=str))
    for name in instruments:
        # QCoDeS's drivers print a greeting, and standard output is for results.
        with _noted(name, failures), contextlib.redirect_stdout(sys.stderr):
            _load(station, name, path)


def _load(station: Station, name: str, path: Path) -> None:
    try:
        station.load_instrument(name)
    except InputError as error:
        raise InputError(f"{path}: instruments.{error}") from None
    except (TypeError, ValueError, KeyError, ImportError, AttributeError) as error:
        raise InputError(f"{path}: instruments.{name}: {reason(error)}. Correct it.") from None
    except Exception as error:
        raise RunError(
            f"{name} cannot be opened: {reason(error)}. Check its power, its cable and its "
            f"address in {path}."
        ) from error


def _without_values(parameters: dict[str, Any]) -> dict[str, Any]:
    return {
        name: {
            key: value for key, value in options.items() if key not in ("initial_value", "limits")
        }
        for name, options in parameters.items()
    }


def _file_values(station: Station, instruments: dict[str, Any], path: Path) -> list[_Change]:
    changes = []
    for name, entry in instruments.items():
        for key, options in (entry.get("parameters", {}) | entry.get("add_parameters", {})).items():
            parameter = find_parameter(station.components, f"{name}.{key}", f"{path}:")
            place = f"{path}: {name}.{key}"
            _apply_options(parameter, options, place)
            if "initial_value" in options:
                changes.append(_checked(parameter, options["initial_value"], place))
    return changes


def _apply_options(parameter: ParameterBase, options: dict[str, Any], place: str) -> None:
    for key in ("label", "unit", "scale", "offset", "step", "inter_delay", "post_delay"):
        if options.get(key) is not None:
            setattr(parameter, key, options[key])
    if options.get("alias"):
        setattr(parameter.instrument, options["alias"], parameter)
    if options.get("limits"):
        # Added to the driver's validator. QCoDeS would replace it, and could so widen it.
        try:
            unit = getattr(parameter, "unit", "")
            limits = validators.Numbers(*(to_number(limit, unit) for limit in options["limits"]))
        except (TypeError, ValueError) as error:
            raise InputError(f"{place}.limits: {reason(error)}.") from None
        parameter.add_validator(limits)


def _checked(parameter: ParameterBase, value: Any, place: str) -> _Change:
    if not parameter.settable:
        raise InputError(f"{place}: this parameter can only be read. Leave it out.")
    if isinstance(parameter.instrument, Rig):
        return parameter, value, place  # it reads units itself, and has no wire
    problem = ""
    for reading in (_as_number, lambda _, given: given, _as_switch):
        try:
            meant = reading(parameter, value)
            parameter.validate(meant)
        except (TypeError, ValueError) as error:
            # The first complaint is the telling one, unless the parameter takes words.
            if not problem or not (_is_numeric(parameter) or reading is _as_switch):
                problem = reason(error)
        else:
            if meant == meant:  # not NaN, which some validators let through
                return parameter, meant, place
    raise InputError(f"{place}: {problem}. Correct the value.")


def _is_numeric(parameter: ParameterBase) -> bool:
    return bool(getattr(parameter, "unit", "") or getattr(parameter.vals, "is_numeric", False))


def _as_number(parameter: ParameterBase, value: Any) -> float:
    number = to_number(value, getattr(parameter, "unit", ""))
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _as_switch(_: ParameterBase, value: Any) -> bool:
    if str(value).lower() not in _SWITCHES:
        raise ValueError(f"{value!r} is neither on nor off")
    return _SWITCHES[str(value).lower()]


def _set(parameter: ParameterBase, value: Any, place: str) -> None:
    try:
        parameter.set(value)
    except InputError as error:
        raise InputError(f"{place}: {str(error.args[0]).partition(': ')[2]}") from None
    except Exception as error:
        raise RunError(f"{place}: {reason(error)}.") from error
