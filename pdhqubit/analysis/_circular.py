"""Statistics of phases, in radians."""

import numpy as np
from numpy.typing import ArrayLike


def wrap(phase: ArrayLike) -> np.ndarray:
    """The same phase in [-pi, pi)."""
    return (np.asarray(phase) + np.pi) % (2 * np.pi) - np.pi


def circular_mean(phase: ArrayLike) -> float:
    """The direction of the phases' resultant, in [-pi, pi]."""
    return float(np.arctan2(np.sum(np.sin(phase)), np.sum(np.cos(phase))))


def about_mean(phase: ArrayLike) -> np.ndarray:
    """Each phase's shortest way from the circular mean."""
    return wrap(np.asarray(phase) - circular_mean(phase))
