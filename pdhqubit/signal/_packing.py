"""Turn a projection matrix into the kernel's table, in int16 where that is accurate enough."""

import platform

import numpy as np
from numba import types
from numpy.typing import NDArray

from pdhqubit.signal._jit import Kernel
from pdhqubit.signal._project import COLUMNS, RUN, VECTOR_BYTES

# x86 has one instruction that multiplies int16 and adds neighbours. Without it floats are used.
INTEGERS_ARE_FASTER = platform.machine().lower() in {"x86_64", "amd64"}

# An int16 table is used only if its rounding keeps both of these.
MAX_ERROR = 1e-4  # of full scale, in either quadrature, for the worst record there is
MAX_LEAKAGE = 1e-5  # of any listed tone or DC into a result


def pack(matrix: NDArray, model: NDArray, paired: bool, sample: type) -> tuple[NDArray, NDArray]:
    """The table for records of type `sample`, and the factor for each column of the result.

    `matrix` and `model` are those of `_tones.projection`.
    """
    # (channel, column, sample); a tone's real and imaginary parts are neighbouring columns.
    channels = [matrix, 1j * matrix] if paired else [matrix]
    columns = np.array([[part for row in c for part in (row.real, row.imag)] for c in channels])
    if sample is np.int16 and INTEGERS_ARE_FASTER:
        rounded = _as_integers(columns, model)
        if rounded is not None:
            return _table(rounded[0], np.int16), rounded[1]
    scales = np.abs(columns).max(axis=(0, 2)).clip(min=np.finfo(float).tiny)
    real = np.float64 if sample is np.float64 else np.float32
    return _table(columns / scales[:, None], real), scales


def _vectors(columns: NDArray, lanes: int) -> NDArray:
    """Cut the last axis into vectors.

    The last vector ends on the last sample, so that nothing past a record is read. Where it
    overlaps the one before, it holds zeros.
    """
    samples = columns.shape[-1]
    if samples % lanes:
        gap = samples - samples % lanes if samples > lanes else samples
        columns = np.insert(columns, [gap] * (-samples % lanes), 0, axis=-1)
    return columns.reshape(*columns.shape[:-1], -1, lanes)


def _table(columns: NDArray, dtype: type) -> NDArray:
    """Reorder to (channel, group of columns, vector, column, lane), starting on a cache line."""
    columns = np.pad(columns.astype(dtype), ((0, 0), (0, -columns.shape[1] % COLUMNS), (0, 0)))
    vectors = _vectors(columns, VECTOR_BYTES // columns.itemsize)
    ordered = vectors.reshape(len(columns), -1, COLUMNS, *vectors.shape[2:]).swapaxes(2, 3)
    memory = np.empty(ordered.nbytes + 64, np.uint8)
    start = -memory.ctypes.data % 64
    table: NDArray = memory[start : start + ordered.nbytes].view(dtype).reshape(ordered.shape)
    table[...] = ordered
    return table


def _as_integers(columns: NDArray, model: NDArray) -> tuple[NDArray, NDArray] | None:
    """Whole-number columns and the size of their steps, or None if they would be too coarse."""
    steps = _finest_steps(columns)
    exact = np.hstack(list(columns / steps[:, None]))  # the channels end to end
    # What each term of the model puts on the samples, at a phase of 0 and of 90 degrees.
    terms = np.vstack([model, 1j * model])
    seen = np.hstack([terms.real, terms.imag][: len(columns)])
    whole, leaks = np.empty_like(exact), np.zeros((len(exact), len(terms)))
    ROUNDING.compiled(exact, np.ascontiguousarray(seen.T), whole, leaks)

    error = (steps * np.abs(whole - exact).sum(axis=1)).max()
    by_tone = (steps[:, None] * leaks).reshape(-1, 2, 2, len(model))
    leakage = np.sqrt(np.sum(by_tone**2, axis=(1, 2))).max()
    if error > MAX_ERROR or leakage > MAX_LEAKAGE:
        return None
    return np.array(np.hsplit(whole, len(columns))), steps


def _finest_steps(columns: NDArray) -> NDArray:
    """For each column, the smallest step at which no record can overflow the kernel's int32.

    One int32 lane adds two neighbouring products from each of RUN vectors. Samples reach 2^15,
    so those coefficients may total under 2^16, after rounding has added up to 1 to each.
    """
    sizes = _vectors(np.abs(columns), VECTOR_BYTES // 2)
    sizes = np.pad(sizes, ((0, 0), (0, 0), (0, -sizes.shape[2] % RUN), (0, 0)))
    lanes = sizes.reshape(*columns.shape[:2], -1, RUN, sizes.shape[-1] // 2, 2).sum(axis=(3, 5))
    by_lane = lanes.max(axis=(0, 2, 3)) / (2**16 - 1 - 2 * RUN)
    by_peak = sizes.max(axis=(0, 2, 3)) / (2**15 - 2)
    return np.maximum(by_lane, by_peak).clip(min=np.finfo(float).tiny)


def _round(exact: NDArray, seen: NDArray, whole: NDArray, leaks: NDArray) -> None:
    """Round each coefficient up or down, whichever better cancels the leakage so far.

    Rounding to nearest repeats its errors whenever the tones repeat, and they then add up to
    a leak from a strong tone into a weak one.
    """
    samples, terms = seen.shape
    for column in range(len(exact)):
        for n in range(samples):
            pull, size = 0.0, 0.0
            for term in range(terms):
                pull += leaks[column, term] * seen[n, term]
                size += seen[n, term] ** 2
            value = exact[column, n]
            wish = value - pull / size if size else value
            whole[column, n] = min(max(np.rint(wish), np.floor(value)), np.ceil(value))
            for term in range(terms):
                leaks[column, term] += (whole[column, n] - value) * seen[n, term]


ROUNDING = Kernel(_round, "round", *[types.float64[:, ::1]] * 4)
