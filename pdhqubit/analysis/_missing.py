"""Which values are readings."""

import numpy as np

_OVERFLOW = 1e30  # an instrument writes 9.9e37 for a point that overflowed


def is_measured(values: np.ndarray) -> np.ndarray:
    """False for NaN, infinity and overflow markers."""
    return (np.abs(values.real) < _OVERFLOW) & (np.abs(values.imag) < _OVERFLOW)
