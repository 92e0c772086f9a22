"""Fits that calibrate the lines: a pulse's arrival, a mixer's null, and where to integrate."""

import numpy as np

from pdhqubit.analysis import TOO_FEW, Estimate, Fit, best_start, fit_model, floored_errors

NO_PULSE = "no pulse arrives"
_LEAST_SEPARATION = 7.0  # of g from e over the whole window, in its own errors
_RESAMPLINGS = 200


def fit_arrival(
    delay: np.ndarray, size: np.ndarray, sigma: np.ndarray, length: float, floor: float
) -> Fit:
    """Against its delay, a window as long as the pulse sees a triangle that peaks at `arrival`.

    `floor` is the size that noise alone gives.
    """

    def overlap(at: np.ndarray, arrival: float) -> np.ndarray:
        return np.maximum(1 - np.abs(at - arrival) / length, 0)

    def model(at: np.ndarray, arrival: float, height: float) -> np.ndarray:
        return np.hypot(height * overlap(at, arrival), floor)

    candidates = np.arange(delay[0], delay[-1] + length, length / 16)[:, None]
    (arrival,), height = best_start(overlap, candidates, delay, size)
    start = {"arrival": (arrival, length), "height": (height.real, size.max())}
    fit = fit_model(model, start, delay, size, sigma, NO_PULSE)
    return (
        fit.unless(size.max() < 7.5 * floor, NO_PULSE)
        .unless(fit["arrival"].value > delay[-1], "the pulse arrives after the longest delay")
        .unless(fit["arrival"].value < -length / 8, "the pulse arrives before its trigger")
        .unless(fit["arrival"].error > length / 20, "the pulse is too faint to time")
    )


def fit_null(trial: np.ndarray, size: np.ndarray, sigma: np.ndarray) -> Fit:
    """A spur grows as the distance of a complex correction from the one, `x` + i`y`, that nulls it.

    Only sizes are used, so the generators' phases do not matter.
    """
    if trial.size < 6:
        return TOO_FEW

    def model(at: np.ndarray, x: float, y: float, slope: float) -> np.ndarray:
        return slope * np.abs(at - complex(x, y))

    step = float(np.ptp(trial.imag)) / 2
    grid = step * np.sinh(np.linspace(-2.5, 2.5, 21))
    candidates = [(trial.real.mean() + x, trial.imag.mean() + y) for x in grid for y in grid]
    (x, y), slope = best_start(lambda at, x, y: model(at, x, y, 1 / step), candidates, trial, size)
    start = {"x": (x, step), "y": (y, step), "slope": (slope.real / step, size.max() / step)}
    no_effect = "the corrections have no clear effect"
    fit = fit_model(model, start, trial, size, sigma, no_effect)
    swing = np.ptp(size) / np.median(floored_errors(sigma, size))
    return fit.unless(swing < 7 or max(fit["x"].error, fit["y"].error) > step / 4, no_effect)


def best_window(edges: np.ndarray, difference: np.ndarray, sigma: np.ndarray, least: float) -> Fit:
    """The `start` and `length`, at `least` so long, that part g from e best under white noise.

    `difference` is e less g in each slice between `edges`. The errors are the scatter of the
    choice when the slices are redrawn within `sigma`, together with the slices' own width.
    """
    if difference.size < edges.size - 1:
        return TOO_FEW
    first, last = np.nonzero(edges - edges[:, None] >= min(least, np.ptp(edges)) * (1 - 1e-9))
    noise = np.random.default_rng(0).standard_normal((_RESAMPLINGS, difference.size, 2)) @ [1, 1j]
    noise[0] = 0
    running = np.pad(np.cumsum(difference + noise * sigma, axis=1), ((0, 0), (1, 0)))
    separation = np.abs(running[:, last] - running[:, first]) / np.sqrt(last - first)
    best = separation.argmax(axis=1)
    choices = {"start": edges[first[best]], "length": edges[last[best]] - edges[first[best]]}
    rounding = (edges[1] - edges[0]) / np.sqrt(12)
    fit = Fit({k: Estimate(v[0], np.hypot(v.std(), rounding)) for k, v in choices.items()})
    faint = not separation[0].max() > _LEAST_SEPARATION * np.sqrt(np.mean(sigma**2))
    return fit.unless(faint, "g and e look alike")
