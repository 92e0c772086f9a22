"""QCoDeS parameters that a plan sets between acquisitions, such as a flux bias."""

from collections.abc import Mapping, Sequence
from typing import Any

from qcodes.parameters import ParameterBase

from pdhqubit._errors import InputError, reason
from pdhqubit.engine._plan import Point
from pdhqubit.rig import ROLES, Fault, Rig, find_parameter


class SweptParameters:
    """`given` are parameters that need not be in the station. None stands for one to leave out."""

    def __init__(
        self, components: Mapping[str, Any], given: Mapping[str, ParameterBase | None]
    ) -> None:
        self._components = components
        self._found = dict(given)
        self._values: dict[str, Any] = {}

    def validate(self, points: Sequence[Point]) -> None:
        """Ask each parameter's own validator. Sets nothing."""
        wanted = dict.fromkeys(item for point in points for item in point.parameters.items())
        for path in dict(wanted.keys()):
            if (parameter := self._find(path)) is not None:
                self._check_free(parameter, path)
        for path, value in wanted:
            try:
                if (parameter := self._found[path]) is not None:
                    parameter.validate(value)
            except (TypeError, ValueError) as error:
                raise InputError(f"over: {path}: {reason(error)}. Change its values.") from None

    def set(self, values: Mapping[str, Any]) -> None:
        for path, value in values.items():
            if (parameter := self._found[path]) is None or self._values.get(path) == value:
                continue
            self._values.pop(path, None)
            try:
                parameter.set(value)
            except Exception as error:  # another lab's driver may raise anything
                message = f"{path} could not be set to {value:g} ({reason(error)})"
                raise Fault(message, keeps_phase=True) from error
            self._values[path] = value

    def _find(self, path: str) -> ParameterBase | None:
        if path not in self._found:
            self._found[path] = find_parameter(self._components, path, "the swept parameter")
        return self._found[path]

    def _belongs_to_the_rig(self, parameter: ParameterBase) -> bool:
        """A role may be one channel of an instrument, whose other channels are free."""
        rig = next(item for item in self._components.values() if isinstance(item, Rig))
        own = ".".join(parameter.name_parts)
        roles = [rig.name, *(rig.parameters[role]() for role in (*ROLES, "jpa"))]
        if any(role and f"{own}.".startswith(f"{role}.") for role in roles):
            return True
        source = getattr(parameter, "source", None)  # of a DelegateParameter
        return isinstance(source, ParameterBase) and self._belongs_to_the_rig(source)

    def _check_free(self, parameter: ParameterBase, path: str) -> None:
        if not parameter.settable:
            raise InputError(f"over: {path}: this parameter can only be read. Sweep another.")
        if self._belongs_to_the_rig(parameter):
            raise InputError(
                f"over: {path}: the rig sets this itself, within the safety limits. Sweep an "
                "argument of the sequence instead."
            )
