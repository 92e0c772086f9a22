"""Puts the instruments in the state that a request needs, and makes them safe again."""

import contextlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from qcodes.parameters import ParameterBase

from pdhqubit._errors import reason
from pdhqubit.pulses import Request
from pdhqubit.rig._demodulation import Demodulation
from pdhqubit.rig._limits import Levels
from pdhqubit.rig._rig import Roles
from pdhqubit.rig._waveforms import AWG_RATE
from pdhqubit.rig._wiring import IQ_FULL_SCALE

_STOP_ATTEMPTS = 3


class InstrumentState:
    """Sends only what changed: a retune costs time, and gives the carrier a new phase."""

    def __init__(self, roles: Roles, levels: Levels) -> None:
        self._roles = roles
        self.levels = levels
        self._sent: dict[ParameterBase, Any] = {}
        self._to_restore: dict[ParameterBase, Any] = {}
        self._references = {
            instrument: instrument.reference_source.get_latest()
            for instrument in (roles.readout, roles.awg, roles.digitizer)
        }
        self._cold = True

    def is_locked(self, request: Request) -> bool:
        return request.locked and self._references[self._roles.readout] == "external"

    def apply(self, request: Request, demodulation: Demodulation, records: int) -> None:
        roles = self._roles
        if self._cold:
            # Whatever was left on must not see the new levels and frequencies go by.
            for _, step in self._switching_off():
                step()
            self._cold = False
        self._set_up_awg()
        self._set_up_digitizer(demodulation, records)
        self._set_up_readout(request)
        if request.drive_frequency is not None:
            self._set_up_modulator(roles.drive, request.drive_frequency, self.levels.drive)
        if roles.jpa is not None:
            self._set_temporarily(roles.jpa, switch_value(roles.jpa, request.jpa))
        if roles.lo is not None and roles.lo_output is not None:
            self._set(roles.lo.frequency, round(request.readout_frequency) - demodulation.carrier)
            if "power" in roles.lo.parameters:
                self._set(roles.lo.power, roles.wiring.lo_power)
            self._set(roles.lo_output, switch_value(roles.lo_output, True))
        self._set(roles.drive.output, request.drive_frequency is not None)
        self._set(roles.readout.output, True)

    def recover(self, reconnect: bool) -> None:
        """After a fault: stop, and forget each setting that the instrument no longer holds."""
        roles = self._roles
        if reconnect:
            for instrument in (*roles.generators, roles.awg, roles.digitizer):
                if not _answers(instrument):
                    instrument.reconnect()
            roles.awg.forget()
        roles.awg.stop()
        roles.digitizer.abort()
        for parameter, value in list(self._sent.items()):
            if not _same(parameter.get(), value):
                del self._sent[parameter]

    def make_safe(self) -> list[str]:
        """RF off, AWG stopped, references and JPA as they were. Returns what could not be done."""
        steps = [*self._switching_off(), *self._restoring()]
        self._sent.clear()
        self._cold = True
        return [problem for owner, step in steps if (problem := _retry_shutdown(owner, step))]

    def _switching_off(self) -> Iterator[tuple[Any, Callable[[], Any]]]:
        roles = self._roles
        # With the AWG stopped the gates are shut, even on a generator that no longer answers.
        yield roles.awg, roles.awg.stop
        yield roles.readout, roles.readout.off
        yield roles.drive, roles.drive.off
        if (lo_output := roles.lo_output) is not None:
            yield roles.lo, lambda: lo_output.set(switch_value(lo_output, False))
        yield roles.awg, lambda: [output.on(False) for output in roles.awg.outputs]
        yield roles.digitizer, roles.digitizer.abort

    def _restoring(self) -> Iterator[tuple[Any, Callable[[], Any]]]:
        for parameter, value in self._to_restore.items():
            yield parameter.root_instrument, partial(_restore, parameter, value)

    def _set(self, parameter: ParameterBase, value: Any) -> None:
        if parameter not in self._sent or self._sent[parameter] != value:
            self._sent.pop(parameter, None)
            parameter.set(value)
            if parameter.root_instrument is self._roles.lo and not hasattr(self._roles.lo, "check"):
                parameter.get()  # another lab's driver returns before the instrument has acted
            self._sent[parameter] = value

    def _set_temporarily(self, parameter: ParameterBase, value: Any) -> None:
        """Set it for this run only, and leave it alone if it is right already."""
        if parameter not in self._to_restore:
            self._to_restore[parameter] = self._sent[parameter] = parameter.get_latest()
        self._set(parameter, value)

    def _set_up_awg(self) -> None:
        awg = self._roles.awg
        self._set_temporarily(awg.reference_source, self._references[awg])
        self._set(awg.sample_rate, AWG_RATE)
        for output in awg.outputs:
            self._set(output.range, 2 * IQ_FULL_SCALE)
            self._set(output.offset, 0.0)  # one left from other work would be a carrier
            self._set(output.marker_source, "marker")
            self._set(output.on, True)

    def _set_up_digitizer(self, demodulation: Demodulation, records: int) -> None:
        digitizer, wiring = self._roles.digitizer, self._roles.wiring
        self._set_temporarily(digitizer.reference_source, self._references[digitizer])
        for number, channel in enumerate(digitizer.channels, start=1):
            self._set(channel.enabled, number in wiring.digitizer_channels)
            self._set(channel.range, wiring.digitizer_range)
        self._set(digitizer.sample_rate, demodulation.sample_rate)
        self._set(digitizer.record_size, demodulation.record_size)
        self._set(digitizer.records, records)
        self._set(digitizer.trigger_source, "External1")
        self._set(digitizer.trigger_level, wiring.trigger_level)
        self._set(digitizer.trigger_slope, "rising")
        self._set(digitizer.trigger_delay, demodulation.trigger_delay)

    def _set_up_readout(self, request: Request) -> None:
        readout, mixers = self._roles.readout, request.mixers
        reference = self._references[readout] if request.locked else "internal"
        self._set_temporarily(readout.reference_source, reference)
        self._set_up_modulator(readout, request.readout_frequency, self.levels.readout)
        self._set(readout.leakage_i, round(mixers.leakage_i, 2))
        self._set(readout.leakage_q, round(mixers.leakage_q, 2))
        self._set(readout.gain_imbalance, round(mixers.up_gain_imbalance, 3))
        self._set(readout.quadrature_error, round(mixers.up_quadrature_error, 2))
        self._set(readout.impairments_enabled, True)

    def _set_up_modulator(self, generator: Any, frequency: float, level: float) -> None:
        self._set(generator.frequency, round(frequency))
        self._set(generator.iq_enabled, True)
        self._set(generator.wideband, True)
        self._set(generator.crest_factor, 0.0)
        self._set(generator.pulse_gating, True)
        self._set(generator.power, level)


def switch_value(parameter: ParameterBase, on: bool) -> Any:
    """On or off, in whichever form this parameter takes."""
    for value in (True, "on", "ON", 1) if on else (False, "off", "OFF", 0):
        with contextlib.suppress(TypeError, ValueError):
            parameter.validate(value)
            return value
    return on


def _same(held: Any, sent: Any) -> bool:
    if isinstance(held, float):
        return math.isclose(held, sent, rel_tol=1e-13, abs_tol=1e-12)
    return bool(held == sent)


def _restore(parameter: ParameterBase, value: Any) -> None:
    if parameter.get() != value:
        parameter.set(value)


def _answers(instrument: Any) -> bool:
    if not hasattr(instrument, "reconnect"):
        return True  # another lab's driver; the next command will tell
    try:
        (instrument.check if hasattr(instrument, "check") else instrument.temperature.get)()
    except Exception:
        return False
    return True


def _retry_shutdown(instrument: Any, step: Callable[[], Any]) -> str | None:
    """Any failure at all must not keep the next instrument from being made safe."""
    problem = None
    for _ in range(_STOP_ATTEMPTS):
        try:
            if problem and not _answers(instrument):
                instrument.reconnect()
            step()
        except Exception as error:
            problem = (
                f"{instrument.name} could not be made safe; see to it by hand ({reason(error)})"
            )
        else:
            return None
    return problem
