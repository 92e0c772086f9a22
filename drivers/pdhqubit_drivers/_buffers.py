"""Copying records quickly. The rack stands idle while they are moved."""

import weakref
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdhqubit_drivers._threads import for_each

_SPARES = 4  # two channels of the two acquisitions in flight
_SAMPLES_AT_ONCE = 2**19  # which stay in the cache


class RecordPool:
    """Room that is used again once nobody holds it: fresh pages cost more than filling them."""

    def __init__(self) -> None:
        self._spares: deque[NDArray[np.int16]] = deque(maxlen=_SPARES)

    def empty(self, records: int, samples: int) -> NDArray[np.int16]:
        size = records * samples
        store = self._spares.pop() if self._spares else None
        if store is None or not size <= store.size <= 2 * size:
            store = np.empty(size, np.int16)
        # Through a memoryview, so that every view of the result keeps `owner` alive, not `store`.
        owner = np.frombuffer(store.data, np.int16, size)
        weakref.finalize(owner, self._spares.append, store)
        return owner.reshape(records, samples)


def in_parts(work: Callable[[slice], None], records: int, samples: int) -> None:
    """Call `work` on each stretch of records, on two threads if there are many."""
    step = max(1, _SAMPLES_AT_ONCE // samples)
    parts = [slice(first, first + step) for first in range(0, records, step)]
    for_each(work, parts, threads=1 + (len(parts) > 2))


def runs_of(flat: NDArray[np.int16], samples: int) -> NDArray[Any]:
    """Item k is `flat[k : k + samples]` as one lump of bytes, which NumPy copies fastest."""
    return np.ndarray((flat.size - samples + 1,), f"V{2 * samples}", flat, strides=(2,))
