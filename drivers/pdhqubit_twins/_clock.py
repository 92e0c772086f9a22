"""The fridge's time: virtual, or paced by the wall."""

import math
import time
from fractions import Fraction

TICKS = 10**12  # a second

# `now` moves in steps that a float holds exactly, so that a wait worked out from two readings
# is the same whenever the process started.
_STEPS = 2**20
SLICE = 0.05  # s; Windows delivers Ctrl-C only between sleeps


def wait(seconds: float) -> None:
    """Really wait."""
    deadline = time.perf_counter() + seconds
    while (left := deadline - time.perf_counter()) > 0:
        time.sleep(min(left, SLICE))


def _on_step(seconds: float) -> float:
    return math.ceil(seconds * _STEPS) / _STEPS


class Clock:
    """The physics' time counts only what was commanded, never how long the software took."""

    def __init__(self) -> None:
        self.real_time = False
        self._ticks = 0
        self._anchor(time.time())

    def _anchor(self, now: float) -> None:
        self._epoch, self._ticks_then, self._wall = _on_step(now), self._ticks, time.perf_counter()

    @property
    def elapsed(self) -> Fraction:
        """Seconds since seeding, exactly."""
        return Fraction(self._ticks, TICKS)

    def now(self) -> float:
        if self.real_time:
            return self._epoch + time.perf_counter() - self._wall
        return self._epoch + _on_step((self._ticks - self._ticks_then) / TICKS)

    def pace(self, real_time: bool) -> None:
        self._anchor(self.now())
        self.real_time = real_time

    def restart(self) -> None:
        now, self._ticks = self.now(), 0
        self._anchor(now)

    def advance(self, seconds: float) -> None:
        self._ticks += round(seconds * TICKS)

    def advance_to(self, moment: Fraction) -> None:
        self._ticks = max(self._ticks, math.ceil(moment * TICKS))
