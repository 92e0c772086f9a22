"""The power that the generators put on the fridge outside a run, against `max_fridge_power`.

A generator that is on counts at its full level, whatever its gate and its IQ inputs may be doing.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from qcodes.parameters import DelegateParameter, ParameterBase

from pdhqubit._errors import InputError, RunError, reason, warn
from pdhqubit.rig._adapter import is_on, switch_value
from pdhqubit.rig._power import amplitude, decibels
from pdhqubit.rig._rig import find_instrument
from pdhqubit.rig._station_parameters import Change
from pdhqubit.rig._wiring import Wiring
from pdhqubit.rig.adapters import adapter_for

_State = dict[ParameterBase, Any]


@dataclass(frozen=True)
class _Source:
    """A generator that is cabled to the fridge's input."""

    name: str
    attenuation: float
    output: ParameterBase
    power: ParameterBase
    crest_factor: ParameterBase | None
    level_offset: ParameterBase | None  # where `power` includes one

    @property
    def levels(self) -> list[ParameterBase]:
        parts = (self.power, self.crest_factor, self.level_offset)
        return [part for part in parts if part is not None]

    def read(self) -> _State:
        return {parameter: parameter.get() for parameter in (self.output, *self.levels)}

    def at_fridge(self, state: _State) -> float:
        """In dBm."""
        if not is_on(state[self.output]):
            return -math.inf
        level = sum(
            -state[part] if part is self.level_offset else max(state[part], _raw(part, state[part]))
            for part in self.levels
        )
        return level - self.attenuation


def switch_off_excess(components: Mapping[str, Any], wiring: Wiring) -> list[str]:
    """Switch off what is on above the limit, strongest first. Prints and returns the warnings."""
    powers, warnings = {}, []
    for source in _sources(components, wiring):
        try:
            powers[source] = source.at_fridge(source.read())
        except Exception as error:  # whatever uses it next will try again
            warnings.append(warn(f"{source.name} did not say whether it is on: {reason(error)}."))
    while (total := _crest(list(powers.values()))) > wiring.max_fridge_power + 1e-9:
        source = max(powers, key=powers.__getitem__)
        del powers[source]
        found = f"{source.name} was found on, with up to {_over(total, wiring)}"
        try:
            source.output.set(switch_value(source.output, False))
            source.output.get()  # a driver may return before the instrument has acted
        except Exception as error:
            raise RunError(f"{found}. Switch it off by hand ({reason(error)}).") from error
        warnings.append(warn(f"{found}. It has been switched off."))
    return warnings


def in_safe_order(
    changes: Sequence[Change], components: Mapping[str, Any], wiring: Wiring
) -> list[Change]:
    """Refuse changes that end above the limit. If they only pass above it, RF is off meanwhile."""
    sources = list(_sources(components, wiring))
    watched = {part for source in sources for part in (source.output, *source.levels)}
    relevant = [change for change in changes if _at_source(change)[0] in watched]
    if not relevant:
        return list(changes)
    try:
        state = {part: value for source in sources for part, value in source.read().items()}
    except Exception as error:
        raise RunError(f"{relevant[0].place}: cannot be checked: {reason(error)}.") from error
    total, culprits = -math.inf, []
    for change in relevant:
        state.update([_at_source(change)])
        before, total = total, _crest([source.at_fridge(state) for source in sources])
        if total > max(before, wiring.max_fridge_power + 1e-9):
            culprits.append(change.place)
    if total > wiring.max_fridge_power + 1e-9:
        raise InputError(
            f"{culprits[-1]}: this would put up to {_over(total, wiring)}. Lower the power, or "
            "leave the output off."
        )
    if not culprits:
        return list(changes)
    outputs = [source.output for source in sources]
    return [
        *(Change(output, switch_value(output, False), culprits[0]) for output in outputs),
        *(change for change in changes if _at_source(change)[0] not in outputs),
        *(Change(output, state[output], culprits[0]) for output in outputs),
    ]


def rescaled_levels(components: Mapping[str, Any], wiring: Wiring) -> Iterator[str]:
    """Warnings of a `scale` or an `offset` that the limits of a run know nothing of."""
    for source in _sources(components, wiring):
        if (_raw(source.power, 0.0), _raw(source.power, 1.0)) != (0.0, 1.0):
            yield (
                f"{source.name}.power has a scale or an offset. The limits hold only if the rig's "
                "attenuation is counted from the value shown, not from the connector."
            )


def _sources(components: Mapping[str, Any], wiring: Wiring) -> Iterator[_Source]:
    for role in ("readout", "drive"):
        name = getattr(wiring, role)
        try:
            instrument = find_instrument(components, name, role)
            generator = adapter_for(role, instrument, wiring)
        except InputError:  # not opened, or no generator; finding the roles says so
            continue
        parts = getattr(generator, "level_parts", (instrument.parameters.get("crest_factor"), None))
        yield _Source(name, wiring.attenuation(role), generator.output, generator.power, *parts)


def _at_source(change: Change) -> tuple[ParameterBase, Any]:
    """The driver's own parameter and its value, behind any that the station file added."""
    parameter, value = change.parameter, change.value
    while isinstance(parameter, DelegateParameter) and parameter.source is not None:
        parameter, value = parameter.source, _raw(parameter, value)
    return parameter, value


def _raw(parameter: ParameterBase, value: Any) -> Any:
    return parameter._from_value_to_raw_value(value)


def _crest(powers: Sequence[float]) -> float:
    return decibels(sum(map(amplitude, powers)))


def _over(power: float, wiring: Wiring) -> str:
    return (
        f"{power:+.1f} dBm on the fridge, over the limit of {wiring.max_fridge_power:g} dBm "
        "(max_fridge_power)"
    )
