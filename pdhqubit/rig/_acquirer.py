"""Takes a request's shots. Starting and fetching are apart, so that work fits in between."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from qcodes.parameters import ParameterBase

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
from pdhqubit.rig._digitizer import DigitizerSetup
from pdhqubit.rig._faults import Fault, Overrange, RequestError
from pdhqubit.rig._instrument_state import Changes, InstrumentState
from pdhqubit.rig._limits import Levels, check_at_levels, check_limits
from pdhqubit.rig._phase_lock import is_turning
from pdhqubit.rig._rig import Roles
from pdhqubit.rig._shot_clock import (
    ShotClock,
    aligned,
    as_triggered,
    mean_tones,
    traces_of,
    trigger_times,
)
from pdhqubit.rig.adapters import translated_errors

_BATCH_BYTES = 30_000_000  # two batches are in memory at once
_SPARE_TIME = 2.0  # seconds to wait for the last trigger
_LOCK_CHECK_SHOTS = 1024


@dataclass(frozen=True)
class Batch:
    """As many repeats of a request as one acquisition holds, ready to upload."""

    request: Request
    demodulation: Demodulation
    program: Any  # the AWG adapter's own
    continues: bool = False  # whether an earlier batch has taken some of the repeats
    continued: bool = False  # whether a later one will

    @property
    def records(self) -> int:
        """How many triggers it sends."""
        return self.request.count * self.demodulation.records_per_shot

    @property
    def duration(self) -> float:
        """In seconds."""
        return self.request.count * self.request.whole_period


@dataclass(frozen=True)
class Acquisition:
    """The records of one batch."""

    batch: Batch
    traces: Traces
    time: NDArray[np.float64]  # of each shot, in seconds since the run began

    def labels(self) -> dict[str, NDArray[np.float64]]:
        """Each label's value for every shot."""
        request = self.batch.request
        pattern = [dict(shot.labels) for shot in request.shots]
        return {
            name: np.tile([labels[name] for labels in pattern], request.repeats)
            for name in request.label_names
        }

    def shots(self) -> xr.Dataset:
        """The tones in V, the labels and the time of every shot."""
        tones = extract_tones(self.batch.demodulation, self.traces)
        columns: dict[str, Any] = {**tones, **self.labels(), "time": self.time}
        return xr.Dataset({name: ("shot", values) for name, values in columns.items()})


def validate_plan(roles: Roles, requests: list[Request]) -> Levels:
    """Check a whole sweep against the limits and the instruments' ranges. Sends nothing.

    Args:
        roles: The rig.
        requests: Every request of the sweep.

    Returns:
        The lowest levels of the generators that serve.

    Raises:
        RequestError: An `InputError` whose `index` is that of the request at fault.
    """
    levels = check_limits(requests, roles.wiring)
    wanted = {(roles.readout.power, levels.readout): 0, (roles.drive.power, levels.drive): 0}
    if roles.lo is not None:
        wanted[roles.lo.power, roles.wiring.lo_power] = 0
    for index, request in enumerate(requests):
        try:
            roles.awg.validate(as_triggered(request, roles.wiring))
        except InputError as error:
            raise RequestError(str(error), index) from None
        for setting in _frequencies(roles, request):
            wanted.setdefault(setting, index)
    for (parameter, value), index in wanted.items():
        if parameter is not None:
            try:
                parameter.validate(value)
            except (TypeError, ValueError) as error:
                message = f"{parameter.full_name}: {reason(error)}. Change the settings."
                raise RequestError(message, index) from None
    return levels


def _frequencies(roles: Roles, request: Request) -> list[tuple[ParameterBase, float]]:
    found = [(roles.readout.frequency, request.readout_frequency)]
    if request.drive_frequency is not None:
        found.append((roles.drive.frequency, request.drive_frequency))
    if roles.lo is not None:
        lo = request.readout_frequency - intermediate_frequency(request, roles.wiring)
        found.append((roles.lo.frequency, lo))
    return found


class Acquirer:
    """Plays requests and fetches their records. Nothing is sent until the first `start`.

    Args:
        roles: The rig.
        levels: What `validate_plan` gave for the requests to come.
        began: When the run began, in seconds on the station's clock.

    Attributes:
        phase_jumps: How often the carrier's phase has been lost between acquisitions.
    """

    def __init__(self, roles: Roles, levels: Levels, began: float) -> None:
        self._roles = roles
        self._began = began
        self._state = InstrumentState(roles, levels)
        self._clock = ShotClock()
        self._fault: Fault | None = None
        self._started = 0.0
        self._previous: tuple[Demodulation, Traces] | None = None
        self._told: set[str] = set()
        self.phase_jumps = 0

    def elapsed(self) -> float:
        """Seconds since the run began, on the station's clock."""
        return self._roles.clock.now() - self._began

    def sleep(self, seconds: float) -> None:
        """Let `seconds` pass on the station's clock."""
        self._roles.clock.sleep(seconds)

    def change_levels(self, levels: Levels) -> None:
        """Between acquisitions. A generator that switches its attenuator changes its phase."""
        self.phase_jumps += levels.readout != self._state.levels.readout
        self._state.levels = levels

    def take_notices(self) -> list[str]:
        """Warnings about the instruments that the user has not been given yet."""
        new = [notice for notice in dict.fromkeys(self._state.notices) if notice not in self._told]
        self._state.notices.clear()
        self._told.update(new)
        return new

    def prepare(self, request: Request, unforeseen: bool = False) -> list[Batch]:
        """All the work that needs no instrument, so it can be done during the last acquisition.

        An `unforeseen` request was worked out during the run, and is checked against the limits.
        """
        roles, wiring, levels = self._roles, self._roles.wiring, self._state.levels
        if unforeseen:
            self._validate(request)
        demodulation = demodulation_for(request, wiring)
        with translated_errors():
            program = roles.awg.prepare(
                as_triggered(request, wiring),
                levels.readout - wiring.readout_attenuation,
                levels.drive - wiring.drive_attenuation,
            )
            on_card = roles.digitizer.max_records(demodulation.record_size)
        if on_card < len(demodulation.slots):
            raise RunError(
                f"{roles.digitizer.name} holds {on_card} records of this length, and one round of "
                f"the sequences needs {len(demodulation.slots)}. Use fewer or shorter readouts."
            )
        in_memory = _BATCH_BYTES // (2 * len(wiring.digitizer_channels) * demodulation.record_size)
        most = max(1, min(on_card, in_memory) // len(demodulation.slots))
        size = math.ceil(request.repeats / math.ceil(request.repeats / most))
        return [
            Batch(
                replace(request, repeats=min(size, request.repeats - done)),
                demodulation,
                program,
                continues=done > 0,
                continued=done + size < request.repeats,
            )
            for done in range(0, request.repeats, size)
        ]

    def start(self, batch: Batch, changes: Changes | None = None) -> None:
        """Set everything up for `batch` and begin to play it.

        `changes` are for tests of the cables: by a generator's role, fields of its
        `GeneratorSetup` to change for this once, or None to keep it off.
        """
        roles = self._roles
        with translated_errors():
            if self._fault is not None:
                self._state.recover(reconnect=not self._fault.keeps_phase)
                self._fault = None
            self._state.apply(batch.request, changes or {})
            roles.awg.load(batch.program, batch.request.repeats)
            # Armed before the first trigger, and told the exact count: a lost trigger then ends
            # in a timeout, and can never shift the labels.
            roles.digitizer.arm(self._digitizer_setup(batch))
            self._started = self.elapsed()
            roles.awg.start()

    def fetch(self, batch: Batch) -> Acquisition:
        """Wait for the records of `batch`. Raises `Fault` if they cannot be trusted."""
        roles = self._roles
        with translated_errors():
            capture = roles.digitizer.fetch(1.1 * batch.duration + _SPARE_TIME)
            self._state.finish()
        if capture.clipped:
            raise Overrange(
                f"{roles.digitizer.name}: the input clipped (overrange). Lower the powers or the "
                "gain, or raise the station's digitizer_range",
                keeps_phase=True,
            )
        traces = traces_of(capture, batch.request, roles.wiring)
        if capture.stamps is not None:
            self._check_triggers(batch, traces)
        self._check_lock(batch, traces)
        if capture.stamps is None or not self._clock.runs_on(traces, self._started):
            traces = self._without_stamps(batch, traces)
        self._previous = (batch.demodulation, traces) if batch.continued else None
        times = self._clock.times(traces, self._started)
        return Acquisition(batch, traces, times[:: batch.demodulation.records_per_shot])

    def note(self, fault: Fault) -> None:
        """The next `start` begins by recovering from `fault`."""
        if self._fault is None or not fault.keeps_phase:
            self._fault = fault
        if not fault.keeps_phase:
            self.phase_jumps += 1
            self._clock.forget()

    def make_safe(self) -> list[str]:
        """RF off, AWG stopped, and settings as they were. Returns what could not be done."""
        return self._state.make_safe()

    def _digitizer_setup(self, batch: Batch) -> DigitizerSetup:
        wiring, demodulation = self._roles.wiring, batch.demodulation
        return DigitizerSetup(
            sample_rate=demodulation.sample_rate,
            record_size=demodulation.record_size,
            records=batch.records,
            trigger_delay=demodulation.trigger_delay,
            trigger_level=wiring.trigger_level,
            channels=tuple(sorted(wiring.digitizer_channels)),
            input_range=wiring.digitizer_range,
        )

    def _validate(self, request: Request) -> None:
        levels = self._state.levels
        try:
            needed = validate_plan(self._roles, [request])
            check_at_levels(request, levels, self._roles.wiring)
        except InputError as error:
            raise RunError(f"a point worked out during the run was refused: {error}") from None
        if needed.readout > levels.readout or needed.drive > levels.drive:
            raise RunError(
                "a point worked out during the run needs more power than was cleared at its "
                "start. Check the lines and the JPA."
            )

    def _check_triggers(self, batch: Batch, traces: Traces) -> None:
        """A stray trigger would make up the count, and put later shots under the wrong label."""
        expected = np.diff(trigger_times(batch.request))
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

    def _without_stamps(self, batch: Batch, traces: Traces) -> Traces:
        """Nothing ties this acquisition's phase to the last one's, but the tones themselves."""
        card, demodulation = self._roles.digitizer, batch.demodulation
        restarted = card.capabilities.time_stamps and self._clock.restarted(traces)
        self._clock.forget()
        if demodulation.carrier == 0:  # no phase runs on between shots
            return traces
        if restarted:
            self._state.notices.append(
                f"The time stamps of {card.name} went back between acquisitions, so the "
                "heterodyne phase is lost between points. PDH and the scissors phase are unharmed."
            )
        if batch.continues and self._previous and self._previous[0] == demodulation:
            return aligned(demodulation, traces, mean_tones(*self._previous))
        self.phase_jumps += self._clock.has_run
        return traces
