"""The Zurich Instruments HDAWG in the AWG's role."""

import cmath
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

from qcodes.parameters import ParameterBase

from pdhqubit._errors import InputError
from pdhqubit.config import with_unit
from pdhqubit.pulses import Request
from pdhqubit.rig._awg import AWGCapabilities
from pdhqubit.rig._wiring import Wiring
from pdhqubit.rig.adapters._hdawg_layout import (
    RATE,
    CoreLayout,
    Margins,
    busy_samples,
    lay_out,
    period_samples,
    sample,
)
from pdhqubit.rig.adapters._hdawg_program import (
    REPEATS_REGISTER,
    Programmer,
    overflow,
)
from pdhqubit_drivers import HDAWG, InstrumentError, ProgramError

_SAMPLE_RATE, _GROUPING = HDAWG.SHARED_NODES
_GATE_TAIL = 48  # samples
_PRECOMPENSATION_LATENCY = 1040  # samples at most, with every one of its filters on
_MOST_REPEATS = 2**31 - 1


class HDAWGAdapter:
    """An HDAWG4 or HDAWG8 as the rig's `AWG`.

    Each line has a core, whose first marker is its gate. The readout's second is the trigger.

    Args:
        instrument: The driver.
        wiring: The cores, the gate's lead, and the settings of their four outputs.
    """

    needs: ClassVar[tuple[str, ...]] = (
        *("outputs", "sample_rate", "reference_source", "prepare", "load", "start"),
        *("stop", "running", "check", "save_settings", "restore_settings", "reconnect"),
    )

    def __init__(self, instrument: HDAWG, wiring: Wiring) -> None:
        _check_model(instrument, wiring)
        self.name = instrument.name
        self.capabilities = AWGCapabilities(RATE, HDAWG.TABLE_ENTRIES, _connectors(wiring))
        self._awg, self._wiring = instrument, wiring
        self._cores = (wiring.drive_core, wiring.readout_core)
        self._outputs = [instrument.outputs[2 * c + side] for c in self._cores for side in (0, 1)]
        # A range is peak to peak. Samples are scaled down where it exceeds what a generator takes.
        volts = [
            2 * g.iq_full_scale for g in (wiring.capabilities.drive, wiring.capabilities.readout)
        ]
        self._ranges = [
            next((r for r in HDAWG.RANGES if r >= v - 1e-9), HDAWG.RANGES[-1]) for v in volts
        ]
        self._headroom = [20 * math.log10(r / v) for r, v in zip(self._ranges, volts, strict=True)]
        self._margins = _margins(wiring)
        self._programmer = Programmer(self._margins)
        self._last: tuple[Request, tuple[CoreLayout, CoreLayout]] | None = None
        self._saved: dict[str, float] | None = None
        self._reference: str | None = None
        self._sent: dict[ParameterBase, Any] = {}
        self._gate_shut = False

    def validate(self, request: Request) -> None:
        """Refuse a request that the table, the cache, the memory or the sequencer cannot hold."""
        self._lines(request)

    def prepare(self, request: Request, readout_full_scale: float, drive_full_scale: float) -> Any:
        """Compile a program for each core. The full scales are in dBm at the fridge's input."""
        scales = drive_full_scale + self._headroom[0], readout_full_scale + self._headroom[1]
        programs = map(self._programmer.program, self._lines(request), scales)
        return tuple(map(self._awg.prepare, self._cores, programs, (RATE, RATE)))

    def set_up(self) -> None:
        """Save the cores' settings if this is the first call, and then set the station's."""
        awg = self._awg
        if self._saved is None:
            saved = awg.save_settings(self._cores)
            self._spare_other_cores(saved)
            # After losing its reference the device selects its own, which is nobody's choice.
            self._reference = "external" if awg.expects_reference else awg.reference_source()
            self._saved = saved
        for parameter, value in self._settings():
            # The cache shows what a lab's own loop has set meanwhile, and costs no round trip.
            if self._sent.get(parameter) != (value, parameter.cache.get(get_if_invalid=False)):
                self._sent.pop(parameter, None)
                parameter.set(value)
                self._sent[parameter] = value, parameter.cache.get(get_if_invalid=False)

    def load(self, program: Any, repeats: int) -> None:
        """Upload what has changed in `program`, or leave that to `start` if it is little."""
        for core, prepared in zip(self._cores, program, strict=True):
            registers = ((REPEATS_REGISTER, repeats), *prepared.registers)
            self._awg.load(core, replace(prepared, registers=registers), quick=True)

    def start(self) -> None:
        """Start both cores on the same sample."""
        self._awg.start(self._cores, quick=True)

    def stop(self) -> None:
        """Stop the rig's cores, and no others."""
        if len(self._outputs) == len(self._awg.outputs):
            self._awg.stop()
        else:
            self._awg.stop(self._cores)

    def check(self) -> None:
        """Raise if the reference was lost, or the device has logged an error."""
        self._awg.check()

    def finish(self) -> None:
        """`stop` and `check`, in one round trip if the cores have ended."""
        self._awg.check(stopping=self._cores)

    def hold_gate(self, shut: bool) -> None:
        """Keep the readout's gate marker low if `shut`, or let it follow the pulses."""
        self._gate_shut = shut
        if self._sent:  # or else the next set-up will do it
            self.set_up()

    def switch_off(self) -> None:
        """Switch the rig's four outputs off."""
        # Someone else may use the instrument before the next set-up.
        self._sent.clear()
        self._awg.forget()
        for output in self._outputs:
            output.on(False)

    def restore(self) -> None:
        """Put back what `set_up` saved."""
        if self._saved is None:
            return
        awg, saved = self._awg, dict(self._saved)
        self._sent.clear()
        if self._others_in_use():  # since the run began; these two would interrupt them
            del saved[_SAMPLE_RATE], saved[_GROUPING]
        awg.restore_settings(saved)
        if self._reference in ("internal", "external"):
            awg.reference_source(self._reference)
        self._saved = None

    def recover(self, reconnect: bool) -> None:
        """Stop, and set everything again at the next `set_up`. If `reconnect`, upload again too."""
        self._sent.clear()
        if reconnect:
            try:
                self._awg.check()
            except InstrumentError:
                self._awg.reconnect()
            self._awg.forget()
        self.stop()

    def _lines(self, request: Request) -> tuple[CoreLayout, CoreLayout]:
        if self._last is None or self._last[0] is not request:
            _check_numbers(request)
            if (busy := busy_samples(request, self._margins)) > period_samples(request):
                raise InputError(
                    f"shot_period: a shot takes {with_unit(busy / RATE, 's', 3)}, longer than "
                    f"{with_unit(request.period, 's')}. Lengthen readout.shot_period in the config."
                )
            lines = lay_out(request, self._margins)
            for name, line in zip(("drive", "readout"), lines, strict=True):
                if problem := overflow(line):
                    raise InputError(f"the {name} pulses {problem}")
            self._last = request, lines
        return self._last[1]

    def _settings(self) -> Iterator[tuple[ParameterBase, Any]]:
        wiring = self._wiring
        if self._reference in ("internal", "external"):  # the driver cannot select ZSync
            yield self._awg.reference_source, self._reference
        yield self._awg.sample_rate, RATE
        for n, output in enumerate(self._outputs):
            yield output.range, self._ranges[n // 2]
            yield output.offset, 0.0  # one left from other work would be a carrier
            yield output.delay, wiring.awg_delays[n]
            yield output.marker_delay, wiring.awg_marker_delays[n]
            yield output.amplitude, wiring.awg_amplitudes[n]
            yield output.filter, wiring.awg_filter
            if "precompensation" in output.parameters:
                yield output.precompensation, wiring.awg_precompensation
            yield output.marker_source, "low" if n == 2 and self._gate_shut else "marker"
            yield output.on, True

    def _others_in_use(self) -> list[str]:
        """The outputs outside the rig that are on, or whose core is playing."""
        return [
            str(n + 1)
            for n, output in enumerate(self._awg.outputs)
            if n // 2 not in self._cores and (output.on() or self._awg.running([n // 2]))
        ]

    def _spare_other_cores(self, found: dict[str, float]) -> None:
        """All cores share the clock and the grouping, and a change interrupts them."""
        if found[_SAMPLE_RATE] != RATE:
            change = f"the sample rate to {with_unit(RATE, 'S/s')}"
        elif found[_GROUPING]:
            change = "the channel grouping to pairs (4x2)"
        else:
            return
        if used := self._others_in_use():
            raise ProgramError(
                f"{self.name}: the run must set {change}, which would interrupt what is not the "
                f"rig's (output {', '.join(used)}). Set it in LabOne when that is safe."
            )


def _check_model(awg: HDAWG, wiring: Wiring) -> None:
    cores = len(awg.outputs) // 2
    for field in ("drive_core", "readout_core"):
        if getattr(wiring, field) >= cores:
            raise InputError(
                f"rig.{field}: '{awg.name}' has no core {getattr(wiring, field)}. "
                f"Choose from 0 to {cores - 1}."
            )
    if wiring.awg_precompensation and "precompensation" not in awg.outputs[0].parameters:
        raise InputError(
            f"rig.awg_precompensation: '{awg.name}' lacks the option for it (PC). Set it to false."
        )


def _connectors(wiring: Wiring) -> dict[str, str]:
    names = {"trigger": f"marker {2 * wiring.readout_core + 2}"}
    for line, core in (("drive", wiring.drive_core), ("readout", wiring.readout_core)):
        names[f"{line}_i"] = f"output {2 * core + 1}"
        names[f"{line}_q"] = f"output {2 * core + 2}"
        names[f"{line}_gate"] = f"marker {2 * core + 1}"
    return names


def _margins(wiring: Wiring) -> Margins:
    """The gate stays around the pulse, however the outputs and the markers are delayed."""
    markers = sample(max(wiring.awg_marker_delays))
    waves = sample(max(wiring.awg_delays)) + wiring.awg_precompensation * _PRECOMPENSATION_LATENCY
    return Margins(sample(wiring.gate_lead) + markers, _GATE_TAIL + waves, markers)


def _check_numbers(request: Request) -> None:
    shots = {id(shot): shot for shot in request.shots}.values()
    pulses = [pulse for shot in shots for pulse in shot.readout + shot.drive]
    tones = [tone for pulse in pulses for tone in pulse.tones]
    times = [request.period, *(record.start for shot in shots for record in shot.records)]
    times += [time for p in pulses for time in (p.start, p.duration, p.edge, p.delay)]
    shapes = {id(pulse.shape): pulse.shape for pulse in pulses}.values()
    for right, problem in (
        (all(0 <= time < math.inf for time in times), "a time is negative or not a number"),
        (
            all(math.isfinite(t.frequency + t.phase) and t.power < math.inf for t in tones),
            "a tone's frequency, power or phase is not a number",
        ),
        (
            all(cmath.isfinite(v) and abs(v) <= 1 + 1e-9 for shape in shapes for v in shape),
            "an envelope has a value above 1, or one that is not a number",
        ),
        (0 <= request.repeats <= _MOST_REPEATS, f"it cannot repeat {request.repeats} times"),
    ):
        if not right:
            raise InputError(f"the AWG cannot play this: {problem}. Correct the sequence.")
