"""Assign shots to g, e or "other", and count how one measurement's outcome follows another's."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from scipy.special import ndtr

STATES = "geo"
PAIRS = tuple(combinations(range(3), 2))
_Z95 = 1.959964
_DRIFT_SHOTS = 1000


@dataclass(frozen=True)
class Boundary:
    """The line `normal . point = offset`, with the second state of its pair beyond it."""

    normal: np.ndarray
    offset: float
    overlap_fidelity: float  # the paper's F_mn: one minus both Gaussians' tails beyond the line


@dataclass(frozen=True)
class Classifier:
    """Three Gaussians in the standard frame: g and e either side of 0 on x, and o above them."""

    origin: complex
    turn: complex  # of unit length
    means: np.ndarray  # (3, 2)
    covariances: np.ndarray  # (3, 2, 2)

    def standard(self, shots: np.ndarray) -> np.ndarray:
        return (shots - self.origin) * self.turn

    @property
    def centres(self) -> np.ndarray:
        """Of g, e and o, as they were measured."""
        return self.means @ [1, 1j] / self.turn + self.origin

    @cached_property
    def boundaries(self) -> tuple[Boundary, ...]:
        """One for each of PAIRS."""
        return tuple(_boundary(self.means[[*p]], self.covariances[[*p]]) for p in PAIRS)

    def regions(self, standard: np.ndarray) -> np.ndarray:
        """The state, 0 to 2, of each point of the standard frame."""
        ge, go, eo = (
            line.normal[0] * standard.real + line.normal[1] * standard.imag - line.offset
            for line in self.boundaries
        )
        # Three lines need not meet in a point. In the gap, the nearest region wins.
        g, e, o = np.minimum(-ge, -go), np.minimum(ge, -eo), np.minimum(go, eo)
        return np.where(o > np.maximum(g, e), 2, e > g)

    def counts(self, first: np.ndarray, second: np.ndarray, drift: float = 0.0) -> np.ndarray:
        """The joint outcomes of both measurements, turned back by `drift` radians."""
        back = np.exp(-1j * drift)
        before, after = (self.regions(self.standard(shots * back)) for shots in (first, second))
        return joint_counts(before, after)

    def drift(self, first: np.ndarray) -> float:
        """How far, in radians, the carrier's phase has turned since the reference.

        A few degrees push g towards o, and would pass for ionisation. The first measurement
        comes before the probe, so it shows the drift alone.
        """
        shots, centres, drift = first[:_DRIFT_SHOTS], self.centres[:2], 0.0
        for _ in range(10):
            distance = np.abs(shots - centres[:, None] * np.exp(1j * drift))
            nearest = distance.min(axis=0)
            core = nearest <= 2.5 * np.median(nearest)  # three sigma, once the turn is right
            expected = centres[(distance[1] < distance[0]).astype(int)]
            previous, drift = drift, float(np.angle(np.vdot(expected[core], shots[core])))
            if abs(drift - previous) < 2e-3:
                break
        return drift


def _boundary(means: np.ndarray, covariances: np.ndarray) -> Boundary:
    """Across Fisher's direction, where the two tails sum to least."""
    normal = np.linalg.solve(covariances.sum(axis=0), means[1] - means[0])
    normal /= np.linalg.norm(normal)
    centres, widths = means @ normal, np.sqrt(covariances @ normal @ normal)
    cuts = np.linspace(centres[0], centres[1], 401)
    tails = ndtr((centres[0] - cuts) / widths[0]) + ndtr((cuts - centres[1]) / widths[1])
    best = cuts[tails == tails.min()].mean()  # far apart, the tails are 0 over a whole stretch
    return Boundary(normal, float(best), float(1 - tails.min()))


def joint_counts(first: np.ndarray, second: np.ndarray, states: int = 3) -> np.ndarray:
    """How many shots gave outcome i and then j, at [i, j]."""
    return np.bincount(first * states + second, minlength=states**2).reshape(states, states)


@dataclass(frozen=True)
class Conditional:
    """p(j|i) at [..., i, j]. It is NaN where the first outcome was never i."""

    probability: np.ndarray
    error: np.ndarray  # half of Wilson's one-sigma interval, which does not vanish at 0 or 1
    low: np.ndarray  # Wilson's 95 % interval
    high: np.ndarray


def conditional(counts: np.ndarray) -> Conditional:
    totals = counts.sum(axis=-1, keepdims=True)
    totals = np.where(totals > 0, totals, np.nan)
    probability = counts / totals
    centre, half = wilson(probability, totals, _Z95)
    error = wilson(probability, totals, 1.0)[1]
    low, high = np.clip(centre - half, 0, probability), np.clip(centre + half, probability, 1)
    return Conditional(probability, error, low, high)


def wilson(share: np.ndarray, total: np.ndarray, sigmas: float) -> tuple[np.ndarray, np.ndarray]:
    """The centre and half-width of Wilson's score interval."""
    prior = sigmas**2 / total
    half = np.sqrt(prior * share * (1 - share) + prior**2 / 4)
    return (share + prior / 2) / (1 + prior), half / (1 + prior)
