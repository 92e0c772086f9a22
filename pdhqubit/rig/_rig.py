"""The station's `rig`: it names the other instruments by role and holds the limits."""

import re
import time
from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol, cast

from qcodes.instrument import Instrument
from qcodes.parameters import ParameterBase

from pdhqubit._errors import InputError, suggestion
from pdhqubit.config import Unit
from pdhqubit.rig._wiring import Wiring

# What QCoDeS's generator drivers call their on/off parameter.
_OUTPUT_NAMES = ("output", "status", "rf_output", "output_enabled", "output_status", "state", "on")


class Clock(Protocol):
    def now(self) -> float:
        """Seconds since the epoch."""

    def sleep(self, seconds: float) -> None: ...


class _ComputerClock:
    def __init__(self) -> None:
        # Monotonic, so that setting the computer's clock overnight does not move a schedule.
        self._epoch = time.time() - time.monotonic()

    def now(self) -> float:
        return self._epoch + time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


class Rig(Instrument):
    """Roles, cabling, line attenuation, IF and safety limits; each is a QCoDeS parameter.

    The instruments are looked up by name when a run starts, so the station may load them in any
    order.
    """

    def __init__(self, name: str, **wiring: Any) -> None:
        self._wiring = Wiring.parse(wiring, lambda field: f"{name}.{field}")
        self._computer_clock = _ComputerClock()
        super().__init__(name)
        for key, field in Wiring.model_fields.items():
            self.add_parameter(
                key,
                label=key.replace("_", " ").capitalize(),
                unit=next((m.symbol for m in field.metadata if isinstance(m, Unit)), ""),
                get_cmd=partial(self._get, key),
                set_cmd=partial(self._set, key),
            )

    def get_idn(self) -> dict[str, str | None]:
        return {"vendor": "pdhqubit", "model": "Rig", "serial": None, "firmware": None}

    def _get(self, key: str) -> Any:
        return getattr(self._wiring, key)

    def _set(self, key: str, value: Any) -> None:
        values = self._wiring.model_dump() | {key: value}
        self._wiring = Wiring.parse(values, lambda field: f"{self.name}.{field or key}")


class Roles:
    """A rig's instruments. Finding them sends nothing."""

    def __init__(self, components: Mapping[str, Any]) -> None:
        rigs = [item for item in components.values() if isinstance(item, Rig)]
        if len(rigs) != 1:
            raise InputError(
                "the station needs exactly one instrument of type pdhqubit.rig.Rig. "
                "Copy it from the stations of `pdhqubit init`."
            )
        self._components = components
        self.wiring = wiring = rigs[0]._wiring
        self.readout = self._find("readout", "iq_enabled")
        self.drive = self._find("drive", "iq_enabled")
        self.awg = self._find("awg", "prepare")
        self.digitizer = self._find("digitizer", "arm")
        self.lo = self._find("lo", "frequency") if wiring.lo else None
        self.lo_output = self._lo_output() if self.lo else None
        self.clock: Clock = self._find("clock", "now") if wiring.clock else rigs[0]._computer_clock
        self.jpa = find_parameter(components, wiring.jpa, "rig.jpa:") if wiring.jpa else None

    @property
    def simulated(self) -> bool:
        return any(getattr(item, "simulated", False) is True for item in self._components.values())

    @property
    def generators(self) -> list[Any]:
        return [self.readout, self.drive, *([self.lo] if self.lo else [])]

    def seed(self, seed: int) -> None:
        """Restart the random numbers of whichever instruments have them."""
        for item in self._components.values():
            if "seed" in getattr(item, "parameters", {}):
                item.seed(seed)

    def _find(self, role: str, ability: str) -> Any:
        name = getattr(self.wiring, role)
        if name not in self._components:
            advice = suggestion(name, self._components)
            raise InputError(f"rig.{role}: the station has no instrument '{name}'. {advice}")
        if not hasattr(self._components[name], ability):
            raise InputError(f"rig.{role}: '{name}' cannot serve as the {role}. Name one that can.")
        return self._components[name]

    def _lo_output(self) -> ParameterBase:
        parameters = cast("Instrument", self.lo).parameters
        for name in [self.wiring.lo_output] if self.wiring.lo_output else _OUTPUT_NAMES:
            if name in parameters:
                return parameters[name]
        raise InputError(
            f"rig.lo_output: cannot tell which parameter switches '{self.wiring.lo}' on. "
            f"{suggestion(self.wiring.lo_output or '', parameters)}"
        )


def find_parameter(components: Mapping[str, Any], path: str, source: str) -> ParameterBase:
    """The parameter at a dotted path such as `fridge.q1.t1` or `awg.outputs[2].range`."""
    found: Any = None
    choices = dict(components)
    for part in path.split("."):
        indexed = re.fullmatch(r"(\w+)\[(\d+)\]", part)
        name = indexed[1] if indexed else part
        if name not in choices:
            advice = suggestion(name, choices) if choices else "Leave that part out."
            raise InputError(f"{source} {path}: there is no '{name}'. {advice}")
        found = choices[name]
        if indexed:
            try:
                found = found[int(indexed[2])]
            except (IndexError, KeyError, TypeError):
                raise InputError(f"{source} {path}: there is no {part}. Count from 0.") from None
        choices = {**getattr(found, "parameters", {}), **getattr(found, "submodules", {})}
    if not isinstance(found, ParameterBase):
        raise InputError(f"{source} {path}: this is no parameter. Write INSTRUMENT.PARAMETER.")
    return found
