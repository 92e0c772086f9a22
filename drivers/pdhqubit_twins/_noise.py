"""Gaussian noise with one stream a record, so that threads cannot change it.

Box and Muller's transform on SplitMix64, with series for the logarithm and the sine so that the
loop vectorises: noise is most of a record's cost. The radius takes 40 bits and reaches 7.5 sigma.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import NDArray

from pdhqubit_twins._kernel import kernel

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_ROOT_HALF = 0x3F3504F3  # the bits of float32(√½)


def _series(function: Callable) -> tuple[np.float32, ...]:
    """An even function up to a quarter turn, to single precision."""
    fit = Chebyshev.interpolate(lambda square: function(np.sqrt(square)), 4, [0, np.pi**2 / 4])
    return tuple(np.float32(term) for term in fit.convert(kind=Polynomial).coef[::-1])


# In powers of x², highest first.
_SIN, _COS = _series(lambda x: np.sin(x) / x), _series(np.cos)
_ATANH = tuple(np.float32(1 / (2 * k + 1)) for k in range(3, -1, -1))

f32 = np.float32


@kernel
def fill_normal(out: NDArray[np.float32], key: int, first_record: int) -> None:
    """Standard normal numbers; `out` is (records, an even number)."""
    pairs = out.shape[1] // 2
    for record in range(len(out)):
        one, two = out[record, :pairs], out[record, pairs:]
        # Records take stretches of one long stream, 2**32 words apart.
        state = np.uint64(key) + (np.uint64(first_record + record) << np.uint64(32)) * _GOLDEN
        # The words wait in the output, so that the other loops are all 32 bits wide.
        highs, lows = one.view(np.int32), two.view(np.int32)
        for n in range(pairs):
            state += _GOLDEN
            z = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            z ^= z >> np.uint64(31)
            highs[n], lows[n] = z >> np.uint64(33), z
        for n in range(pairs):
            high, low = f32(one[n]).view(np.int32), f32(two[n]).view(np.int32)
            uniform = (f32(high) + (f32(np.int32(low & 511)) + f32(0.5)) * f32(2**-9)) * f32(2**-31)
            bits = np.int32(f32(uniform).view(np.int32) - _ROOT_HALF)
            mantissa = np.int32((bits & 0x7FFFFF) + _ROOT_HALF).view(np.float32)
            s = (mantissa - f32(1)) / (mantissa + f32(1))
            atanh = f32(0)
            for term in _ATANH:
                atanh = atanh * (s * s) + term
            one[n] = f32(np.int32(bits >> 23)) * f32(2 * math.log(2)) + f32(4) * s * atanh
        # A loop of its own, since one long chain of operations would leave the processor waiting.
        for n in range(pairs):
            half_angle = f32(f32(two[n]).view(np.int32)) * f32(math.pi / 2**32)
            sin = cos = f32(0)
            for term in _SIN:
                sin = sin * (half_angle * half_angle) + term
            for term in _COS:
                cos = cos * (half_angle * half_angle) + term
            sin *= half_angle
            radius = np.sqrt(abs(one[n]))
            twice = f32(2) * radius * sin
            one[n], two[n] = radius - twice * sin, twice * cos
