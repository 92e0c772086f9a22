"""Gives each record a time, and knows whether the carrier's phase ran on from the last one."""

import math
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pdhqubit.pulses import Request, Shot
from pdhqubit.rig._demodulation import Demodulation, Traces, groups, tones_in
from pdhqubit.rig._digitizer import Capture
from pdhqubit.rig._wiring import Wiring

_MISMATCH = 5.0  # seconds between time stamps and clock that mean the card has restarted
_DRIFT = 1e-3  # between the two clocks' rates
_SOONEST = 1e-6  # seconds from one acquisition's last record to the next one's first
_ALIGNING_REPEATS = 2048
_FEWEST_TICKS = 50e6  # so that a trigger moves by 10 ns at most


def trigger_times(request: Request) -> NDArray[np.float64]:
    """When each of a request's triggers is due, in seconds after the first."""
    pattern = [
        index * request.whole_period + record.start
        for index, shot in enumerate(request.shots)
        for record in shot.records
    ]
    cycles = np.arange(request.repeats) * len(request.shots) * request.whole_period
    return np.add.outer(cycles, pattern).ravel() - pattern[0]


def as_triggered(request: Request, wiring: Wiring) -> Request:
    """The request for the AWG. Its pulses are the same, but its triggers may have moved.

    A card without time stamps does not say where between two samples a trigger fell. So all go to
    moments at which both clocks tick, and fall alike. Otherwise a swept delay gives false fringes.
    """
    can = wiring.capabilities
    ticks = math.gcd(round(can.awg_rate), round(wiring.sample_rate))  # a second
    if can.digitizer.time_stamps or ticks < _FEWEST_TICKS:
        return request

    def moved(shot: Shot) -> Shot:
        records = (replace(r, start=round(r.start * ticks) / ticks) for r in shot.records)
        return replace(shot, records=tuple(records))

    return replace(request, shots=tuple(map(moved, request.shots)))


def traces_of(capture: Capture, request: Request, wiring: Wiring) -> Traces:
    """Without time stamps, the records get the times of the AWG's schedule."""
    first_sample = capture.first_sample
    if capture.stamps is not None:
        seconds, fraction = capture.stamps
    else:
        played, rate = as_triggered(request, wiring), wiring.capabilities.awg_rate
        fraction, seconds = np.modf(trigger_times(played))
        fraction += first_sample
        # The demodulator counts from where the trigger was due.
        due, sent = ([r.start for s in each.shots for r in s.records] for each in (request, played))
        late = (np.round(np.multiply(sent, rate)) - np.round(np.multiply(due, rate))) / rate
        first_sample = first_sample + np.tile(late, request.repeats)
    return Traces(capture.codes, capture.volts_per_code, first_sample, seconds, fraction)


class ShotClock:
    """Ties the digitizer's stamps, which are exact, once to the station's clock."""

    def __init__(self) -> None:
        self._origin: tuple[float, float, float] | None = None  # a time stamp, and its time
        self._last = -math.inf  # the last record's time

    @property
    def has_run(self) -> bool:
        return self._last > -math.inf

    def forget(self) -> None:
        self._origin = None

    def restarted(self, traces: Traces) -> bool:
        """Whether these stamps have gone back."""
        return self._origin is not None and self._times(traces)[0] < self._last + _SOONEST

    def runs_on(self, traces: Traces, started: float) -> bool:
        """Whether these stamps follow the last ones. `started` is when the AWG was started."""
        if self._origin is None:
            return True
        on_time = abs(self._times(traces)[0] - started) < _MISMATCH + _DRIFT * started
        return bool(on_time) and not self.restarted(traces)

    def times(self, traces: Traces, started: float) -> NDArray[np.float64]:
        """Of each record, in seconds since the run began."""
        if self._origin is None:
            first = max(round(started, 3), self._last + _SOONEST)
            self._origin = (traces.seconds[0], traces.fraction[0], first)
        times = self._times(traces)
        self._last = times[-1]
        return times

    def _times(self, traces: Traces) -> NDArray[np.float64]:
        assert self._origin is not None
        seconds, fraction, time = self._origin
        return (traces.seconds - seconds) + (traces.fraction - fraction) + time


def mean_tones(demodulation: Demodulation, traces: Traces) -> NDArray[np.complex128]:
    """The mean of every tone of the pattern, over the first repeats."""
    end = _ALIGNING_REPEATS * len(demodulation.slots)
    means = [
        tones_in(demodulation, traces, slot, slice(rows.start, end, rows.step)).mean(axis=0)
        for slot, rows, _ in groups(demodulation)
    ]
    return np.concatenate(means)


def aligned(demodulation: Demodulation, traces: Traces, wanted: NDArray[np.complex128]) -> Traces:
    """Move the stamps by under one turn of the IF, so that the mean tones have `wanted`'s phase.

    This joins the batches of one point, which repeat the same shots, where no stamps join them.
    """
    turns = np.angle(np.vdot(wanted, mean_tones(demodulation, traces))) / (2 * np.pi)
    return replace(traces, fraction=traces.fraction + turns / demodulation.carrier)
