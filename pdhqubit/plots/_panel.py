"""A sweep with its fit, described without matplotlib so that an analysis can hand it over."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Series:
    x: np.ndarray
    y: np.ndarray
    error: np.ndarray | None = None
    curve: Callable[[np.ndarray], np.ndarray] | None = None
    label: str | None = None


@dataclass(frozen=True)
class Panel:
    """Values are SI. Each axis is (label, the unit's size), and `x` is shown less `origin`."""

    title: str
    x_axis: tuple[str, float]
    y_axis: tuple[str, float]
    series: tuple[Series, ...]
    marks: tuple[float, ...] = ()  # the values that were found, along x; NaN is not drawn
    origin: float = 0.0
