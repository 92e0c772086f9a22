"""Coordinates in which one cloud's noise is round and of unit width, at any scale of the shots."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gammainc, gammaincinv

_CORE = 0.6  # the share of a state's shots that is trusted to lie in its own cloud


@dataclass(frozen=True)
class NoiseFrame:
    origin: np.ndarray  # I, Q
    matrix: np.ndarray  # (2, dimensions)

    @property
    def dimensions(self) -> int:
        """1 where the shots lie on a line, as those of a single quadrature do."""
        return self.matrix.shape[1]

    def points(self, values: np.ndarray) -> np.ndarray:
        # The clip keeps an instrument's overflow marker, such as 9.9e37, out of the sums.
        return np.clip((_plane(values) - self.origin) @ self.matrix, -1e5, 1e5)

    def value(self, point: np.ndarray) -> complex:
        return complex(*(self.origin + point @ np.linalg.pinv(self.matrix)))


def noise_frame(values: np.ndarray, states: np.ndarray) -> NoiseFrame:
    plane = _plane(values)
    low, origin, high = np.percentile(plane, [2, 50, 98], axis=0)
    spread = high - low if (high > low).any() else np.ptp(plane, axis=0)
    if not spread.any():
        return NoiseFrame(origin, np.eye(2, 1))
    scaling = np.diag(1 / np.where(spread > 0, spread, np.inf))
    scaled = (plane - origin) @ scaling
    central = scaled[np.abs(scaled).max(axis=1) <= 2]
    sizes, axes = np.linalg.svd(central - central.mean(axis=0), full_matrices=False)[1:]
    axes = axes[sizes >= 1e-3 * sizes[0]].T

    # Coarse ADC steps must not pass for separate clouds.
    steps = [np.diff(np.unique(column)).min(initial=1.0) for column in scaled.T]
    floor = axes.T @ np.diag(np.where(spread > 0, np.square(steps), 0) / 2 + 1e-9) @ axes
    points = np.clip(scaled @ axes, -1e3, 1e3)
    noises = [_core_covariance(points[states == k], floor) for k in np.unique(states)]
    # The tightest state is the one least split by decay; a handful of shots is tight by chance.
    counts = np.bincount(states)
    noise = noises[np.argmin(np.linalg.slogdet(noises)[1] + 10 / np.sqrt(counts))]
    return NoiseFrame(origin, scaling @ axes @ np.linalg.inv(np.linalg.cholesky(noise)).T)


def _plane(values: np.ndarray) -> np.ndarray:
    return np.column_stack([values.real, values.imag])


def _core_covariance(points: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """A Gaussian's covariance from the densest shots alone, by concentration steps."""
    half = points.shape[1] / 2
    shrinkage = gammainc(half + 1, gammaincinv(half, _CORE)) / _CORE
    centre, covariance = np.median(points, axis=0), np.eye(points.shape[1])
    for _ in range(5):
        offsets = points - centre
        distance = (offsets @ np.linalg.inv(covariance) * offsets).sum(axis=1)
        core = points[distance <= np.quantile(distance, _CORE)]
        centre = core.mean(axis=0)
        covariance = (core - centre).T @ (core - centre) / (len(core) * shrinkage) + floor
    return covariance
