"""When the digitizer is triggered."""

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._signals import CaptureSetup, CorePlayback
from pdhqubit_twins._upconversion import unroll

_MARKER = 1.5  # V into 50 ohm
_HYSTERESIS = 0.05  # V
_REARM = 0.4e-6  # s
_NOISE_REACH = 0.1  # share of a channel's range within which its own noise triggers it


def runs_free(setup: CaptureSetup) -> bool:
    """Whether the card triggers as soon as it is ready, whatever the AWG does."""
    if setup.trigger_source in ("Internal1", "Internal2"):
        channel = int(setup.trigger_source[-1]) - 1
        return abs(setup.trigger_level) < _NOISE_REACH * setup.ranges[channel]
    return setup.trigger_source in ("Immediate", "SelfTrigger")


def record_end(setup: CaptureSetup) -> float:
    """Seconds from a trigger to the end of its record."""
    return max(setup.trigger_delay + setup.record_size / setup.sample_rate, 0)


def dead_time(setup: CaptureSetup) -> float:
    """The least time between two accepted triggers."""
    return record_end(setup) + max(-setup.trigger_delay, 0) + _REARM


def marker_edges(core: CorePlayback | None, setup: CaptureSetup) -> NDArray[np.int64]:
    """The samples at which the core's second marker connector crosses the trigger level."""
    crosses = _HYSTERESIS <= setup.trigger_level <= _MARKER - _HYSTERESIS
    if core is None or not len(core.start) or setup.trigger_source != "External1" or not crosses:
        return np.zeros(0, np.int64)
    highs = [
        np.flatnonzero(np.diff(wave.markers[1], prepend=False, append=False)).reshape(-1, 2)
        for wave in core.waves
    ]
    play, index = unroll([len(high) for high in highs], core.wave_index)
    rises, falls = (np.concatenate(highs)[index] + core.start[play, None]).T
    # A marker that stays high from one wave into the next has no edge there.
    joined = np.flatnonzero(rises[1:] == falls[:-1])
    return np.delete(rises, joined + 1) if setup.rising_edge else np.delete(falls, joined)


def accepted(times: NDArray[np.float64], dead: float, limit: int) -> NDArray[np.float64]:
    """The first `limit` triggers that find the card ready."""
    if np.all(np.diff(times[:limit]) >= dead):
        return times[:limit]
    following = np.searchsorted(times, times + dead).tolist()
    kept = [0]
    while len(kept) < limit and following[kept[-1]] < len(times):
        kept.append(following[kept[-1]])
    return times[kept]
