"""Puts the instruments in the state that a request needs, and makes them safe again."""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from qcodes.parameters import ParameterBase

from pdhqubit._errors import reason
from pdhqubit.config import Mixers
from pdhqubit.pulses import Request
from pdhqubit.rig._adapter import QcodesAdapter, is_on, read, switch_value
from pdhqubit.rig._at_once import at_once
from pdhqubit.rig._demodulation import intermediate_frequency
from pdhqubit.rig._faults import Fault
from pdhqubit.rig._generator import Generator, GeneratorSetup
from pdhqubit.rig._limits import Levels
from pdhqubit.rig._rig import Roles
from pdhqubit.rig._wiring import Wiring
from pdhqubit.rig.adapters import translated_errors

_STOP_ATTEMPTS = 3

# By a generator's role: the fields of its setup to change, or None to keep it off.
Changes = Mapping[str, Mapping[str, Any] | None]


class InstrumentState:
    """The order in which the instruments are set up and switched, whatever their models."""

    def __init__(self, roles: Roles, levels: Levels) -> None:
        self._roles = roles
        self.levels = levels
        self.notices: list[str] = []
        self._jpa = _JpaSwitch(roles.jpa, roles.wiring) if roles.jpa else None
        self._off: set[str] = set()  # the generators' roles that are known to be off
        self._on_reference = False
        self._must_take_over = True

    def is_locked(self, request: Request) -> bool:
        return request.locked and self._on_reference

    def apply(self, request: Request, changes: Changes) -> None:
        roles = self._roles
        if self._must_take_over:
            self._take_over()
        roles.awg.set_up()
        setups = self._setups(request, changes)
        at_once(
            [
                (getattr(roles, role), partial(self._configure, role, setups[role]))
                for role in setups
            ]
        )
        if self._jpa:
            self._jpa.switch(request.jpa)
        for role in reversed(setups):
            if setups[role] is not None:
                self._off.discard(role)
                with translated_errors(getattr(roles, role).name):
                    getattr(roles, role).switch_on()

    def finish(self) -> None:
        """Stop the AWG, and raise if anything went wrong during the acquisition."""
        awg = self._roles.awg
        at_once([(awg, awg.finish), *((adapter, adapter.check) for adapter in self._adapters())])

    def recover(self, reconnect: bool) -> None:
        self._off.clear()
        for adapter in (self._roles.awg, *self._adapters()):
            with translated_errors(adapter.name):
                adapter.recover(reconnect)
        self._roles.digitizer.abort()

    def make_safe(self) -> list[str]:
        """RF off, AWG stopped, and settings as they were. Returns what could not be done."""
        restoring = [(adapter, adapter.restore) for adapter in (*self._adapters(), self._roles.awg)]
        self._must_take_over = True
        problems = [_retry_shutdown(*step) for step in (*self._switching_off(), *restoring)]
        return list(dict.fromkeys(filter(None, problems)))

    def _configure(self, role: str, setup: GeneratorSetup | None) -> None:
        generator: Generator = getattr(self._roles, role)
        if setup is not None:
            generator.configure(setup)
        elif role not in self._off:
            generator.switch_off()
            self._off.add(role)

    def _adapters(self) -> list[Any]:
        return [*self._roles.generators, self._roles.digitizer, *filter(None, [self._jpa])]

    def _take_over(self) -> None:
        # Whatever was left on must not see the new levels and frequencies go by.
        for adapter, step in self._switching_off():
            with translated_errors(adapter.name):
                step()
        self._off = {"readout", "drive", "lo"}
        roles, notices = self._roles, []
        for adapter in self._adapters():
            with translated_errors(adapter.name):
                notices += adapter.warnings()
        for generator in roles.generators:  # each is asked, so that the run's snapshot is true
            with translated_errors(generator.name):
                reference = generator.reference()
            if generator is roles.readout:
                self._on_reference = reference != "internal"
        if not self._on_reference and roles.wiring.require_lock and not roles.wiring.square_law:
            notices.append(
                f"{roles.readout.name} is on its internal reference, so this run is not locked. "
                "Heterodyne readout will lose its phase."
            )
        self.notices += notices
        self._must_take_over = False

    def _switching_off(self) -> Iterator[tuple[Any, Callable[[], Any]]]:
        roles = self._roles
        # With the AWG stopped the gates are shut, even on a generator that no longer answers.
        yield roles.awg, roles.awg.stop
        for generator in roles.generators:
            yield generator, generator.switch_off
        yield roles.awg, roles.awg.switch_off
        yield roles.digitizer, roles.digitizer.abort

    def _setups(self, request: Request, changes: Changes) -> dict[str, GeneratorSetup | None]:
        wiring, frequency = self._roles.wiring, round(request.readout_frequency)
        setups: dict[str, GeneratorSetup | None] = {
            "readout": GeneratorSetup(
                frequency,
                self.levels.readout,
                corrections=request.mixers,
                free_running=not request.locked,
            ),
            "drive": None,
        }
        if request.drive_frequency is not None:
            corrections = None if wiring.drive_impairments else Mixers()
            setups["drive"] = GeneratorSetup(
                round(request.drive_frequency), self.levels.drive, corrections=corrections
            )
        if self._roles.lo is not None:
            lo = frequency - intermediate_frequency(request, wiring)
            setups["lo"] = GeneratorSetup(lo, wiring.lo_power, modulated=False, gated=False)
        for role, fields in changes.items():
            usual = setups[role]
            setups[role] = None if fields is None or usual is None else replace(usual, **fields)
        return setups


class _JpaSwitch(QcodesAdapter):
    """The parameter that switches the JPA's pump."""

    def __init__(self, parameter: ParameterBase, wiring: Wiring) -> None:
        super().__init__(parameter, wiring)
        self._on: bool | None = None

    def switch(self, on: bool) -> None:
        with translated_errors(self.name):
            self.set_for_run(self.instrument, switch_value(self.instrument, on))
        self._on = on

    def check(self) -> None:
        if self._on is not None and is_on(read(self.instrument)) != self._on:
            state = "off" if self._on else "on"
            raise Fault(f"{self.wiring.jpa}: the JPA was found {state}", keeps_phase=True)


def _retry_shutdown(adapter: Any, step: Callable[[], Any]) -> str | None:
    """Any failure at all must not keep the next instrument from being made safe."""
    problem = None
    for _ in range(_STOP_ATTEMPTS):
        try:
            if problem:
                with contextlib.suppress(Exception):  # the step may work all the same
                    adapter.recover(True)
            step()
        except Exception as error:
            problem = f"{adapter.name} could not be made safe; see to it by hand ({reason(error)})"
        else:
            return None
    return problem
