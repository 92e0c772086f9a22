"""Takes a request's shots. Starting and fetching are apart, so that work fits in between."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyvisa
import xarray as xr
from numpy.typing import NDArray

from pdhqubit._errors import InputError, RunError, reason
from pdhqubit.pulses import Request
from pdhqubit.rig._demodulation import (
    Demodulation,
    Traces,
    demodulation_for,
    extract_tones,
    intermediate_frequency,
    tones_in,
)
from pdhqubit.rig._instrument_state import InstrumentState
from pdhqubit.rig._limits import Levels, check_limits
from pdhqubit.rig._phase_lock import is_turning
from pdhqubit.rig._rig import Roles
from pdhqubit.rig._waveforms import drive_program, period, readout_program
from pdhqubit_drivers import InstrumentError, InstrumentTimeout, ProgramError

_BATCH_BYTES = 30_000_000  # two batches are in memory at once
_SPARE_TIME = 2.0  # seconds to wait for the last trigger
_LOCK_CHECK_SHOTS = 1024
_CLOCK_MISMATCH = 5.0  # seconds between time stamps and clock that mean the card has restarted


class Fault(RunError):
    """Something went wrong that may pass, so the point is worth another try."""

    def __init__(self, message: str, *, keeps_phase: bool) -> None:
        super().__init__(message)
        self.keeps_phase = keeps_phase


class Overrange(Fault):
    """The digitizer's input clipped."""


@dataclass(frozen=True)
class Batch:
    """As many repeats of a request as one acquisition holds, ready to upload."""

    request: Request
    demodulation: Demodulation
    programs: dict[int, Any]  # by core

    @property
    def records(self) -> int:
        return self.request.count * self.demodulation.records_per_shot

    @property
    def duration(self) -> float:
        return self.request.count * period(self.request)


@dataclass(frozen=True)
class Acquisition:
    batch: Batch
    traces: Traces
    time: NDArray[np.float64]  # of each shot, in seconds since the run began

    def shots(self) -> xr.Dataset:
        request = self.batch.request
        labels = np.array([[value for _, value in shot.labels] for shot in request.shots])
        columns: dict[str, Any] = extract_tones(self.batch.demodulation, self.traces)
        for index, name in enumerate(request.label_names):
            columns[name] = np.tile(labels[:, index], request.repeats)
        columns["time"] = self.time
        return xr.Dataset({name: ("shot", values) for name, values in columns.items()})


def validate_plan(roles: Roles, requests: list[Request]) -> Levels:
    """Check a whole sweep against the limits and the instruments' ranges. Sends nothing."""
    levels = check_limits(requests, roles.wiring)
    wanted = {(roles.readout.power, levels.readout), (roles.drive.power, levels.drive)}
    for request in requests:
        wanted.add((roles.readout.frequency, request.readout_frequency))
        if request.drive_frequency is not None:
            wanted.add((roles.drive.frequency, request.drive_frequency))
        if roles.lo is not None:
            lo = request.readout_frequency - intermediate_frequency(request, roles.wiring)
            wanted.add((roles.lo.frequency, lo))
    if roles.lo is not None and "power" in roles.lo.parameters:
        wanted.add((roles.lo.power, roles.wiring.lo_power))
    for parameter, value in wanted:
        try:
            parameter.validate(value)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"{parameter.full_name}: {reason(error)}. Change the settings."
            ) from None
    return levels


class Acquirer:
    def __init__(self, roles: Roles, levels: Levels, began: float) -> None:
        self._roles = roles
        self._levels = levels
        self._began = began
        self._state = InstrumentState(roles, levels)
        self._fault: Fault | None = None
        self._started = 0.0
        self._origin: tuple[float, float, float] | None = None  # a time stamp, and its time
        self.phase_jumps = 0

    def elapsed(self) -> float:
        """Seconds since the run began, on the station's clock."""
        return self._roles.clock.now() - self._began

    def sleep(self, seconds: float) -> None:
        self._roles.clock.sleep(seconds)

    def change_levels(self, levels: Levels) -> None:
        """Between acquisitions. A generator that switches its attenuator changes its phase."""
        if levels != self._levels:
            self.phase_jumps += levels.readout != self._levels.readout
            self._levels = self._state.levels = levels

    def prepare(self, request: Request, unforeseen: bool = False) -> list[Batch]:
        """All the work that needs no instrument, so it can be done during the last acquisition.

        An `unforeseen` request was worked out during the run, and is checked against the limits.
        """
        roles, wiring = self._roles, self._roles.wiring
        if unforeseen:
            self._validate(request)
        demodulation = demodulation_for(request, wiring)
        readout = readout_program(request, self._levels.readout - wiring.readout_attenuation)
        drive = drive_program(request, self._levels.drive - wiring.drive_attenuation)
        with _sorted_failures():
            programs = {
                wiring.readout_core: roles.awg.prepare(wiring.readout_core, readout),
                wiring.drive_core: roles.awg.prepare(wiring.drive_core, drive),
            }
            on_card = roles.digitizer.max_records(demodulation.record_size)
        in_memory = _BATCH_BYTES // (2 * len(wiring.digitizer_channels) * demodulation.record_size)
        most = max(1, min(on_card, in_memory) // len(demodulation.slots))
        size = math.ceil(request.repeats / math.ceil(request.repeats / most))
        return [
            Batch(
                replace(request, repeats=min(size, request.repeats - done)), demodulation, programs
            )
            for done in range(0, request.repeats, size)
        ]

    def start(self, batch: Batch) -> None:
        roles = self._roles
        with _sorted_failures():
            if self._fault is not None:
                self._state.recover(reconnect=not self._fault.keeps_phase)
                self._fault = None
            self._state.apply(batch.request, batch.demodulation, batch.records)
            for core, program in batch.programs.items():
                roles.awg.load(core, program)
                roles.awg.set_register(core, 0, batch.request.repeats)
            # Armed before the first trigger, and told the exact count: a lost trigger then ends
            # in a timeout, and can never shift the labels.
            roles.digitizer.arm()
            self._started = self.elapsed()
            roles.awg.start(list(batch.programs))

    def fetch(self, batch: Batch) -> Acquisition:
        roles = self._roles
        with _sorted_failures():
            records = roles.digitizer.fetch(timeout=1.1 * batch.duration + _SPARE_TIME)
            roles.awg.stop()
            for instrument in (roles.awg, *roles.generators):
                if hasattr(instrument, "check"):
                    instrument.check()
        traces = Traces(
            records.codes, records.scale[0], records.first_sample, records.seconds, records.fraction
        )
        if records.overrange:
            raise Overrange(
                f"{roles.digitizer.name}: the input clipped (overrange). Lower the powers or the "
                "gain, or raise the station's digitizer_range",
                keeps_phase=True,
            )
        self._check_triggers(batch, traces)
        self._check_lock(batch, traces)
        return Acquisition(batch, traces, self._shot_times(batch, traces))

    def note(self, fault: Fault) -> None:
        """The next `start` begins by recovering from this."""
        if self._fault is None or not fault.keeps_phase:
            self._fault = fault
        if not fault.keeps_phase:
            self.phase_jumps += 1
            self._origin = None

    def make_safe(self) -> list[str]:
        return self._state.make_safe()

    def _validate(self, request: Request) -> None:
        try:
            needed = validate_plan(self._roles, [request])
        except InputError as error:
            raise RunError(f"a point worked out during the run was refused: {error}") from None
        if needed.readout > self._levels.readout or needed.drive > self._levels.drive:
            raise RunError(
                "a point worked out during the run needs more power than was cleared at its "
                "start. Check the lines and the JPA."
            )

    def _check_triggers(self, batch: Batch, traces: Traces) -> None:
        """A stray trigger would make up the count, and put later shots under the wrong label."""
        request = batch.request
        pattern = [
            index * period(request) + record.start
            for index, shot in enumerate(request.shots)
            for record in shot.records
        ]
        cycles = np.arange(request.repeats) * len(request.shots) * period(request)
        expected = np.diff(np.add.outer(cycles, pattern).ravel())
        seen = np.diff(traces.seconds) + np.diff(traces.fraction)
        if np.any(np.abs(seen - expected) > 200e-9 + 1e-5 * expected):
            raise Fault(
                f"{self._roles.digitizer.name}: a trigger came at the wrong time. Check the "
                "trigger cable and the station's trigger_level",
                keeps_phase=True,
            )

    def _check_lock(self, batch: Batch, traces: Traces) -> None:
        demodulation, roles = batch.demodulation, self._roles
        locked = roles.wiring.require_lock and self._state.is_locked(batch.request)
        if not locked or demodulation.square_law:
            return
        alike = slice(0, _LOCK_CHECK_SHOTS * len(demodulation.slots), len(demodulation.slots))
        if is_turning(tones_in(demodulation, traces, demodulation.slots[0], alike)):
            raise Fault(
                f"the tones' phase is turning, so {roles.readout.name} or {roles.wiring.lo} has "
                "lost its reference. Check their 10 MHz cables, or set the station's "
                "require_lock to false",
                keeps_phase=False,
            )

    def _shot_times(self, batch: Batch, traces: Traces) -> NDArray[np.float64]:
        """The digitizer's stamps, which are exact, tied once to the station's clock."""
        firsts = slice(None, None, batch.demodulation.records_per_shot)
        seconds, fraction = traces.seconds[firsts], traces.fraction[firsts]
        if self._origin is not None:
            time = (seconds - self._origin[0]) + (fraction - self._origin[1]) + self._origin[2]
            if abs(time[0] - self._started) < _CLOCK_MISMATCH + 1e-3 * self._started:
                return time
            self.phase_jumps += 1
        self._origin = (seconds[0], fraction[0], round(self._started, 3))
        return (seconds - seconds[0]) + (fraction - fraction[0]) + self._origin[2]


@contextmanager
def _sorted_failures() -> Iterator[None]:
    try:
        yield
    except ProgramError as error:
        raise RunError(reason(error)) from error
    except InstrumentTimeout as error:
        raise Fault(reason(error), keeps_phase=True) from error
    except InstrumentError as error:
        raise Fault(reason(error), keeps_phase=False) from error
    except (pyvisa.errors.Error, OSError) as error:  # from an LO with another lab's driver
        raise Fault(
            f"an instrument does not answer ({reason(error)})", keeps_phase=False
        ) from error
