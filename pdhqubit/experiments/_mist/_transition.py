"""The probe power at which p(o|g) or p(o|e) first rises by more than 4 % a dB."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdhqubit.experiments._mist._states import wilson

SLOPE = 0.04  # per dB; the paper's definition
_SIGMAS = 3
_IONISED = 0.05  # a share of o, over what the measurements alone give, that is past the onset


@dataclass(frozen=True)
class Transition:
    """A power in dBm with its error or, where the scan shows none, a bound on it."""

    power: float | None = None
    error: float | None = None
    above: float | None = None  # the qubit was unharmed up to this power
    below: float | None = None  # it was already ionised at this one, the lowest


def find_transition(powers: np.ndarray, counts: np.ndarray) -> Transition:
    """`powers` rise, at any spacing; `counts` is (powers, first outcome, second outcome)."""
    # The second measurement finds the first's o as well as its own.
    background = 2 * counts[:, 2].sum() / max(counts.sum(), 1)
    found = [_transition(*curve, background) for curve in _shares_of_o(powers, counts)]
    return min(found, key=_precedence, default=Transition())


def ionised_strays(powers: np.ndarray, counts: np.ndarray) -> list[float]:
    """The powers at which o stands far above both neighbours. `find_transition` leaves them out."""
    found: set[float] = set()
    for seen, share, totals in _shares_of_o(powers, counts):
        error = wilson(share, totals, 1.0)[1]
        kept = _without_strays(share, error)
        excess = share - np.interp(seen, seen[kept], share[kept])
        found.update(seen[excess > _IONISED + _SIGMAS * error].tolist())
    return sorted(found)


def _shares_of_o(
    powers: np.ndarray, counts: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """After g, and after e: the powers that have shots, the share of o, and the shots."""
    for outcomes in (counts[:, 0], counts[:, 1]):
        totals = outcomes.sum(axis=1)
        if (seen := totals > 0).any():
            yield powers[seen], outcomes[seen, 2] / totals[seen], totals[seen]


def _precedence(transition: Transition) -> tuple[int, float]:
    powers = (transition.below, transition.power, transition.above)
    return next((rank, power) for rank, power in enumerate(powers) if power is not None)


def _transition(
    powers: np.ndarray, share: np.ndarray, totals: np.ndarray, background: float
) -> Transition:
    error = wilson(share, totals, 1.0)[1]
    kept = _without_strays(share, error)
    powers, share, error = powers[kept], share[kept], error[kept]
    ionised = share > background + _IONISED + _SIGMAS * error
    if ionised[:2].all():
        return Transition(below=float(powers[0]))
    # Slopes span 1 dB, or more if shot noise at the onset (p = 0.1) would be over half the limit.
    span = max(1.0, 2 * np.sqrt(2 * 0.1 * 0.9 / np.median(totals)) / SLOPE)
    onset = _onset(powers, share, error, ionised, span)
    return onset or Transition(above=float(powers[~ionised][-1]))


def _without_strays(share: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The indices left once points far above or below both neighbours are dropped."""
    kept = np.arange(share.size)
    while kept.size > 2:
        left, middle, right = share[kept[:-2]], share[kept[1:-1]], share[kept[2:]]
        peak, dip = middle - np.maximum(left, right), np.minimum(left, right) - middle
        # A peak between neighbours that differ by more may be the true top of a steep rise.
        excess = np.maximum(dip, peak * (peak > np.abs(left - right)))
        stray = excess > _SIGMAS * np.hypot(error[kept[1:-1]], error[kept[:-2]])
        if not stray.any():
            break
        kept = np.delete(kept, 1 + np.argmax(excess * stray))
    return kept


def _onset(
    powers: np.ndarray, share: np.ndarray, error: np.ndarray, ionised: np.ndarray, span: float
) -> Transition | None:
    ends = np.searchsorted(powers, powers + span - 1e-6)
    starts = np.flatnonzero(ends < powers.size)
    ends = ends[starts]
    widths, middles = powers[ends] - powers[starts], (powers[ends] + powers[starts]) / 2
    slopes = (share[ends] - share[starts]) / widths
    slope_errors = np.hypot(error[ends], error[starts]) / widths

    def confirmed(k: int) -> bool:
        """One of the next two points must show the rise as well, and it must lead to o."""
        later = slice(ends[k] + 1, ends[k] + 3)
        rise = share[later] - share[k] - _SIGMAS * np.hypot(error[later], error[k])
        return bool((rise > SLOPE * widths[k]).any() and ionised[k : ends[k] + 5].any())

    steep = next((k for k in range(slopes.size) if slopes[k] > SLOPE and confirmed(k)), None)
    if steep is None:
        return None
    if steep == 0 or slopes[steep - 1] > SLOPE:  # no gentler slope to interpolate from
        return Transition(float(middles[steep]), float(widths[steep] / 2))
    pair = slice(steep - 1, steep + 1)
    power, noise = _crossing(middles[pair], slopes[pair], slope_errors[pair])
    return Transition(power, float(np.hypot(noise, widths[steep] / np.sqrt(12))))


def _crossing(middles: np.ndarray, slopes: np.ndarray, errors: np.ndarray) -> tuple[float, float]:
    """Where the slope passes the limit. An onset grows exponentially, so interpolate its log."""
    slopes = np.array([max(slopes[0], min(errors[0], SLOPE / 2)), slopes[1]])
    growth, step = np.log(slopes[1] / slopes[0]), middles[1] - middles[0]
    part = np.log(SLOPE / slopes[0]) / growth
    noise = np.hypot(*(np.array([1 - part, part]) * errors / slopes)) / growth
    return float(middles[0] + part * step), float(step * min(noise, 1.0))
