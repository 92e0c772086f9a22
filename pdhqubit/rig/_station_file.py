"""Checks a QCoDeS station file before any instrument is opened; QCoDeS itself only warns."""

import importlib
import inspect
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from pdhqubit._errors import InputError, reason, suggestion
from pdhqubit.config import Model, Whole, number_if_quantity, plain_number, read_yaml
from pdhqubit.rig._wiring import ROLES, Wiring

RIG_TYPE = "pdhqubit.rig.Rig"
_TWINS = re.compile(r"@?pdhqubit_twins([.:][\w.:]+)?")


def _pair(limits: Any) -> Any:
    return limits.split(",") if isinstance(limits, str) else limits  # QCoDeS's older form


class _Parameter(Model):
    initial_value: Any = None
    limits: Annotated[tuple[Any, Any] | None, BeforeValidator(_pair)] = None
    label: str | None = None
    unit: str | None = None
    scale: float | None = None
    offset: float | None = None
    step: float | None = None
    inter_delay: float | None = None
    post_delay: float | None = None
    monitor: bool | None = None
    alias: str | None = None
    source: str | None = None
    docstring: str | None = None


class _Instrument(Model):
    type: str
    address: str | None = None
    port: Whole | None = None
    enable_forced_reconnect: bool | None = None
    init: dict[str, Any] | None = None
    parameters: dict[str, _Parameter] | None = None
    add_parameters: dict[str, _Parameter] | None = None


class _Station(Model):
    instruments: Annotated[dict[str, Any], Field(min_length=1)]


def read_station(path: Path) -> dict[str, dict[str, Any]]:
    """The file's instruments. The rig's are checked; the others are when they are opened."""
    content = read_yaml(path)
    if "qubits" in content:
        raise InputError(f"{path}: this is a config. Give a station, such as stations/fridge.yaml.")
    given = _Station.parse(content, lambda field: f"{path}: {field}").instruments
    instruments = {name: entry if isinstance(entry, dict) else {} for name, entry in given.items()}
    if [entry.get("type") for entry in instruments.values()].count(RIG_TYPE) != 1:
        raise InputError(
            f"{path}: instruments: exactly one must have the type {RIG_TYPE}. "
            "Copy it from the stations of `pdhqubit init`."
        )
    rig = rig_name(instruments)
    instruments[rig] = checked_entry(given[rig], rig, path)
    _check_rig(instruments[rig].get("init", {}), set(given), f"{path}: instruments.{rig}.init")
    for name in sorted(needed(instruments, {})):
        instruments[name] = checked_entry(given[name], name, path)
    return instruments


def checked_entry(given: Any, name: str, path: Path) -> dict[str, Any]:
    """One instrument's part of the file, with quantities in `init` turned into numbers."""
    place = f"{path}: instruments.{name}"
    parsed = _Instrument.parse(given, lambda field: f"{place}.{field}")
    entry = {key: value for key, value in parsed.model_dump(exclude_unset=True).items() if value}
    if not name.isidentifier():
        raise InputError(f"{place}: not a name that QCoDeS takes. Use letters, digits and _.")
    if parsed.type != RIG_TYPE:
        _check_arguments(_driver(parsed.type, place), entry, place)
        entry["init"] = _with_numbers(entry.get("init", {}))
    return entry


def rig_name(instruments: Mapping[str, Any]) -> str:
    return next(name for name, entry in instruments.items() if entry.get("type") == RIG_TYPE)


def wiring_values(instruments: Mapping[str, Any]) -> dict[str, Any]:
    """What the file gives its rig, as typed."""
    entry = instruments[rig_name(instruments)]
    return entry.get("init", {}) | {
        key: options["initial_value"]
        for key, options in entry.get("parameters", {}).items()
        if "initial_value" in options
    }


def root_name(path: str) -> str:
    """`synth` for `synth.ch2.power`."""
    return re.split(r"[.\[]", path)[0]


def rig_instruments(wiring: Mapping[str, Any]) -> set[str]:
    """The instruments that a rig names."""
    paths = (wiring.get(key, Wiring.model_fields[key].default) for key in (*ROLES, "clock", "jpa"))
    return {root_name(str(path)) for path in paths if path is not None}


def needed(instruments: Mapping[str, Any], params: Mapping[str, Any]) -> set[str]:
    """What the rig and `params` name, and whatever those name in their `init`."""
    rig = rig_name(instruments)
    given = {key.removeprefix(f"{rig}."): value for key, value in params.items()}
    wiring = wiring_values(instruments) | given
    names = rig_instruments(wiring) | set(map(root_name, params))
    if not wiring.get("clock"):  # twins need their fridge, though it does not keep the time
        names |= {n for n, entry in instruments.items() if _TWINS.match(str(entry.get("type")))}
    waiting = list(names - {rig})
    while waiting:
        named = _names_in(instruments.get(waiting.pop(), {}).get("init")) - names - {rig}
        names |= named
        waiting += named
    return {rig} | names & instruments.keys()


def is_twin(entry: Mapping[str, Any]) -> bool:
    """Whether this entry reaches a twin inside this process, and so never any hardware."""
    init = entry.get("init") or {}
    transports = [entry.get("type"), *map(init.get, ("visalib", "connection", "library"))]
    return any(_TWINS.fullmatch(str(transport)) for transport in transports)


def _names_in(value: Any) -> set[str]:
    if isinstance(value, dict | list):
        items = value.values() if isinstance(value, dict) else value
        return {name for item in items for name in _names_in(item)}
    return {root_name(value)} if isinstance(value, str) else set()


def _check_rig(values: dict[str, Any], names: set[str], place: str) -> None:
    wiring = Wiring.parse(values, lambda field: f"{place}.{field}")
    for role in (*ROLES, "clock"):
        if (path := getattr(wiring, role)) is not None and (name := root_name(path)) not in names:
            raise InputError(f"{place}.{role}: no instrument '{name}'. {suggestion(name, names)}")


def _driver(dotted: str, place: str) -> type:
    module_name, _, class_name = dotted.rpartition(".")
    try:
        module = importlib.import_module(module_name)
    except Exception as error:  # a vendor's library may fail in any way
        raise InputError(
            f"{place}.type: cannot import '{module_name or dotted}' ({reason(error)}). Check the "
            "spelling, or install it."
        ) from None
    if not inspect.isclass(driver := getattr(module, class_name, None)):
        classes = [name for name, _ in inspect.getmembers(module, inspect.isclass)]
        raise InputError(f"{place}.type: no driver '{dotted}'. {suggestion(class_name, classes)}")
    return driver


def _check_arguments(driver: type, entry: dict[str, Any], place: str) -> None:
    known: set[str] = set()
    for cls in driver.__mro__[:-1]:
        if "__init__" in vars(cls):
            arguments = inspect.signature(cls.__init__).parameters.values()  # type: ignore[misc]
            known |= {a.name for a in arguments if a.kind != a.VAR_KEYWORD}
    for key in entry.get("init", {}):
        if key not in known:
            advice = suggestion(key, known - {"self", "name"})
            raise InputError(f"{place}.init.{key}: no such key. {advice}")
    given = {"self", "name", *entry, *entry.get("init", {})}
    for argument in inspect.signature(driver.__init__).parameters.values():  # type: ignore[misc]
        required = argument.default is argument.empty
        variable = argument.kind in (argument.VAR_KEYWORD, argument.VAR_POSITIONAL)
        if required and not variable and argument.name not in given:
            raise InputError(f"{place}: its {argument.name} is missing. Add it.")


def _with_numbers(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(plain_number, value))
    return number_if_quantity(value) if isinstance(value, str) else plain_number(value)
