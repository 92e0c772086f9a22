"""Weighted least squares for calibration sweeps, and a verdict on whether to believe it."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import least_squares

from pdhqubit.analysis._result import Estimate

# Chi-squared that a signal must gain over no signal. Searching pure noise gains up to about 20.
_LEAST_GAIN = 50.0
_LEAST_EXPLAINED = 0.8  # of the signal's sum of squares, noise aside
_FINEST = 1e-3  # of the largest value; no model here is truer than that


@dataclass(frozen=True)
class Fit:
    """`problem` says why the fit is not to be believed; its estimates are then all NaN."""

    estimates: dict[str, Estimate] = field(default_factory=dict)
    curve: Callable[[np.ndarray], np.ndarray] | None = None
    problem: str | None = None

    def __getitem__(self, name: str) -> Estimate:
        return Estimate() if self.problem else self.estimates[name]

    def unless(self, wrong: bool, problem: str) -> "Fit":
        """The first problem found is the one reported."""
        return replace(self, problem=problem) if wrong and not self.problem else self


TOO_FEW = Fit(problem="there are too few points")


def fit_model(
    model: Callable[..., np.ndarray],
    start: dict[str, tuple[float, float]],
    x: np.ndarray,
    y: np.ndarray,
    sigma: np.ndarray,
    absent: str,
    constraints: Callable[..., np.ndarray] = lambda **_: np.zeros(0),
) -> Fit:
    """Fit `model(x, **parameters)` to real or complex `y`, with errors `sigma` in each part.

    `start` holds each parameter's first value and its natural scale. `absent` is the problem to
    report if nothing stands out of the noise. Errors grow with the misfit, and never shrink.
    `constraints(**parameters)` gives further misfits, in standard deviations, from other knowledge.
    """
    sigma = floored_errors(sigma, y)
    first, scales = np.array(list(start.values())).T

    def parameters(steps: np.ndarray) -> dict[str, float]:
        return dict(zip(start, (first + scales * steps).tolist(), strict=True))

    def misfit(steps: np.ndarray) -> np.ndarray:
        values = parameters(steps)
        parts = _parts((model(x, **values) - y) / sigma), _parts(constraints(**values))
        return np.nan_to_num(np.concatenate(parts), nan=1e9)

    signal = _parts(y / sigma)
    freedom = signal.size - len(start)
    if freedom < 2:
        return TOO_FEW
    with np.errstate(all="ignore"):
        solution = least_squares(misfit, np.zeros(len(start)), method="lm", max_nfev=600)
        freedom += solution.fun.size - signal.size
        left, total = 2 * solution.cost, float(signal @ signal)
        inflation = max(1.0, left / freedom)
        _, singular, axes = np.linalg.svd(np.nan_to_num(solution.jac), full_matrices=False)
        variances = inflation * ((axes / np.maximum(singular, 1e-12)[:, None]) ** 2).sum(axis=0)
    best = parameters(solution.x)
    errors = (np.abs(scales) * np.sqrt(variances)).tolist()
    estimates = {name: Estimate(best[name], e) for name, e in zip(best, errors, strict=True)}
    unexplained = left - freedom - 5 * math.sqrt(2 * freedom)
    return (
        Fit(estimates, lambda at: model(at, **best))
        .unless(not total - left > _LEAST_GAIN * inflation, absent)
        .unless(unexplained > (1 - _LEAST_EXPLAINED) * total, "the model does not fit the data")
    )


def best_start(
    shape: Callable[..., np.ndarray],
    candidates: Iterable[Sequence[float]],
    x: np.ndarray,
    y: np.ndarray,
) -> tuple[Sequence[float], complex]:
    """The candidate and the factor that bring `shape(x, *candidate)` nearest to `y`."""
    tried = list(candidates)
    shapes = np.array([np.ravel(shape(x, *candidate)) for candidate in tried])
    overlaps = shapes.conj() @ y.ravel()
    norms = (np.abs(shapes) ** 2).sum(axis=1) + 1e-6
    best = int(np.argmax(np.abs(overlaps) ** 2 / norms))
    return tried[best], overlaps[best] / norms[best]


def floored_errors(sigma: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Errors from few shots can be small by chance, so none may be far under the usual."""
    return np.maximum(sigma, max(0.8 * np.median(sigma), _FINEST * np.abs(y).max(), 1e-15))


def magnitude(mean: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    """|mean|, less what noise of `sigma` in each quadrature adds to it."""
    return np.sqrt(np.maximum(np.abs(mean) ** 2 - sigma**2, 0))


def _parts(values: np.ndarray) -> np.ndarray:
    flat = values.ravel()
    return np.concatenate([flat.real, flat.imag]) if np.iscomplexobj(flat) else flat
