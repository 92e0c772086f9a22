"""The station's `rig`: it names the other instruments by role and holds the limits."""

import re
import time
from collections.abc import Mapping
from functools import partial
from typing import Any, Protocol

from qcodes.instrument import Instrument, InstrumentBase
from qcodes.parameters import ParameterBase

from pdhqubit._errors import InputError, suggestion
from pdhqubit.config import Unit
from pdhqubit.rig._awg import AWG
from pdhqubit.rig._digitizer import Digitizer
from pdhqubit.rig._generator import Generator
from pdhqubit.rig._station_file import root_name
from pdhqubit.rig._wiring import ROLES, Capabilities, Wiring
from pdhqubit.rig.adapters._choice import adapter_for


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
        wiring.pop("capabilities", None)  # of a stored run; the adapters have the last word
        self._wiring = Wiring.parse(wiring, lambda field: f"{name}.{field}")
        self._computer_clock = _ComputerClock()
        super().__init__(name)
        for key, field in Wiring.model_fields.items():
            if key == "capabilities":
                continue
            self.add_parameter(
                key,
                label=key.replace("_", " ").capitalize(),
                unit=next((m.symbol for m in field.metadata if isinstance(m, Unit)), ""),
                get_cmd=partial(self._get, key),
                set_cmd=partial(self._set, key),
            )

    def get_idn(self) -> dict[str, str | None]:
        """A fixed answer, since the rig is no real instrument."""
        return {"vendor": "pdhqubit", "model": "Rig", "serial": None, "firmware": None}

    def _get(self, key: str) -> Any:
        return getattr(self._wiring, key)

    def _set(self, key: str, value: Any) -> None:
        values = self._wiring.model_dump(exclude_unset=True) | {key: value}
        if key.removesuffix("_adapter") in ROLES:
            values.pop("capabilities", None)
        self._wiring = Wiring.parse(values, lambda field: f"{self.name}.{field}")


class Roles:
    """A rig's instruments, each behind its adapter. Finding them sends nothing.

    Args:
        components: A station's components, one of which is a `Rig`.

    Attributes:
        wiring: The rig's settings, with the adapters' capabilities.
        instruments: The QCoDeS instrument or channel in each role.
    """

    def __init__(self, components: Mapping[str, Any]) -> None:
        rigs = [item for item in components.values() if isinstance(item, Rig)]
        if len(rigs) != 1:
            raise InputError(
                "the station needs exactly one instrument of type pdhqubit.rig.Rig. "
                "Copy it from the stations of `pdhqubit init`."
            )
        self._components, rig = components, rigs[0]
        wiring = rig._wiring
        self.instruments = _instruments(components, wiring)
        adapter = partial(adapter_for, wiring=wiring)
        self.readout: Generator = adapter("readout", self.instruments["readout"])
        self.drive: Generator = adapter("drive", self.instruments["drive"])
        self.lo: Generator | None = adapter("lo", self.instruments["lo"]) if wiring.lo else None
        self.digitizer: Digitizer = adapter("digitizer", self.instruments["digitizer"])
        can = {role: getattr(self, role).capabilities for role in ("readout", "drive", "digitizer")}
        # The AWG's output range must suit the generators.
        known = wiring.model_copy(update={"capabilities": Capabilities(**can)})
        self.awg: AWG = adapter_for("awg", self.instruments["awg"], known)
        awg = self.awg.capabilities
        self.clock = _clock(components, wiring.clock) if wiring.clock else rig._computer_clock
        self.jpa = find_parameter(components, wiring.jpa, "rig.jpa:") if wiring.jpa else None
        rig._set("capabilities", can | {"awg_rate": awg.sample_rate, "awg_pulses": awg.max_pulses})
        self.wiring = rig._wiring

    @property
    def simulated(self) -> bool:
        """Whether any instrument says that it is simulated."""
        return any(getattr(item, "simulated", False) is True for item in self._components.values())

    @property
    def generators(self) -> list[Generator]:
        """Readout, drive, and the LO if there is one."""
        return [self.readout, self.drive, *([self.lo] if self.lo else [])]

    def seed(self, seed: int) -> None:
        """Restart the random numbers of whichever instruments have them."""
        for item in self._components.values():
            if "seed" in getattr(item, "parameters", {}):
                item.seed(seed)


def _instruments(components: Mapping[str, Any], wiring: Wiring) -> dict[str, InstrumentBase]:
    found: dict[str, InstrumentBase] = {}
    for role in ROLES:
        if (path := getattr(wiring, role)) is not None:
            instrument = find_instrument(components, path, role)
            if taken := [other for other in found if found[other] is instrument]:
                raise InputError(
                    f"rig.{role}: '{path}' cannot serve as the {role} and as the {taken[0]}. "
                    "Name another."
                )
            found[role] = instrument
    return found


def _clock(components: Mapping[str, Any], path: str) -> Clock:
    clock: Any = find_instrument(components, path, "clock")
    if lacking := [name for name in ("now", "sleep") if not hasattr(clock, name)]:
        raise InputError(
            f"rig.clock: '{path}' cannot serve as the clock: it lacks {', '.join(lacking)}. Name "
            "another instrument, or null for the computer's clock."
        )
    return clock


def find_instrument(components: Mapping[str, Any], path: str, role: str) -> InstrumentBase:
    """The instrument, or the channel, at a `path` such as `synth.ch2` that the rig gives `role`."""
    if (name := root_name(path)) not in components:
        advice = suggestion(name, components)
        raise InputError(f"rig.{role}: the station has no instrument '{name}'. {advice}")
    found = _find(components, path, f"rig.{role}:")
    if not isinstance(found, InstrumentBase):
        raise InputError(f"rig.{role}: '{path}' is no instrument or channel. Name one that is.")
    return found


def find_parameter(components: Mapping[str, Any], path: str, source: str) -> ParameterBase:
    """The parameter at a dotted path such as `fridge.q1.t1` or `awg.outputs[2].range`."""
    found = _find(components, path, source)
    if not isinstance(found, ParameterBase):
        raise InputError(f"{source} {path}: this is no parameter. Write INSTRUMENT.PARAMETER.")
    return found


def _find(components: Mapping[str, Any], path: str, source: str) -> Any:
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
    return found
