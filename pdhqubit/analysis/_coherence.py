"""Fits of populations against time: fringes and decays."""

import numpy as np

from pdhqubit.analysis._result import Estimate
from pdhqubit.analysis._sweep_fit import TOO_FEW, Fit, fit_model

_LEAST_POINTS = 8
_CANDIDATES_AT_ONCE = 4096


def fit_fringes(
    time: np.ndarray,
    phase: np.ndarray,
    population: np.ndarray,
    error: np.ndarray,
    band: tuple[float, float],
) -> Fit:
    """`offset + size exp(-rate t) cos(2π frequency t + phase + shift)`, searched within `band`.

    Two values of `phase` a quarter turn apart give the frequency its sign. The fit's curve takes
    the rows (time, phase).
    """
    good = np.isfinite(population + error)
    if good.sum() < _LEAST_POINTS:
        return TOO_FEW
    at, middle, span = np.array([time, phase])[:, good], population[good].mean(), np.ptp(time[good])
    y = population[good] - middle
    frequency, rate, amplitude = _strongest_fringe(at, y, band, span)
    start = {
        "offset": (0.0, 0.1),
        "size": (abs(amplitude), 0.1),
        "rate": (rate, 1 / span),
        "frequency": (frequency, 0.1 / span),
        "shift": (float(np.angle(amplitude)), 0.1),
    }
    return _with_mean_added(
        fit_model(_fringes, start, at, y, error[good], "there are no fringes"), middle
    )


def fit_relaxation(time: np.ndarray, population: np.ndarray, error: np.ndarray) -> Fit:
    """`offset + size exp(-rate t)`."""
    good = np.isfinite(population + error)
    if good.sum() < _LEAST_POINTS:
        return TOO_FEW
    time, middle = time[good], population[good].mean()
    y = population[good] - middle
    rates = np.geomspace(0.1, 300, 40) / np.ptp(time)
    lines = [np.polyfit(np.exp(-rate * (time - time.min())), y, 1, full=True) for rate in rates]
    best = int(np.argmin([line[1].sum() for line in lines]))
    size, offset = lines[best][0]
    start = {"offset": (offset, 0.1), "size": (size, 0.1), "rate": (rates[best], rates[best])}
    return _with_mean_added(
        fit_model(_decay, start, time, y, error[good], "nothing decays"), middle
    )


def decay_time(fit: Fit) -> Estimate:
    """One over the fit's rate, and its error. NaN unless the rate is known to a third."""
    rate, error = fit["rate"]
    return Estimate(1 / rate, error / rate**2) if rate > 3 * error else Estimate()


def _decay(time: np.ndarray, offset: float, size: float, rate: float) -> np.ndarray:
    return offset + size * np.exp(-rate * time)


def _fringes(
    at: np.ndarray, offset: float, size: float, rate: float, frequency: float, shift: float
) -> np.ndarray:
    time, phase = at
    turning = np.cos(2 * np.pi * frequency * time + phase + shift)
    return offset + size * np.exp(-rate * time) * turning


def _strongest_fringe(
    at: np.ndarray, y: np.ndarray, band: tuple[float, float], span: float
) -> tuple[float, float, complex]:
    """The frequency, rate and complex amplitude that explain most of `y`."""
    time, phase = at
    rates = np.array([0, 2, 6, 20]) / span
    fading = np.exp(-np.outer(time, rates))
    frequencies = np.arange(band[0], band[1], 1 / (6 * span))
    overlaps = np.concatenate(
        [
            np.exp(-1j * (2 * np.pi * np.outer(part, time) + phase)) @ (fading * y[:, None])
            for part in np.array_split(frequencies, frequencies.size // _CANDIDATES_AT_ONCE + 1)
        ]
    )
    norms = (fading**2).sum(axis=0)
    row, column = np.unravel_index(np.argmax(np.abs(overlaps) ** 2 / norms), overlaps.shape)
    return frequencies[row], rates[column], 2 * overlaps[row, column] / norms[column]


def _with_mean_added(fit: Fit, middle: float) -> Fit:
    """The fit was to the departure from the mean, so that a flat line counts as no signal."""
    curve = fit.curve
    return Fit(fit.estimates, curve and (lambda at: curve(at) + middle), fit.problem)
