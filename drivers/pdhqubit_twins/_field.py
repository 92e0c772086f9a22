"""The noiseless field in each record: the pulses' responses, cut to each qubit's history."""

import cmath
import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

from pdhqubit_twins._cache import Cache
from pdhqubit_twins._lines import Lines, passband
from pdhqubit_twins._resonator import Feed
from pdhqubit_twins._transmon import History
from pdhqubit_twins._truth import LEVELS
from pdhqubit_twins._upconversion import spread

_FINE = 720  # offsets in a sample: exact for clocks locked at the usual rates, else within 3 ps
_TEMPLATE_BYTES = 2**26


class Field:
    """The records of one playback, in the readout generator's frame and of its full scale.

    `first` is each record's first sample, and `step` the qubits' step, in samples on the chip's
    time. Records are prepared a stretch at a time, and can then be filled from any thread.
    """

    def __init__(
        self,
        feed: Feed,
        lines: Lines,
        histories: list[History],
        first: NDArray[np.float64],
        samples: int,
        step: float,
        cache: Cache,
    ) -> None:
        self._feed, self._first, self._step = feed, first, step
        self._bands = [cache.get(passband, lines, len(w.series), w.awg_rate) for w in feed.windows]
        self._opens, self._closes = feed.start * step, feed.end * step
        self._lowest = np.searchsorted(np.maximum.accumulate(self._closes), first)
        self._counts = (np.searchsorted(self._opens, first + samples) - self._lowest).clip(0)
        self._qubits = (
            np.concatenate([np.append(h.step * step, 1e30) for h in histories]),
            np.concatenate([np.append(h.level, 0) for h in histories]),
            np.concatenate([np.append(h.ring, 0) for h in histories]),
            np.concatenate([h.poles for h in lines.hangers]) / lines.sample_rate,
            cache.get(Lines.ring_downs, lines, samples),
            (feed.idle * lines.paths(np.zeros(1))[:, 0]).astype(np.complex64),
        )
        bases = np.cumsum([0] + [len(h.step) + 1 for h in histories])
        self._epochs = np.column_stack(
            [
                base + np.searchsorted(h.step * step, first, "right").clip(1) - 1
                for base, h in zip(bases, histories, strict=False)
            ]
        )

    def prepare(self, start: int, stop: int) -> int:
        """Get ready for records from `start`, as far towards `stop` as memory allows."""
        record, place = spread(self._counts[start:stop])
        play = self._lowest[start + record] + place
        position = self._first[start + record] - self._opens[play]
        anchor = position[0] % (1 / _FINE) if len(position) else 0.0
        whole, fine = np.divmod(np.rint((position - anchor) * _FINE).astype(np.int64), _FINE)
        kinds, kind = np.unique(self._feed.index[play] * _FINE + fine, return_inverse=True)
        windows, fine = np.divmod(kinds, _FINE)
        widths = np.array([len(band.terms) + 3 for band in self._bands], np.int64)[windows]
        sizes = widths * len(self._qubits[-1])
        if 8 * sizes.sum() > _TEMPLATE_BYTES and stop - start > 1:
            return self.prepare(start, (start + stop) // 2)
        templates = [
            self._bands[w].sample(self._feed.windows[w], anchor + fine[windows == w] / _FINE)
            for w in np.unique(windows)
        ]
        origin = (np.cumsum(sizes) - sizes)[kind] + whole + 1
        self._start = start
        self._bounds = np.append(0, np.cumsum(self._counts[start:stop]))
        self._plays = (
            np.concatenate([*(t.ravel() for t in templates), np.zeros(1, np.complex64)]),
            origin,
            widths[kind],
            self._opens[play],
            self._closes[play],
        )
        return stop

    def fill(self, out: NDArray[np.complex64], start: int) -> None:
        rows = slice(start, start + len(out))
        bounds = self._bounds[start - self._start :]
        _fill(out, self._first[rows], self._epochs[rows], bounds, self._plays, self._qubits)


@njit(cache=True, nogil=True, fastmath=True)
def _add(out: NDArray, source: NDArray, gain: np.complex64, level: np.complex64) -> None:
    for n in range(len(out)):
        out[n] += gain * source[n] + level


@njit(cache=True, nogil=True)
def _fill(out, first, epochs, bounds, plays, qubits):  # type: ignore[no-untyped-def]
    templates, origin, width, opens, closes = plays
    starts, levels, rings, poles, ring_downs, idle = qubits
    samples = out.shape[1]
    zero, one = np.complex64(0), np.complex64(1)
    for record in range(len(out)):
        row, at = out[record], first[record]

        def sample_at(moment):  # type: ignore[no-untyped-def]
            return math.ceil(min(max(moment - at, 0.0), samples))  # noqa: B023

        def add_pulses(path, begin, end):  # type: ignore[no-untyped-def]
            for play in range(bounds[record], bounds[record + 1]):  # noqa: B023
                a, b = max(begin, sample_at(opens[play])), min(end, sample_at(closes[play]))
                if a < b:
                    source = templates[origin[play] + path * width[play] + a :]
                    _add(row[a:b], source, one, zero)  # noqa: B023

        for n in range(samples):
            row[n] = idle[0]
        add_pulses(0, 0, samples)
        for qubit in range(epochs.shape[1]):
            epoch, begin = epochs[record, qubit], 0
            while begin < samples:
                end = sample_at(starts[epoch + 1])
                if begin < end:
                    mode = qubit * LEVELS + levels[epoch]
                    ring = rings[epoch] * cmath.exp(poles[mode] * (at + begin - starts[epoch]))
                    gain = np.complex64(ring) if abs(ring) > 1e-9 else zero
                    _add(row[begin:end], ring_downs[mode], gain, idle[1 + mode])
                    add_pulses(1 + mode, begin, end)
                epoch, begin = epoch + 1, end
