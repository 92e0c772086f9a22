"""The drift, the noise spectrum and the power laws of a frequency that was read in stretches.

Each stretch is cosine-transformed. The terms are then nearly independent, even for noise that
rises as 1/f², so the levels are fitted by their likelihood, and the drift is weighted by it.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft, optimize

from pdhqubit.analysis._result import Estimate

SHORTEST_STRETCH = 8  # readings
_BINS_A_DECADE = 8
# Gains in twice the log-likelihood: for a level, a bound at 95 %, and a Lorentzian of any corner.
_RESOLVED, _BOUND, _LORENTZIAN = 9.0, 2.71, 14.0
_WHITE, _FLICKER = range(2)


@dataclass(frozen=True)
class NoiseFit:
    """The one-sided spectrum is `white` + `flicker` / f, in the readings' unit squared a hertz.

    A level that is not resolved is NaN. The bounds hold with 95 % confidence. `corner` is that of
    a Lorentzian, in Hz, if the spectrum needs one as well.
    """

    drift: Estimate
    white: Estimate
    flicker: Estimate
    white_bound: float
    flicker_bound: float
    corner: float | None
    frequency: NDArray[np.float64]
    density: NDArray[np.float64]
    density_err: NDArray[np.float64]
    fitted: NDArray[np.float64]


def fit_noise(stretches: Sequence[tuple[NDArray, NDArray]], interval: float) -> NoiseFit | None:
    """None if no stretch is long enough, or if there is no noise at all.

    Args:
        stretches: The times, in seconds, and the readings of each stretch without a gap. They
            share one drift, and each has its own mean.
        interval: Seconds from one reading to the next. Each is an average over that time.
    """
    usable = [stretch for stretch in stretches if len(stretch[0]) >= SHORTEST_STRETCH]
    if not usable:
        return None
    order = np.concatenate([np.arange(1, len(time)) for time, _ in usable])
    frequency = order / np.concatenate([[2 * interval * len(t)] * (len(t) - 1) for t, _ in usable])
    ramp, terms = (
        math.sqrt(2 * interval) * np.concatenate([fft.dct(x, norm="ortho")[1:] for x in part])
        for part in zip(*usable, strict=True)
    )
    # The drift takes the first term of each stretch with it.
    kept, weights, drift = order > 1, np.ones(len(order)), Estimate()
    for _ in range(2):
        slope = float((weights * ramp) @ terms / ((weights * ramp) @ ramp))
        if not np.any(power := (terms - slope * ramp)[kept] ** 2):
            return None
        bins = _Bins(frequency[kept], power, interval)
        corners = bins.needed_corners()
        _, levels, corner = bins.best(corners, {})
        weights = 1 / (_shapes(frequency, interval, corner) @ levels)
        information = float((weights * ramp) @ ramp)
        drift = Estimate(float((weights * ramp) @ terms) / information, information**-0.5)
    (white, white_bound), (flicker, flicker_bound) = (
        bins.level(which, corners, {}) for which in (_WHITE, _FLICKER)
    )
    if math.isnan(flicker.value):  # then a short record should not cast doubt on the white level
        white = bins.level(_WHITE, corners, {_FLICKER: 0.0})[0]
    spectrum = (bins.frequency, bins.power, bins.power * np.sqrt(2 / bins.counts))
    fitted = bins.shapes(corner) @ levels
    return NoiseFit(drift, white, flicker, white_bound, flicker_bound, corner, *spectrum, fitted)


def _shapes(frequency: NDArray, interval: float, corner: float | None) -> NDArray:
    """(frequencies, terms): white, flicker and a Lorentzian, once averaged and aliased."""
    aliases = np.abs(frequency[:, None] + np.arange(-3, 4) / interval)
    laws: list[Callable[[NDArray], NDArray]] = [lambda f: 1 / f]
    if corner is not None:
        laws.append(lambda f: 1 / (1 + (f / corner) ** 2))
    coloured = [(law(aliases) * np.sinc(aliases * interval) ** 2).sum(axis=1) for law in laws]
    return np.column_stack([np.ones(len(frequency)), *coloured])


class _Bins:
    """The terms' power, averaged in bins of log frequency."""

    def __init__(self, frequency: NDArray, power: NDArray, interval: float) -> None:
        _, kind, self.counts = np.unique(
            np.floor(_BINS_A_DECADE * np.log10(frequency)), return_inverse=True, return_counts=True
        )
        self.frequency = np.bincount(kind, frequency) / self.counts
        self.power = np.bincount(kind, power) / self.counts
        self._interval = interval

    def shapes(self, corner: float | None) -> NDArray:
        return _shapes(self.frequency, self._interval, corner)

    def needed_corners(self) -> list[float | None]:
        """A fluctuator or a random walk would pass for flicker, unless it has a term of its own."""
        corners = np.geomspace(self.frequency[0] / 3, self.frequency[-1] / 3, 16).tolist()
        gain = self.best([None], {})[0] - self.best(corners, {})[0]
        return corners if gain > _LORENTZIAN else [None]

    def best(
        self, corners: Sequence[float | None], held: Mapping[int, float]
    ) -> tuple[float, NDArray, float | None]:
        """The least deviance, its levels and its corner, with the `held` levels fixed."""
        return min(((*self._fit(c, held), c) for c in corners), key=lambda fit: fit[0])

    def level(
        self, which: int, corners: Sequence[float | None], held: Mapping[int, float]
    ) -> tuple[Estimate, float]:
        """The level if it is resolved, and its upper bound."""
        least, levels, corner = self.best(corners, held)
        shapes = self.shapes(corner)
        design = shapes * (np.sqrt(self.counts / 2) / (shapes @ levels))[:, None]
        sizes = np.linalg.norm(design, axis=0)
        design[:, list(held)] = 0
        error = float(np.linalg.norm(np.linalg.pinv(design / sizes)[which]) / sizes[which])

        def loss(level: float) -> float:
            return self.best(corners, {**held, which: level})[0] - least

        def excess(steps: float) -> float:
            return loss(levels[which] + steps * error) - _BOUND

        far = next(steps for steps in 4.0 ** np.arange(1, 40) if excess(steps) > 0)
        bound = float(levels[which] + error * optimize.brentq(excess, 0, far, xtol=0.01))
        return Estimate(float(levels[which]), error) if loss(0.0) > _RESOLVED else Estimate(), bound

    def _fit(self, corner: float | None, held: Mapping[int, float]) -> tuple[float, NDArray]:
        """Least squares, weighted again and again by the model, reach the likeliest levels."""
        shapes, scale = self.shapes(corner), self.power.mean()
        levels, free = np.zeros(shapes.shape[1]), np.ones(shapes.shape[1], bool)
        levels[list(held)], free[list(held)] = list(held.values()), False
        rest, model = self.power - shapes @ levels, self.power + 1e-9 * scale
        for step in range(14 * free.any()):
            weights = np.sqrt(self.counts) / model
            found, _ = optimize.nnls(shapes[:, free] * weights[:, None] * scale, rest * weights)
            levels[free] = (levels[free] + scale * found) / 2 if step > 1 else scale * found
            model = shapes @ levels + 1e-12 * scale
        model = shapes @ levels + 1e-12 * scale
        return float(self.counts @ (np.log(model / scale) + self.power / model)), levels
