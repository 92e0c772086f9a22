"""What the instruments' twins ask of the fridge: playbacks and acquisitions in time."""

import math
import time
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction

from pdhqubit_twins._acquisition import Acquisition, Timebase
from pdhqubit_twins._clock import Clock, wait
from pdhqubit_twins._faults import GENERATORS, Faults
from pdhqubit_twins._oscillators import stream
from pdhqubit_twins._rack import Rack
from pdhqubit_twins._signals import Capture, CaptureSetup, GeneratorState, Playback
from pdhqubit_twins._synthesis import Scene, Synthesis
from pdhqubit_twins._triggers import runs_free
from pdhqubit_twins._truth import QubitTruth, Truth

_ARMING = 0.5e-3  # s on the fridge's clock
_START_TICKS = (2400, 12000)  # of the AWG's clock, from the command to its first sample
_SKEW = Fraction(137, 10**12)  # s between the AWG's clock edges and the digitizer's
_SILENCE = Playback(2.4e9, (None, None), True)


class FridgePhysics:
    """Implements `Physics`. `truth` gives the fridge's parameters as they now stand."""

    def __init__(
        self,
        rack: Rack,
        square_law: bool,
        truth: Callable[[], tuple[Truth, tuple[QubitTruth, ...]]],
    ) -> None:
        self._rack, self._square_law, self._truth = rack, square_law, truth
        self.clock = Clock()
        self.faults = Faults()
        self.reseed(0)

    def reseed(self, seed: int) -> None:
        self.clock.restart()
        self.faults.armed = self.faults.struck = 0
        self._synthesis = Synthesis(seed, self._square_law, self._rack.generators)
        self._starts = stream(seed, "start")
        self._timebase = Timebase()
        self._scenes = 0
        self._scene: Scene | None = None
        self._acquisition: Acquisition | None = None
        # In real time: a moment on the fridge's clock, and the wall's reading then.
        self._paced = (self.clock.elapsed, time.perf_counter())

    def play(self, playback: Playback) -> None:
        self.stop()
        rate = Fraction(playback.sample_rate)
        tick = math.ceil(self.clock.elapsed * rate) + int(self._starts.integers(*_START_TICKS))
        self._scene = self._stage(playback, tick / rate + _SKEW)
        if self._acquisition:
            self._acquisition.listen(self._scene, self.clock.elapsed)
            self._acquisition.begin(self._synthesis)

    def playing(self) -> bool:
        self._catch_up()
        return self._scene is not None and self.clock.elapsed < self._scene.end

    def stop(self) -> None:
        self._catch_up()
        if self._acquisition:
            self._acquisition.cut(self.clock.elapsed)
        self._scene = None

    def arm(self, setup: CaptureSetup) -> None:
        self._catch_up()
        self.clock.advance(_ARMING)
        now = self.clock.elapsed
        error = 0.0 if setup.external_reference else self._truth()[0].digitizer_clock_error
        self._timebase = self._timebase.with_error(error, now)
        self._acquisition = Acquisition(setup, self._timebase, self.faults)
        self.faults.armed += 1
        if self._scene and now < self._scene.end:
            self._acquisition.listen(self._scene, now)
        elif runs_free(setup):
            self._acquisition.listen(self._stage(_SILENCE, now), now)

    def collect(self, timeout: float) -> Capture | None:
        called = time.perf_counter()
        self._catch_up()
        acquisition, now = self._acquisition, self.clock.elapsed
        end = acquisition.end() if acquisition else None
        if acquisition is None or end is None or end - now > timeout:
            if math.isfinite(timeout) or self.clock.real_time:
                self._pass(timeout, called)
            return None
        if acquisition.took_last_trigger and self._scene:
            # A virtual AWG cannot finish its last pause on its own.
            end = max(end, min(self._scene.end, now + Fraction(min(timeout, 1e9))))
        capture = acquisition.capture(self._synthesis)
        if self.clock.real_time:
            wait(called + float(end - now) - time.perf_counter())
        self.clock.advance_to(end)
        return capture

    def acquired(self) -> int:
        self._catch_up()
        return self._acquisition.acquired(self.clock.elapsed) if self._acquisition else 0

    def disarm(self) -> None:
        self._acquisition = None

    def fault(self, kind: str, instrument: str) -> bool:
        return self.faults.strikes(kind, instrument)

    def sleep(self, seconds: float) -> None:
        self._catch_up()
        self._pass(seconds, time.perf_counter())

    def _pass(self, seconds: float, since: float) -> None:
        if self.clock.real_time:
            wait(since + seconds - time.perf_counter())
        self.clock.advance(seconds)

    def _catch_up(self) -> None:
        """In real time a playback or an acquisition goes on while the software is elsewhere."""
        ends = [self._scene and self._scene.end, self._acquisition and self._acquisition.end()]
        if self.clock.real_time and any(ends):
            moment, wall = self._paced
            reached = moment + Fraction(time.perf_counter() - wall)
            self.clock.advance_to(min(reached, max(end for end in ends if end)))

    def _stage(self, playback: Playback, start: Fraction) -> Scene:
        self._paced = (self.clock.elapsed, time.perf_counter())
        self._scenes += 1
        generators = {role: self._generator(role) for role in GENERATORS}
        return Scene(
            self._scenes, start, playback, generators, *self._truth(), self.faults.unplugged
        )

    def _generator(self, role: str) -> GeneratorState:
        """A copy, whose `external_reference` says whether it can lock to the rack's 10 MHz."""
        state = self._rack.generators.get(role, GeneratorState())
        locked = state.external_reference and state.reference_frequency == 10e6
        return replace(state, external_reference=locked)
