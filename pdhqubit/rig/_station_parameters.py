"""The parameters of a station file and of `--param`: their options, and their checked values."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from qcodes import validators
from qcodes.instrument import InstrumentBase
from qcodes.parameters import DelegateParameter, ParameterBase
from qcodes.utils import getattr_indexed

from pdhqubit._errors import InputError, RunError, reason
from pdhqubit.config import plain_number, to_number
from pdhqubit.rig._rig import Rig, find_parameter

_SWITCHES = {"on": True, "yes": True, "true": True, "off": False, "no": False, "false": False}


class Change(NamedTuple):
    parameter: ParameterBase
    value: Any
    place: str  # who asked

    def apply(self) -> None:
        try:
            self.parameter.set(self.value)
        except InputError as error:
            raise InputError(f"{self.place}: {str(error.args[0]).partition(': ')[2]}") from None
        except Exception as error:
            raise RunError(f"{self.place}: {reason(error)}.") from error


def file_changes(
    components: Mapping[str, Any], name: str, entry: Mapping[str, Any], path: Path
) -> list[Change]:
    """Give an instrument its options and added parameters. Returns the values, not yet set."""
    changes = []
    for heading in ("parameters", "add_parameters"):
        for key, options in entry.get(heading, {}).items():
            place = f"{path}: {name}.{key}"
            if heading == "add_parameters":
                _add(components, name, key, options.get("source"), place)
            parameter = _find(components, f"{name}.{key}", f"{path}:")
            _apply_options(parameter, options, place)
            if "initial_value" in options:
                changes.append(_checked(parameter, options["initial_value"], place))
    return changes


def param_change(components: Mapping[str, Any], name: str, value: Any) -> Change:
    return _checked(_find(components, name, "--param"), value, f"--param {name}")


def _attribute(components: Mapping[str, Any], path: str) -> Any:
    name, _, rest = path.partition(".")
    found = components.get(name)
    try:
        for part in filter(None, rest.split(".")):
            found = getattr_indexed(found, part)
    except (AttributeError, LookupError, TypeError, ValueError):
        return None
    return found


def _find(components: Mapping[str, Any], path: str, source: str) -> ParameterBase:
    """As QCoDeS does, by attribute, so that an alias serves too."""
    found = _attribute(components, path)
    return found if isinstance(found, ParameterBase) else find_parameter(components, path, source)


def _add(
    components: Mapping[str, Any], name: str, key: str, source: str | None, place: str
) -> None:
    module, _, short = f"{name}.{key}".rpartition(".")
    owner = _attribute(components, module)
    if not isinstance(owner, InstrumentBase):
        raise InputError(f"{place}: there is no instrument or channel '{module}'. Correct it.")
    if short in owner.parameters:
        raise InputError(f"{place}: the driver has this already. Put it under `parameters`.")
    if source is None:
        owner.add_parameter(short, ParameterBase)
    else:
        original = _find(components, f"{name}.{source}", f"{place}.source:")
        owner.add_parameter(short, DelegateParameter, source=original)


def _apply_options(parameter: ParameterBase, options: Mapping[str, Any], place: str) -> None:
    try:
        for key in ("label", "unit", "scale", "offset", "step", "inter_delay", "post_delay"):
            if options.get(key) is not None:
                setattr(parameter, key, options[key])
    except (TypeError, ValueError) as error:
        raise InputError(f"{place}.{key}: {reason(error)}. Correct it.") from None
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
    if options.get("docstring"):  # last, since a new validator writes it anew
        parameter.__doc__ = options["docstring"]


def _checked(parameter: ParameterBase, value: Any, place: str) -> Change:
    if not parameter.settable:
        raise InputError(f"{place}: this parameter can only be read. Leave it out.")
    if isinstance(parameter.instrument, Rig):
        return Change(parameter, value, place)  # it reads units itself, and has no wire
    problem = ""
    for reading in (_as_number, _as_given, _as_switch, _as_text):
        try:
            meant = reading(parameter, value)
            parameter.validate(meant)
        except (TypeError, ValueError) as error:
            # The first complaint is the telling one, unless the parameter takes words.
            if not problem or not (_is_numeric(parameter) or reading in (_as_switch, _as_text)):
                problem = reason(error)
        else:
            if meant == meant:  # not NaN, which some validators let through
                return Change(parameter, meant, place)
    raise InputError(f"{place}: {problem}. Correct the value.")


def _is_numeric(parameter: ParameterBase) -> bool:
    return bool(getattr(parameter, "unit", "") or getattr(parameter.vals, "is_numeric", False))


def _as_number(parameter: ParameterBase, value: Any) -> float:
    number = to_number(value, getattr(parameter, "unit", ""))
    return int(number) if number.is_integer() and abs(number) < 2**53 else number


def _as_given(_: ParameterBase, value: Any) -> Any:
    return plain_number(value)


def _as_text(_: ParameterBase, value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError
    return str(value)  # as it was typed


def _as_switch(_: ParameterBase, value: Any) -> bool:
    if str(value).lower() not in _SWITCHES:
        raise ValueError(f"{value!r} is neither on nor off")
    return _SWITCHES[str(value).lower()]
