"""The line through a wandering phase, and how far a repeat of the run would differ.

The wander has a slope of its own, which no fit can tell from a frequency offset. How large that
slope may be is judged from what the line leaves over: the wander is taken as a Gaussian process,
rough or smooth, and each size and time scale is weighted by how well it explains the residuals.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag, null_space
from scipy.special import logsumexp, softmax

from pdhqubit.analysis import Stretch

_POINTS = 96  # longer runs are averaged down to about so many, since the cost goes as the cube
_TIME_SCALES = 2.0 ** np.arange(-6, 1.1, 0.5)  # in lengths of the run
_SIZES = np.geomspace(0.03, 30, 31)  # of the wander's variance, against the residuals'
_DRAWS = 400
_NOISE_IN_A_PEAK = 0.5  # the largest of many Gaussian values scatters by about half their width


@dataclass(frozen=True)
class Trend:
    """The slope in degrees a second, and the largest distance from the line in degrees."""

    slope: float | None = None
    slope_err: float | None = None
    peak: float | None = None
    peak_err: float | None = None


def common_slope(stretches: Sequence[Stretch]) -> float | None:
    """The mean of the stretches' own slopes, weighted by their lengths."""
    if not (usable := [stretch for stretch in stretches if stretch.span > 0]):
        return None
    return float(_slope_weights(usable) @ np.concatenate([stretch.phase for stretch in usable]))


def fit_trend(stretches: Sequence[Stretch]) -> Trend:
    """One slope for stretches that see the same wander, each with an offset of its own."""
    slope = common_slope(stretches)
    usable = [stretch for stretch in stretches if stretch.span > 0]
    if slope is None or max(stretch.time.size for stretch in usable) < 3:
        return Trend(slope)
    sizes = np.abs(np.concatenate([stretch.detrended(slope).phase for stretch in usable]))
    errors = np.concatenate([stretch.error for stretch in usable])
    slope_scatter, peak_scatter = _wander_scatter(_coarse(usable, slope))
    return Trend(
        slope,
        float(np.hypot(np.linalg.norm(_slope_weights(usable) * errors), slope_scatter)),
        float(sizes.max()),
        float(np.hypot(_NOISE_IN_A_PEAK * errors[sizes.argmax()], peak_scatter)),
    )


def _slope_weights(stretches: Sequence[Stretch]) -> np.ndarray:
    total = sum(stretch.span for stretch in stretches)
    times = [stretch.time - stretch.time.mean() for stretch in stretches]
    return np.concatenate(
        [s.span / total * time / (time @ time) for s, time in zip(stretches, times, strict=True)]
    )


def _coarse(stretches: Sequence[Stretch], slope: float) -> list[Stretch]:
    """The residuals of the longest stretches, with neighbouring points averaged."""
    longest = sorted(stretches, key=lambda stretch: -stretch.time.size)[: _POINTS // 12]
    share = _POINTS / sum(stretch.time.size for stretch in longest)
    coarse = []
    for stretch in longest:
        size = stretch.time.size
        bins = np.arange(size) * min(size, max(round(share * size), 3)) // size
        counts = np.bincount(bins)
        columns = stretch.time, stretch.detrended(slope).phase, stretch.error**2
        time, phase, variance = (np.bincount(bins, column) / counts for column in columns)
        coarse.append(Stretch(time, phase, np.sqrt(variance / counts)))
    return coarse


def _correlations(time: np.ndarray) -> Iterator[tuple[float, np.ndarray]]:
    """Each kind of wander, with its prior: a random walk, or as smooth as a room's temperature."""
    time = (time - time.min()) / np.ptp(time)
    yield 0.5, np.minimum.outer(time, time)
    for scale in _TIME_SCALES:
        yield 0.5 / _TIME_SCALES.size, np.exp(-((np.subtract.outer(time, time) / scale) ** 2) / 2)


def _wander_scatter(stretches: Sequence[Stretch]) -> tuple[float, float]:
    """The standard deviations that the wander gives to the slope, and to the peak."""
    time, phase, error = (
        np.concatenate([getattr(stretch, name) for stretch in stretches])
        for name in ("time", "phase", "error")
    )
    error = np.maximum(error, 1e-6)
    line = np.column_stack([block_diag(*(np.ones((s.time.size, 1)) for s in stretches)), time])
    # Combinations of the points that no line changes, each with unit noise.
    free = null_space((line / error[:, None]).T).T / error
    seen, weights = free @ phase, _slope_weights(stretches)

    models, scores = [], []
    for prior, correlation in _correlations(time):
        values, vectors = np.linalg.eigh(free @ correlation @ free.T)
        variances = _SIZES * (seen @ seen) / values.sum()
        spread = 1 + np.outer(variances, np.maximum(values, 0))
        misfit = np.sum((seen @ vectors) ** 2 / spread + np.log(spread), axis=1)
        scores += list(np.log(prior / _SIZES.size) - misfit / 2)
        models += [(variance, correlation) for variance in variances]
    if logsumexp(scores) <= -seen @ seen / 2:  # noise alone does as well
        return 0.0, 0.0
    slopes = np.sqrt([variance * abs(weights @ c @ weights) for variance, c in models])
    # A few slow, large wanders that nothing rules out would make the RMS too large for most runs,
    # and the plain mean leaves too many runs outside their error. This lies between the two.
    slope = (softmax(scores) @ slopes**1.5) ** (1 / 1.5)

    variance, correlation = models[np.argmax(scores)]
    draws = np.random.default_rng(0).multivariate_normal(
        0 * time, variance * correlation, _DRAWS, method="eigh", check_valid="ignore"
    )
    residuals = draws.T - line @ np.linalg.lstsq(line, draws.T, rcond=None)[0]
    low, high = np.quantile(np.abs(residuals).max(axis=0), [0.16, 0.84])
    return float(slope), float(high - low) / 2
