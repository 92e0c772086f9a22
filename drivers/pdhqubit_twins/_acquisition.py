"""The digitizer between arming and its last record."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._cache import Cache
from pdhqubit_twins._detection import PEAK_VOLTS
from pdhqubit_twins._faults import GENERATORS, Faults
from pdhqubit_twins._signals import Capture, CaptureSetup
from pdhqubit_twins._synthesis import Scene, Synthesis
from pdhqubit_twins._triggers import accepted, dead_time, marker_edges, record_end, runs_free
from pdhqubit_twins._truth import amplitude_ratio
from pdhqubit_twins._upconversion import emit

_BURST = 64  # samples

_Part = tuple[Scene, NDArray[np.float64]]  # and its triggers, in seconds after its start


@dataclass(frozen=True)
class Timebase:
    """The digitizer's own clock, which runs on through changes of its reference."""

    since: Fraction = Fraction(0)  # on the fridge's clock
    ahead: float = 0.0  # s, then
    error: float = 0.0  # of its rate

    def reading(self, moment: Fraction) -> Fraction:
        return moment + Fraction(self.ahead + self.error * float(moment - self.since))

    def with_error(self, error: float, moment: Fraction) -> "Timebase":
        return Timebase(moment, float(self.reading(moment) - moment), error)


class Acquisition:
    """Knows from the start of a playback which triggers it will take."""

    def __init__(self, setup: CaptureSetup, timebase: Timebase, faults: Faults) -> None:
        self.setup, self._timebase, self._number = setup, timebase, faults.armed
        self._loses_trigger = faults.strikes("lost_trigger", "digitizer")
        self._clips = faults.strikes("overrange", "digitizer")
        self._free = [role for role in GENERATORS if faults.strikes("lost_reference", role)]
        self._parts: list[_Part] = []
        self._capture: Callable[[], Capture] | None = None
        self.took_last_trigger = False

    @property
    def _missing(self) -> int:
        return self.setup.records - sum(len(triggers) for _, triggers in self._parts)

    def listen(self, scene: Scene, now: Fraction) -> None:
        """Take the scene's triggers from `now` on."""
        missing, dead, ready = self._missing, dead_time(self.setup), float(now - scene.start)
        if not missing:
            return
        if runs_free(self.setup):
            times = ready + dead * np.arange(1, missing + 1)
        elif scene.unplugged == "trigger":
            return
        else:
            times = marker_edges(scene.playback.cores[1], self.setup) / scene.awg_rate
            times = times[times >= ready]
            lost = self.setup.records // 2 - (self.setup.records - missing)
            if self._loses_trigger and 0 <= lost < len(times):
                times, self._loses_trigger = np.delete(times, lost), False
        triggers = accepted(times, dead, missing)
        if len(triggers):
            self._parts.append((scene, triggers))
            self.took_last_trigger = not runs_free(self.setup) and times[-1] < triggers[-1] + dead

    def cut(self, now: Fraction) -> None:
        """The playback has stopped, so its later triggers never come."""
        if self._parts and not runs_free(self.setup):
            scene, triggers = self._parts.pop()
            kept = triggers[triggers <= float(now - scene.start)]
            if len(kept):
                self._parts.append((scene, kept))
            if len(kept) < len(triggers):
                self._capture = None
            self.took_last_trigger = False

    def acquired(self, now: Fraction) -> int:
        latest = now - Fraction(record_end(self.setup))
        return sum(int((t <= float(latest - s.start) + 1e-12).sum()) for s, t in self._parts)

    def end(self) -> Fraction | None:
        """When the last record will be in; None if the triggers so far are too few."""
        if self._missing:
            return None
        scene, triggers = self._parts[-1]
        return scene.start + Fraction(triggers[-1] + record_end(self.setup))

    def begin(self, synthesis: Synthesis) -> None:
        """Once all triggers are known, make the records while the caller does other work."""
        if self._capture is None and not self._missing:
            work = partial(self._synthesise, synthesis, [*self._parts])
            self._capture = synthesis.background.begin(work)

    def capture(self, synthesis: Synthesis) -> Capture:
        self.begin(synthesis)
        assert self._capture is not None
        return self._capture()

    def _synthesise(self, synthesis: Synthesis, parts: list[_Part]) -> Capture:
        setup, error = self.setup, self._timebase.error
        rate = round(setup.sample_rate)
        codes = [synthesis.pool.empty(setup.records, setup.record_size) for _ in range(2)]
        first_sample, ticks = np.empty(setup.records), np.empty(setup.records, np.int64)
        done, clipped = 0, {0, 1} if self._clips else set()
        for scene, triggers in parts:
            rows = slice(done, done := done + len(triggers))
            origin = self._timebase.reading(scene.start) * rate
            lead = float(origin % 1)
            position = lead + triggers * (rate * (1 + error))
            sample = np.floor(position + setup.trigger_delay * rate)
            first_sample[rows] = (sample - position) / rate
            ticks[rows] = math.floor(origin) + sample.astype(np.int64)
            times = (sample - lead) / (rate * (1 + error))
            part = [channel[rows] for channel in codes]
            clipped |= synthesis.record(
                self._unlocked(scene), setup, times, error, self._number, part
            )
            if setup.watches_between_records:
                peak = _peak_volts(scene)
                clipped |= {k for k in (0, 1) if peak > setup.ranges[k] / 2}
        if self._clips:
            for channel in codes:
                channel[setup.records // 2, setup.record_size // 2 :][:_BURST] = 32767
        one, two = (c if enabled else None for c, enabled in zip(codes, setup.enabled, strict=True))
        seconds, rest = np.divmod(ticks, rate)
        overrange = (0 in clipped and setup.enabled[0], 1 in clipped and setup.enabled[1])
        return Capture((one, two), first_sample, seconds.astype(float), rest / rate, overrange)

    def _unlocked(self, scene: Scene) -> Scene:
        generators = scene.generators | {
            role: replace(scene.generators[role], external_reference=False) for role in self._free
        }
        return replace(scene, generators=generators)


def _peak_volts(scene: Scene) -> float:
    """What the strongest readout pulse gives behind the mixer, if no resonator dims it."""
    truth, state, core = scene.truth, scene.generators["readout"], scene.playback.cores[1]
    sent = emit("readout", state, core, truth, scene.unplugged, Cache())
    peak = max((np.abs(pulse.samples).max() for pulse in sent.pulses), default=0.0)
    gain = truth.output_gain + truth.jpa_gain * truth.jpa_enabled
    gain -= truth.readout_loss
    return float(PEAK_VOLTS * peak * sent.full_scale * amplitude_ratio(gain))
