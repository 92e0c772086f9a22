"""The Zurich Instruments HDAWG in the AWG's role."""

from typing import Any

from qcodes.parameters import ParameterBase

from pdhqubit._errors import InputError
from pdhqubit.config import with_unit
from pdhqubit.pulses import Request
from pdhqubit.rig._awg import AWGCapabilities
from pdhqubit.rig._waveforms import (
    AWG_RATE,
    TABLE_ENTRIES,
    busy_time,
    drive_program,
    period,
    readout_program,
)
from pdhqubit.rig._wiring import Wiring
from pdhqubit_drivers import HDAWG, InstrumentError


class HDAWGAdapter:
    """One core for each line. Its first marker is the gate; the readout's second, the trigger."""

    def __init__(self, instrument: HDAWG, wiring: Wiring) -> None:
        self._awg, self._wiring = instrument, wiring
        self._cores = (wiring.drive_core, wiring.readout_core)
        self._outputs = [instrument.outputs[2 * c + side] for c in self._cores for side in (0, 1)]
        self._reference: str | None = None
        self._sent: dict[ParameterBase, Any] = {}
        self.name = instrument.name
        drive, readout = (2 * core + 1 for core in self._cores)
        connectors = {"trigger": f"marker {readout + 1}"}
        for line, first in (("drive", drive), ("readout", readout)):
            connectors[f"{line}_i"] = f"output {first}"
            connectors[f"{line}_q"] = f"output {first + 1}"
            connectors[f"{line}_gate"] = f"marker {first}"
        self.capabilities = AWGCapabilities(AWG_RATE, TABLE_ENTRIES, connectors)

    def validate(self, request: Request) -> None:
        if sum(max(len(shot.readout), len(shot.drive)) for shot in request.shots) > TABLE_ENTRIES:
            raise InputError(
                f"the AWG's command table holds {TABLE_ENTRIES} pulses. "
                "Interleave fewer kinds of shot."
            )
        if (needed := busy_time(request)) > period(request):
            raise InputError(
                f"shot_period: a shot takes {with_unit(needed, 's', 3)}, longer than "
                f"{with_unit(request.period, 's')}. Lengthen readout.shot_period in the config."
            )

    def prepare(self, request: Request, readout_full_scale: float, drive_full_scale: float) -> Any:
        programs = (
            drive_program(request, drive_full_scale),
            readout_program(request, readout_full_scale),
        )
        return tuple(map(self._awg.prepare, self._cores, programs))

    def set_up(self) -> None:
        awg = self._awg
        if self._reference is None:
            self._reference = self._sent[awg.reference_source] = awg.reference_source.get_latest()
        self._set(awg.reference_source, self._reference)
        self._set(awg.sample_rate, AWG_RATE)
        for output in self._outputs:
            self._set(output.range, 1.0)
            self._set(output.offset, 0.0)
            self._set(output.marker_source, "marker")
            self._set(output.on, True)

    def load(self, program: Any, repeats: int) -> None:
        for core, prepared in zip(self._cores, program, strict=True):
            self._awg.load(core, prepared)
            self._awg.set_register(core, 0, repeats)

    def start(self) -> None:
        self._awg.start(self._cores)

    def stop(self) -> None:
        self._awg.stop()

    def check(self) -> None:
        self._awg.check()

    def hold_gate(self, shut: bool) -> None:
        self._outputs[2].marker_source("low" if shut else "marker")

    def switch_off(self) -> None:
        self._sent.clear()
        for output in self._outputs:
            output.on(False)

    def restore(self) -> None:
        if self._reference is not None and self._awg.reference_source() != self._reference:
            self._awg.reference_source(self._reference)

    def recover(self, reconnect: bool) -> None:
        if reconnect:
            try:
                self._awg.check()
            except InstrumentError:
                self._awg.reconnect()
            self._awg.forget()
        self._awg.stop()
        self._sent.clear()

    def _set(self, parameter: ParameterBase, value: Any) -> None:
        if self._sent.get(parameter) != value:
            parameter.set(value)
            self._sent[parameter] = value
