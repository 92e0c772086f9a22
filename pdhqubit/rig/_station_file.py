"""Checks a QCoDeS station file before any instrument is opened; QCoDeS itself only warns."""

import importlib
import inspect
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from pdhqubit._errors import InputError, suggestion
from pdhqubit.config import Model, Whole, number_if_quantity, read_yaml
from pdhqubit.rig._wiring import Wiring

RIG_TYPE = "pdhqubit.rig.Rig"


class _Parameter(Model):
    initial_value: Any = None
    limits: tuple[Any, Any] | None = None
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


class _Instrument(Model):
    type: str
    address: str | None = None
    port: Whole | None = None
    enable_forced_reconnect: bool | None = None
    init: dict[str, Any] | None = None
    parameters: dict[str, _Parameter] | None = None
    add_parameters: dict[str, _Parameter] | None = None


class _Station(Model):
    instruments: Annotated[dict[str, _Instrument], Field(min_length=1)]


def read_station(path: Path) -> dict[str, dict[str, Any]]:
    """The file's instruments, with quantities in `init` turned into numbers."""
    content = read_yaml(path)
    if "qubits" in content:
        raise InputError(f"{path}: this is a config. Give a station, such as stations/fridge.yaml.")
    station = _Station.parse(content, lambda field: f"{path}: {field}")
    instruments = {
        name: {key: value for key, value in entry.model_dump(exclude_unset=True).items() if value}
        for name, entry in station.instruments.items()
    }
    if [entry["type"] for entry in instruments.values()].count(RIG_TYPE) != 1:
        raise InputError(
            f"{path}: instruments: exactly one must have the type {RIG_TYPE}. "
            "Copy it from the stations of `pdhqubit init`."
        )
    for name, entry in instruments.items():
        place = f"{path}: instruments.{name}"
        if not name.isidentifier():
            raise InputError(f"{place}: not a name that QCoDeS takes. Use letters, digits and _.")
        if entry["type"] == RIG_TYPE:
            _check_rig(entry.get("init", {}), set(instruments), f"{place}.init")
        else:
            _check_arguments(_driver(entry["type"], place), entry, place)
            entry["init"] = _with_numbers(entry.get("init", {}))
    return instruments


def _check_rig(values: dict[str, Any], names: set[str], place: str) -> None:
    wiring = Wiring.parse(values, lambda field: f"{place}.{field}")
    for role in ("readout", "drive", "lo", "awg", "digitizer", "clock"):
        if (name := getattr(wiring, role)) is not None and name not in names:
            raise InputError(f"{place}.{role}: no instrument '{name}'. {suggestion(name, names)}")


def _driver(dotted: str, place: str) -> type:
    module_name, _, class_name = dotted.rpartition(".")
    try:
        module = importlib.import_module(module_name)
    except (ImportError, ValueError, TypeError):
        raise InputError(
            f"{place}.type: cannot import '{module_name or dotted}'. Check the spelling, or "
            "install it."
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
    return number_if_quantity(value) if isinstance(value, str) else value
