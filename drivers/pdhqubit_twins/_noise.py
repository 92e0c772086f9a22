"""Gaussian noise with one stream a record, so that threads cannot change it.

Marsaglia and Tsang's ziggurat on SplitMix64, two numbers from each word. NumPy's generators take
about three times as long, and noise is most of a record's cost.
"""

import math

import numpy as np
from numba import njit
from numpy.typing import NDArray

_LAYERS = 1024
_TAIL = 4.038849846109504  # where the tail must start for that many layers of equal area
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_SPAN = 2.0**22


def _layer_widths() -> NDArray[np.float64]:
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    widths = [area / height, _TAIL]
    while len(widths) < _LAYERS:
        height += area / widths[-1]
        widths.append(math.sqrt(-2 * math.log(height)))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_SCALES = (_WIDTHS / _SPAN).astype(np.float32)
_INNER = _WIDTHS[1:].astype(np.float32)


def fill_normal(out: NDArray[np.float32], key: int, first_record: int) -> None:
    """Standard normal numbers; `out` is (records, an even number)."""
    _fill(out, np.uint64(key), first_record, _SCALES, _INNER, _WIDTHS)


@njit(cache=True, nogil=True)
def _mix(z: np.uint64) -> np.uint64:
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


@njit(cache=True, nogil=True)
def _rare(x: float, layer: int, state: np.uint64, widths: NDArray) -> float:
    """Settle a draw that fell outside its layer's inner rectangle."""
    while abs(x) >= widths[layer + 1]:
        state = _mix(state + _GOLDEN)
        u = (np.int64(state >> np.uint64(12)) + 0.5) / 2.0**52
        state = _mix(state + _GOLDEN)
        v = (np.int64(state >> np.uint64(12)) + 0.5) / 2.0**52
        if layer == 0:
            beyond = -math.log(u) / _TAIL
            if -2 * math.log(v) > beyond**2:
                return math.copysign(_TAIL + beyond, x)
        else:
            low, high = math.exp(-(widths[layer] ** 2) / 2), math.exp(-(widths[layer + 1] ** 2) / 2)
            if low + u * (high - low) < math.exp(-x * x / 2):
                return x
            layer = np.int64(state & np.uint64(_LAYERS - 1))  # type: ignore[assignment]
            x = (2 * v - 1) * widths[layer]
    return x


@njit(cache=True, nogil=True)
def _fill(out, key, first_record, scales, inner, widths):  # type: ignore[no-untyped-def]
    for record in range(len(out)):
        row = out[record]
        # Records take stretches of one long stream, 2**32 words apart.
        state = key + (np.uint64(first_record + record) << np.uint64(32)) * _GOLDEN
        for pair in range(len(row) // 2):
            state += _GOLDEN
            word = _mix(state)
            for half in range(2):
                bits = word >> np.uint64(32 * half)
                layer = bits & np.uint64(_LAYERS - 1)
                x = np.float32((np.int32(bits) >> 9) | 1) * scales[layer]
                if abs(x) >= inner[layer]:
                    x = np.float32(_rare(x, np.int64(layer), word + np.uint64(half), widths))
                row[np.uint64(2 * pair + half)] = x
