"""How the fridge's loops are compiled."""

from numba import njit

# No kernel allocates, so reference counts are left out: they cost more than a qubit's events do,
# and a third of the compile time.
_OPTIONS = {"fastmath": True, "error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}

kernel = njit(cache=True, nogil=True, **_OPTIONS)  # type: ignore[call-overload]
inner = njit(no_cpython_wrapper=True, forceinline=True, **_OPTIONS)  # type: ignore[call-overload]
