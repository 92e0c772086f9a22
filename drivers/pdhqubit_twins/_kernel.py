"""How the fridge's loops are compiled."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

# No kernel allocates, so reference counts are left out: they cost more than a qubit's events do,
# and a third of the compile time.
_OPTIONS = {"fastmath": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

kernel = njit(cache=True, nogil=True, **_OPTIONS)  # type: ignore[call-overload]
inner = njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)  # type: ignore[call-overload]


@inner
def uniform(state: NDArray) -> float:
    """SplitMix64, in (0, 1)."""
    state[0] += np.uint64(0x9E3779B97F4A7C15)
    z = (state[0] ^ (state[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (np.int64((z ^ (z >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2.0**52
