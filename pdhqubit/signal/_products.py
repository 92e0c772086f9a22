"""The kernels of the PDH signal and the scissors phase, on flat arrays."""

import math
from collections.abc import Callable

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

from pdhqubit.signal._jit import Kernel, claim, input_array, share

_TASK = 1 << 15  # shots that a thread claims at a time


def _pdh(lower: NDArray, carrier: NDArray, upper: NDArray, out: NDArray, claimed: NDArray) -> None:
    while True:
        start = claim(claimed, _TASK)
        if start >= len(out):
            return
        for k in range(start, min(start + _TASK, len(out))):
            out[k] = carrier[k] * upper[k].conjugate() + lower[k] * carrier[k].conjugate()


def _scissors(
    lower: NDArray, carrier: NDArray, upper: NDArray, out: NDArray, claimed: NDArray
) -> None:
    while True:
        start = claim(claimed, _TASK)
        if start >= len(out):
            return
        for k in range(start, min(start + _TASK, len(out))):
            middle = _direction(carrier[k])
            product = middle * middle * (_direction(lower[k]) * _direction(upper[k])).conjugate()
            phase = math.atan2(product.imag, product.real)
            phase += math.tau if phase < 0 else 0.0  # which also turns -0.0 into 0.0
            out[k] = 0.0 if phase == math.tau else phase  # a tiny negative angle rounds to 2 pi


@numba.njit(inline="always")
def _direction(tone: complex) -> complex:
    """The tone at a size near 1, so that a fourth power neither overflows nor underflows."""
    size = max(abs(tone.real), abs(tone.imag))
    return 1 + 0j if tone == 0 else complex(tone.real / size, tone.imag / size)


_TONES = [input_array(types.complex128, 1)] * 3
PDH = Kernel(_pdh, "pdh", *_TONES, types.complex128[::1], types.int64[::1])
SCISSORS = Kernel(_scissors, "scissors", *_TONES, types.float64[::1], types.int64[::1])


def _threaded(kernel: Kernel) -> Callable[..., None]:
    def run(*arrays: NDArray) -> None:
        share(kernel.compiled, *arrays, np.zeros(1, np.int64), threads=len(arrays[0]) // _TASK)

    return run


pdh_signals, scissors_phases = _threaded(PDH), _threaded(SCISSORS)
