"""The two self-referenced signals of three tones."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


def pdh_signal(lower: ArrayLike, carrier: ArrayLike, upper: ArrayLike) -> Any:
    """eps_I + i eps_Q = carrier conj(upper) + lower conj(carrier)."""
    return np.multiply(carrier, np.conj(upper)) + np.multiply(lower, np.conj(carrier))


def scissors_phase(lower: ArrayLike, carrier: ArrayLike, upper: ArrayLike) -> Any:
    """2 arg(carrier) - arg(lower) - arg(upper), in radians in [0, 2 pi)."""
    a, b, c = (np.arctan2(np.imag(z), np.real(z), dtype=float) for z in (lower, carrier, upper))
    return (2 * b - a - c) % (2 * np.pi) % (2 * np.pi)
