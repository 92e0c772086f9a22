"""The noiseless field in each record: the pulses' responses, cut to each qubit's history."""

import cmath
import math

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._cache import Cache
from pdhqubit_twins._kernel import inner, kernel
from pdhqubit_twins._lines import Lines, passband
from pdhqubit_twins._resonator import Feed
from pdhqubit_twins._sorting import count_below, distinct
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
        self._lowest = count_below(np.maximum.accumulate(self._closes), first)
        self._counts = (count_below(self._opens, first + samples) - self._lowest).clip(0)
        self._qubits = (
            np.concatenate([np.append(h.step * step, 1e30) for h in histories]),
            np.concatenate([np.append(h.level, 0) for h in histories]),
            np.concatenate([np.append(h.ring, 0) for h in histories]),
            np.concatenate([h.poles for h in lines.hangers]) / lines.sample_rate,
            _planar(cache.get(Lines.ring_downs, lines, samples)),
            (feed.idle * lines.paths(np.zeros(1))[:, 0]).astype(np.complex64),
        )
        bases = np.cumsum([0] + [len(h.step) + 1 for h in histories])
        self._epochs = np.column_stack(
            [
                base + count_below(h.step * step, first, or_equal=True).clip(1) - 1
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
        kinds, kind = distinct(self._feed.index[play] * _FINE + fine)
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
            _planar(np.concatenate([*(t.ravel() for t in templates), np.zeros(1, np.complex64)])),
            origin,
            widths[kind],
            self._opens[play],
            self._closes[play],
        )
        return stop

    def fill(self, out: NDArray[np.float32], start: int) -> None:
        """`out` is (records, real and imaginary, samples)."""
        rows = slice(start, start + len(out))
        bounds = self._bounds[start - self._start :]
        _fill(out, self._first[rows], self._epochs[rows], bounds, self._plays, self._qubits)


@inner
def _sample_at(moment: float, first: float, samples: int) -> int:
    return math.ceil(min(max(moment - first, 0.0), samples))


@kernel
def _fill(out, first, epochs, bounds, plays, qubits):  # type: ignore[no-untyped-def]
    templates, origin, width, opens, closes = plays
    starts, levels, rings, poles, ring_downs, idle = qubits
    samples, at = out.shape[2], np.uint64  # unsigned indices let the loops vectorise
    for record in range(len(out)):
        for n in range(samples):
            out[record, 0, n], out[record, 1, n] = idle[0].real, idle[0].imag
        # The way past the resonators comes first, as qubit -1.
        for qubit in range(-1, epochs.shape[1]):
            epoch, begin = epochs[record, max(qubit, 0)], 0
            while begin < samples:
                path, end = 0, samples
                if qubit >= 0:
                    end = _sample_at(starts[epoch + 1], first[record], samples)
                    mode = qubit * LEVELS + levels[epoch]
                    path, age = 1 + mode, max(first[record] + begin - starts[epoch], 0.0)
                    ring = rings[epoch] * cmath.exp(poles[mode] * age)
                    if abs(ring.real) + abs(ring.imag) < 1e-9:
                        ring = 0j  # denormal numbers are slow
                    a, b, steady = np.float32(ring.real), np.float32(ring.imag), idle[path]
                    for n in range(end - begin):
                        x, y = ring_downs[0, mode, n], ring_downs[1, mode, n]
                        out[record, 0, at(begin + n)] += a * x - b * y + steady.real
                        out[record, 1, at(begin + n)] += a * y + b * x + steady.imag
                for play in range(bounds[record], bounds[record + 1]):
                    low = max(begin, _sample_at(opens[play], first[record], samples))
                    high = min(end, _sample_at(closes[play], first[record], samples))
                    source = origin[play] + path * width[play] + low
                    for part in range(2):
                        for n in range(high - low):
                            out[record, part, at(low + n)] += templates[part, at(source + n)]
                epoch, begin = epoch + 1, end


def _planar(values: NDArray[np.complex64]) -> NDArray[np.float32]:
    return np.stack([values.real, values.imag])
