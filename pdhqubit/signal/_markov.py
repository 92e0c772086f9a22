"""The forward and backward passes over a hidden Markov chain of three states."""

import math

import numpy as np
from numba import types
from numpy.typing import NDArray

from pdhqubit.signal._jit import Kernel


def chain_likelihood(
    steps: NDArray, symbols: NDArray, block: int
) -> tuple[float, NDArray[np.float64], NDArray[np.float64]]:
    """How likely a chain of symbols is.

    Args:
        steps: (kinds of symbol, 3, 3): from each state, the chance of a symbol and a next state.
        symbols: What was seen at each step, as places in `steps`.
        block: How many steps make one row of the gradient.

    Returns:
        The log likelihood; its gradient in `steps`, as (blocks, *steps.shape); and (steps, 3),
        the chance of each state before a step, given the symbols before it.
    """
    gradient = np.zeros((math.ceil(len(symbols) / block), *steps.shape))
    before, total = np.empty((len(symbols), 3)), np.zeros(1)
    arrays = np.ascontiguousarray(steps, float), np.ascontiguousarray(symbols, np.uint8)
    _PASSES.compiled(*arrays, block, total, gradient, before)
    return float(total[0]), gradient, before


def _passes(
    steps: NDArray, symbols: NDArray, block: int, total: NDArray, gradient: NDArray, before: NDArray
) -> None:
    a = b = c = 1 / 3
    product = 1.0
    for t in range(len(symbols)):
        before[t, 0], before[t, 1], before[t, 2] = a, b, c
        s = symbols[t]
        a, b, c = (
            a * steps[s, 0, 0] + b * steps[s, 1, 0] + c * steps[s, 2, 0],
            a * steps[s, 0, 1] + b * steps[s, 1, 1] + c * steps[s, 2, 1],
            a * steps[s, 0, 2] + b * steps[s, 1, 2] + c * steps[s, 2, 2],
        )
        chance = a + b + c
        a, b, c = a / chance, b / chance, c / chance
        product *= chance
        if product < 1e-150:  # a logarithm at every step would take most of the time
            total[0] += math.log(product)
            product = 1.0
    total[0] += math.log(product)

    a = b = c = 1.0
    for t in range(len(symbols) - 1, -1, -1):
        s, row = symbols[t], t // block
        x = steps[s, 0, 0] * a + steps[s, 0, 1] * b + steps[s, 0, 2] * c
        y = steps[s, 1, 0] * a + steps[s, 1, 1] * b + steps[s, 1, 2] * c
        z = steps[s, 2, 0] * a + steps[s, 2, 1] * b + steps[s, 2, 2] * c
        scale = 1 / (before[t, 0] * x + before[t, 1] * y + before[t, 2] * z)
        for state in range(3):
            share = before[t, state] * scale
            gradient[row, s, state, 0] += share * a
            gradient[row, s, state, 1] += share * b
            gradient[row, s, state, 2] += share * c
        a, b, c = x * scale, y * scale, z * scale


_PASSES = Kernel(
    _passes,
    "markov",
    types.float64[:, :, ::1],
    types.uint8[::1],
    types.int64,
    types.float64[::1],
    types.float64[:, :, :, ::1],
    types.float64[:, ::1],
)
