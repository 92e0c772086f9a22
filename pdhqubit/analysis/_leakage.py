"""Leakage out of g and e, from a long chain of readouts with a pi pulse before some of them.

A leaked qubit ignores the pi pulses until it has decayed back. The chain is fitted as a hidden
Markov model of g, e and "leaked". How each state looks to the readout is fitted too, so a leaked
qubit may look like g or e. If it looks like neither, the result is only more precise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, softmax

from pdhqubit.analysis._discrimination import MIN_SHOTS, Discrimination, discriminate
from pdhqubit.analysis._result import Estimate
from pdhqubit.signal import chain_likelihood

_EDGES = np.array([-0.3, 0.15, 0.32, 0.5, 0.68, 0.85, 1.3])  # of the bins; g is 0 and e is 1
_BINS = len(_EDGES) + 1
_BLOCK = 128  # rounds; the scatter of the blocks' gradients gives the curvature
_LEAST_ROUNDS = 1000
_LEAST_CONTRAST = 6.0  # standard errors, by which the pi pulses must show
_RESOLVED = 16.0  # of `evidence`
_NO_LEAKAGE, _TRIAL_LEAKAGE, _MUCH_LEAKAGE = 1e-12, 2e-3, 0.3
_SCORING_STEPS = 6
_ONE_SIDED_95 = 1.645
# A transmon's level k decays at k / T1, so the way back to e takes from T1 / 2 to about 2 T1.
_LIFETIME, _LIFETIME_SPREAD = 0.85, 0.4

# The parameters, all logits or logarithms
_LEAK, _FROM_E, _STAY, _BACK_TO_E, _PI_FAILS = range(5)
_LEAKED_HISTOGRAM = slice(5, 5 + _BINS)
_INSIDE = slice(5 + _BINS, None)  # for g and e: each bin, and the next state


@dataclass(frozen=True)
class _Fit:
    values: NDArray
    score: float  # the log likelihood, with the priors
    curvature: NDArray
    before: NDArray  # (rounds, 3): the chance of each state, given the earlier rounds


class Leakage:
    """The fit of a chain of readouts. Use `fit_leakage`.

    The results that need further fits are computed when first asked for.
    """

    def __init__(self, along: NDArray, flipped: NDArray, rounds_in_t1: float) -> None:
        self.along, self.flipped = along, flipped
        bins = np.searchsorted(_EDGES, along)
        self._symbols = (bins + _BINS * flipped).astype(np.uint8)
        self._prior, self._spread = _prior(bins, rounds_in_t1)
        self._without = self._fit(self._prior, _NO_LEAKAGE)
        # The leakage is held until it has a look that fits, or it would be given up at once.
        starts = [*_leaked_starts(self._without.values), self._without.values]
        self._starts = [self._fit(values, _TRIAL_LEAKAGE, iterations=6) for values in starts]
        self._best = self._fit(max(self._starts, key=lambda fit: fit.score).values)
        if self._best.values[_LEAK] > math.log(_MUCH_LEAKAGE / 20):
            # The fit without leakage may then have taken the leaked state for g or e.
            afresh = self._fit(self._fit(self._prior, _MUCH_LEAKAGE, iterations=10).values)
            self._best = max(self._best, afresh, key=lambda fit: fit.score)
        if self._best.score - self._without.score < 10 * _RESOLVED:
            # In much noise the other parameters settle slowly, and their gain is no evidence.
            again = self._fit(self._best.values, _NO_LEAKAGE)
            self._without = max(self._without, again, key=lambda fit: fit.score)
        self._top = max(self._best.score, self._without.score)
        # The model treats its two inner states alike. The one that decays is e.
        inside = softmax(self._best.values[_INSIDE].reshape(2, -1), axis=1).reshape(2, _BINS, 2)
        self._ground = int(inside[0, :, 1].sum() > inside[1, :, 0].sum())

    @property
    def rate(self) -> Estimate:
        """Leakage in one readout, as the mean of g's and e's. Its error is a quick one, which
        is too small where there is hardly any leakage."""
        rate = float(_leaks(self._best.values).mean())
        spread = math.sqrt(np.linalg.inv(self._best.curvature)[_LEAK, _LEAK])
        return Estimate(rate, math.hypot(rate * min(spread, 1), 1 / self.along.size))

    @property
    def rate_with_margin(self) -> Estimate:
        """The same, with the error that `upper_bound` implies."""
        rate = self.rate.value
        return Estimate(rate, (self.upper_bound - rate) / _ONE_SIDED_95)

    @property
    def lifetime(self) -> Estimate:
        """How many rounds a leaked qubit stays away."""
        rounds = math.exp(self._best.values[_STAY])
        spread = math.sqrt(np.linalg.inv(self._best.curvature)[_STAY, _STAY])
        return Estimate(rounds, rounds * spread)

    @property
    def evidence(self) -> float:
        """What leakage adds to the log likelihood. Chance alone seldom gives over 7, or twice
        that where noise merges the clouds of g and e."""
        return self._top - self._without.score

    @property
    def resolved(self) -> bool:
        """Whether the chain cannot be explained without leakage."""
        return self.evidence > _RESOLVED

    @cached_property
    def upper_bound(self) -> float:
        """At 95 %. Leakage that is not resolved is also taken to look just like g, or like e."""
        starts = [self._best] if self.resolved else [self._best, *self._starts[:2]]
        return max(self._bound_from(fit.values) for fit in starts)

    @cached_property
    def heralded(self) -> Discrimination | None:
        """The readouts that follow a clear g, as shots prepared in g or, by a pi pulse, in e."""
        chance = self._best.before[:, self._ground]
        clear = chance >= np.quantile(chance, 1 - 0.7 * chance.mean())
        if np.bincount(self.flipped[clear], minlength=2).min() < MIN_SHOTS:
            return None
        return discriminate(self.along[clear], self.flipped[clear])

    def ignored_flips(self, longest: int) -> tuple[NDArray, NDArray, NDArray]:
        """How often 1 to `longest` pi pulses in a row leave the outcome as it was: as counted, as
        the fit expects, and as the fit expects without its leakage."""
        excited = self.along > 0.5
        ignored = (excited[1:] == excited[:-1])[self.flipped[1:]]
        counted = np.array([_runs(ignored, k) for k in range(1, longest + 1)])
        leakless = self._best.values.copy()
        leakless[_LEAK] = -np.inf
        share = self.flipped.mean()
        fitted, without = (_ignored(one, share, longest) for one in (self._best.values, leakless))
        return counted, ignored.size * fitted, ignored.size * without

    def _bound_from(self, values: NDArray) -> float:
        """Where the likelihood, with all else fitted again, has fallen by enough."""
        (rate, error), fitted = self.rate, math.exp(self._best.values[_LEAK])
        above = _ONE_SIDED_95 * max(error, 10 / self.along.size)
        top = self._top
        for _ in range(6):
            fit = self._fit(values, fitted + min(above, 3), iterations=12)
            values, top = fit.values, max(top, fit.score)
            sigmas = math.sqrt(2 * max(top - fit.score, 0.3))
            above *= _ONE_SIDED_95 / sigmas
            if abs(sigmas / _ONE_SIDED_95 - 1) < 0.15:
                break
        return min(rate + above, 1.0)

    def _fit(self, start: NDArray, rate: float | None = None, iterations: int = 60) -> _Fit:
        """Damped Newton steps, with the leakage held at `rate` if that is given."""
        values, free = start.copy(), slice(rate is not None, None)
        if rate is not None:
            values[_LEAK] = math.log(rate)
        (fit, slope), damping = self._at(values), 3.0
        curvature = fit.curvature[free, free]
        for iteration in range(iterations):
            # A chance that is far too high has a steep slope but little scatter.
            held = np.diag(damping + np.maximum(-slope[free], 0) / 2)
            step = np.linalg.solve(curvature + held, slope[free])
            if step @ slope[free] < 0.03:
                break
            step *= min(1, 3 / np.abs(step).max())
            values = fit.values.copy()
            values[free] += step
            tried, new_slope = self._at(values)
            if not tried.score > fit.score:
                damping = 4 * damping + 0.3
                continue
            # The scatter overstates the curvature where the model is not exact, so go on by BFGS.
            change, pushed = (slope - new_slope)[free], curvature @ step
            if iteration < _SCORING_STEPS:
                curvature = tried.curvature[free, free]
            elif change @ step > 0:
                gained = np.outer(change, change) / (change @ step)
                curvature = curvature + gained - np.outer(pushed, pushed) / (pushed @ step)
            fit, slope, damping = tried, new_slope, damping / 3
        return fit

    def _at(self, values: NDArray) -> tuple[_Fit, NDArray]:
        nudged = _steps(values + 1e-6 * np.eye(values.size + 1, values.size, -1))
        score, gradient, before = chain_likelihood(nudged[0], self._symbols, _BLOCK)
        jacobian = (nudged[1:] - nudged[0]).reshape(values.size, -1) / 1e-6
        slopes = gradient.reshape(len(gradient), -1) @ jacobian.T
        pull = (values - self._prior) / self._spread
        scatter = slopes - slopes.mean(axis=0)
        curvature = scatter.T @ scatter + np.diag(self._spread**-2.0)
        curvature[_LEAK, _LEAK] += 0.01  # it has no prior
        fit = _Fit(values, score - pull @ pull / 2, curvature, before)
        return fit, slopes.sum(axis=0) - pull / self._spread


def fit_leakage(values: ArrayLike, flipped: ArrayLike, rounds_in_t1: float) -> Leakage | None:
    """Fit a chain of readouts. Gives None if it is too short, or if the pi pulses do not show.

    Args:
        values: Each round's signal, real or complex, such as the PDH signal or a plain 0 or 1.
        flipped: Whether a pi pulse came before that round's readout. Some must have none.
        rounds_in_t1: T1 over the time of a round. It need only be right to a factor of 2.
    """
    flips = np.asarray(flipped) == 1
    along = (
        _on_the_axis(np.asarray(values, complex), flips) if flips.size >= _LEAST_ROUNDS else None
    )
    return None if along is None else Leakage(along, flips, rounds_in_t1)


def _on_the_axis(values: NDArray, flipped: NDArray) -> NDArray | None:
    """The signal, with one state at 0 and the other at 1. A pi pulse reverses what tells them
    apart, so the product of neighbours gives the axis, even where noise hides the clouds."""
    centred = values - values.mean()
    products = centred[1:] * centred[:-1] * (flipped.mean() - flipped[1:])
    if not abs(products.mean()) > _LEAST_CONTRAST * products.std() / math.sqrt(products.size):
        return None
    along = (centred * np.exp(-0.5j * np.angle(products.mean()))).real
    low, high = np.median(along[along < 0]), np.median(along[along >= 0])
    return np.asarray((along - low) / (high - low))


def _prior(bins: NDArray, rounds_in_t1: float) -> tuple[NDArray, NDArray]:
    """Where the parameters start, and how far they may stray. All but the lifetime are loose."""
    seen = np.bincount(bins, minlength=_BINS) + 1.0
    side = expit(np.linspace(-6, 6, _BINS))
    jump = min(0.5 / rounds_in_t1, 0.2)
    inside = [
        np.outer(seen * (1 - side), [1 - jump, jump]),
        np.outer(seen * side, [jump, 1 - jump]),
    ]
    scalars = [math.log(_TRIAL_LEAKAGE), 0, math.log(_LIFETIME * rounds_in_t1), 0, -4]
    prior = np.r_[scalars, np.zeros(_BINS), np.log(inside).ravel()]
    spread = np.r_[np.inf, 2, _LIFETIME_SPREAD, 2, 3, np.full(prior.size - 5, 3.0)]
    return prior, spread


def _leaked_starts(values: NDArray) -> Iterator[NDArray]:
    """The parameters with a leaked state that looks like g, and with one that looks like e."""
    for state in values[_INSIDE].reshape(2, _BINS, 2):
        histogram = np.logaddexp(*state.T)
        histogram = np.maximum(histogram, histogram.max() - 5)
        yield np.r_[
            values[: _LEAKED_HISTOGRAM.start], histogram - histogram.mean(), values[_INSIDE]
        ]


def _leaks(values: NDArray) -> NDArray:
    """The chance to leak in one readout, from each of the two states."""
    shares = expit(values[..., [_FROM_E]] * [-1, 1])
    return np.asarray(-np.expm1(-2 * np.exp(values[..., [_LEAK]]) * shares))


def _steps(values: NDArray) -> NDArray:
    """For each row of parameters, (symbols, 3, 3): the chance of a bin and the next state.

    The symbols are the bins without a pi pulse, and then the bins with one.
    """
    rows = len(values)
    inside = softmax(values[:, _INSIDE].reshape(rows, 2, -1), axis=2).reshape(rows, 2, _BINS, 2)
    histogram = softmax(values[:, _LEAKED_HISTOGRAM], axis=1)
    leak = _leaks(values)
    back = -np.expm1(-np.exp(-values[:, [_STAY]]))
    read = np.empty((rows, 3, _BINS, 3))
    read[:, :2, :, :2] = (1 - leak)[..., None, None] * inside
    # The readout in which it leaks sees some of each.
    read[:, :2, :, 2] = leak[..., None] * (inside.sum(axis=3) + histogram[:, None]) / 2
    ends = np.c_[back * expit(values[:, [_BACK_TO_E]] * [-1, 1]), 1 - back]
    read[:, 2] = histogram[:, :, None] * ends[:, None]
    fails = expit(values[:, _PI_FAILS])[:, None, None, None]
    after_pi = fails * read + (1 - fails) * read[:, [1, 0, 2]]
    return np.concatenate([read, after_pi], axis=2).swapaxes(1, 2)


def _runs(ignored: NDArray, length: int) -> int:
    sums = np.r_[0, np.cumsum(ignored)]
    return int(np.sum(sums[length:] - sums[:-length] == length))


def _ignored(values: NDArray, share: float, longest: int) -> NDArray:
    """The model's chance that so many pi pulses in a row are ignored, if they come at random."""
    plain, flip = _steps(values[None])[0].reshape(2, 2, _BINS // 2, 3, 3).sum(axis=2)
    # A state is now (the last outcome, the qubit's state).
    idle = (1 - share) * np.block([[*plain], [*plain]])
    ignoring = share * np.block([[flip[0], 0 * flip[1]], [0 * flip[0], flip[1]]])
    one_round = idle + share * np.block([[*flip], [*flip]])
    state = np.linalg.matrix_power(one_round, 2**14)[0]
    to_next = np.linalg.inv(np.eye(6) - idle) @ ignoring
    return np.array(
        [state @ np.linalg.matrix_power(to_next, k) for k in range(1, longest + 1)]
    ).sum(1)
