"""How the sidebands arrive, measured with all three tones to either side of the resonator."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pdhqubit.analysis import wrap

_SEEN = 5  # standard errors by which a beat must stand out of the noise


@dataclass(frozen=True, eq=False)
class Arrival:
    """The sidebands against ideal phase modulation.

    `values` are the lower's and the upper's excess phase over the carrier, in radians, and the
    logarithm of the upper's amplitude over the lower's.
    """

    values: np.ndarray
    covariance: np.ndarray
    seen: bool

    def combination(self, *weights: float) -> tuple[float, float]:
        """A weighted sum of the values, and its standard error."""
        w = np.array(weights)
        return float(w @ self.values), float(np.sqrt(max(w @ self.covariance @ w, 0)))


def arrival(shots: xr.Dataset) -> Arrival:
    """From each shot's own beats, so that the generators' phases do not matter.

    Every other shot has all its tones negated, which the generator's leakage does not follow.
    It drops out of each pair's mean.
    """
    lower, carrier, upper = (shots[t].values.astype(complex) for t in ("lower", "carrier", "upper"))
    beats = np.array([-lower, upper]) * carrier.conj()
    beats = beats[:, : beats.shape[1] // 2 * 2].reshape(2, -1, 2).mean(axis=2)
    means, pairs = beats.mean(axis=1), beats.shape[1]
    if pairs < 2 or not means.all():
        return Arrival(np.zeros(3), np.eye(3), False)
    relative = beats / means[:, None]
    scatter = [relative[0].imag, relative[1].imag, (relative[1] - relative[0]).real]
    values = np.array([*np.angle(means), np.log(abs(means[1] / means[0]))])
    seen = bool(np.all(_SEEN * relative.std(axis=1, ddof=1) < np.sqrt(pairs)))
    return Arrival(values, np.cov(scatter) / pairs, seen)


def lines_alone(below: Arrival, above: Arrival, detunings: np.ndarray, linewidth: float) -> Arrival:
    """The arrival midway between two placements, without the resonator's tail.

    `detunings` are the tones' distances from the resonator, as (placement, tone). The tail turns
    a tone by strength / detuning. That bends the phase in opposite senses on the two sides,
    while dispersion bends it alike, so the difference between them gives the strength.
    """
    values = np.concatenate([below.values, above.values])
    values[3:5] = values[:2] + wrap(values[3:5] - values[:2])
    covariance = np.kron(np.diag([1, 0]), below.covariance)
    covariance += np.kron(np.diag([0, 1]), above.covariance)

    turn = detunings / (detunings**2 + linewidth**2 / 4)
    tail = np.column_stack([turn[:, [0, 2]] - turn[:, [1]], np.zeros(2)]).ravel()
    bend = np.array([-1, -1, 0, 1, 1, 0])
    # A hanger's strength lies between 0 and half its linewidth, which steadies a weak estimate.
    expected = spread = linewidth / 4
    lever = bend @ tail
    gain = spread**2 * lever / ((spread * lever) ** 2 + bend @ covariance @ bend)
    keep = np.eye(6) - gain * np.outer(tail, bend)
    middle = np.hstack([np.eye(3), np.eye(3)]) / 2 @ keep

    found = middle @ (values - expected * tail)
    found[:2] = wrap(found[:2])
    unknown = spread * middle @ tail
    errors = middle @ covariance @ middle.T + np.outer(unknown, unknown)
    return Arrival(found, errors, below.seen and above.seen)
