"""Searches and merges of arrays that are in order already, which NumPy would do the long way."""

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._kernel import kernel


def distinct(values: NDArray[np.int64]) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """As `np.unique` with its inverse, for many values of a few kinds."""
    ordered = np.sort(values)
    kinds = np.append(ordered[:1], ordered[1:][ordered[1:] != ordered[:-1]])
    return kinds, np.searchsorted(kinds, values)


def count_below(rising: NDArray, limits: NDArray, or_equal: bool = False) -> NDArray[np.int64]:
    """As `np.searchsorted`, for limits that mostly rise too."""
    counts = np.empty(len(limits), np.int64)
    arrays = (np.ascontiguousarray(array, np.float64) for array in (rising, limits))
    _count_below(*arrays, or_equal, counts)
    return counts


def merge(groups: list[NDArray[np.int64]]) -> NDArray[np.int64]:
    """Three rows: the values in order, each one's group, and its place there. Ties keep order."""
    bounds = np.cumsum([0, *map(len, groups)])
    values = np.concatenate(groups)
    merged = np.empty((3, len(values)), np.int64)
    if all((group[1:] >= group[:-1]).all() for group in groups):
        _merge(values, bounds, bounds[:-1].copy(), merged)
        return merged
    order = np.argsort(values, kind="stable")
    group = np.searchsorted(bounds, order, "right") - 1
    return np.stack([values[order], group, order - bounds[group]])


@kernel
def _count_below(rising: NDArray, limits: NDArray, or_equal: bool, counts: NDArray) -> None:
    count = 0
    for k, limit in enumerate(limits):
        while count and rising[count - 1] >= limit:
            count -= 1
        while count < len(rising) and (
            rising[count] < limit or (or_equal and rising[count] == limit)
        ):
            count += 1
        counts[k] = count


@kernel
def _merge(values: NDArray, bounds: NDArray, heads: NDArray, merged: NDArray) -> None:
    for place in range(len(values)):
        first, least = -1, 0
        for group in range(len(heads)):
            if heads[group] < bounds[group + 1] and (first < 0 or values[heads[group]] < least):
                first, least = group, values[heads[group]]
        merged[0, place], merged[1, place] = least, first
        merged[2, place] = heads[first] - bounds[first]
        heads[first] += 1
