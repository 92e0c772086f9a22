"""Gaussian clouds that the prepared states share, each state in its own proportions.

Points are (shots, 1 or 2), in units of the noise. Decay, preparation errors and leakage put a
state's shots into other states' clouds, so sharing the clouds needs few parameters. A flat floor
takes up outliers.
"""

from dataclasses import dataclass

import numpy as np

_ITERATIONS = 100
_LEAST_VARIANCE = 0.02


@dataclass(frozen=True)
class Mixture:
    means: np.ndarray  # (clouds, dimensions)
    covariances: np.ndarray  # (clouds, dimensions, dimensions)
    weights: np.ndarray  # (states, clouds + 1); the last is the floor's
    floor: float

    def densities(self, points: np.ndarray) -> np.ndarray:
        """(clouds + 1, shots)"""
        whitening = np.linalg.inv(np.linalg.cholesky(self.covariances))
        distance = (whitening @ (points.T - self.means[:, :, None])) ** 2
        height = np.linalg.det(whitening) / (2 * np.pi) ** (points.shape[1] / 2)
        gaussians = height[:, None] * np.exp(-0.5 * np.minimum(distance.sum(axis=1), 200))
        return np.vstack([gaussians, np.full(len(points), self.floor)])

    def likelihoods(self, points: np.ndarray) -> np.ndarray:
        """(states, shots)"""
        return self.weights @ self.densities(points)

    def bic(self, points: np.ndarray, states: np.ndarray) -> float:
        clouds, dimensions = self.means.shape
        parameters = clouds * (dimensions * (dimensions + 3) / 2 + len(self.weights))
        own = self.likelihoods(points)[states, np.arange(len(points))]
        return float(parameters * np.log(len(points)) - 2 * np.log(own).sum())


def fit_mixture(points: np.ndarray, states: np.ndarray) -> Mixture:
    """One cloud for each state, and up to three more for as long as the BIC falls."""
    count = states.max() + 1
    means = np.array([np.median(points[states == state], axis=0) for state in range(count)])
    best = converge(points, states, means)
    for _ in range(3):
        means = np.vstack([best.means, _least_explained(points, states, best)])
        grown = converge(points, states, means)
        if grown.bic(points, states) >= best.bic(points, states):
            break
        best = grown
    return best


def converge(points: np.ndarray, states: np.ndarray, means: np.ndarray) -> Mixture:
    """Expectation-maximisation from round clouds at `means`."""
    members = np.eye(states.max() + 1)[states]
    unit = np.eye(points.shape[1])
    extent = np.ptp(np.percentile(points, [5, 95], axis=0), axis=0) + 20
    weights = np.full((members.shape[1], len(means) + 1), 1 / len(means))
    weights[:, -1] = 0.01
    clouds = Mixture(means, np.array([unit] * len(means)), weights, 1 / extent.prod())
    previous = -np.inf
    for _ in range(_ITERATIONS):
        shares = clouds.densities(points) * (clouds.weights.T @ members.T)
        total = shares.sum(axis=0)
        if abs((likelihood := np.log(total).mean()) - previous) < 1e-4:
            break
        previous = likelihood
        shares /= total
        counts = (shares @ members).T + 0.1
        shares = shares[:-1]
        # Two imaginary shots of unit noise keep a small cloud from collapsing onto a point.
        sizes = shares.sum(axis=1)[:, None]
        means = (shares @ points + 1e-6 * clouds.means) / (sizes + 1e-6)
        offsets = points.T - means[:, :, None]
        scatter = (offsets * shares[:, None]) @ offsets.transpose(0, 2, 1)
        covariances = (scatter + 2 * unit) / (sizes[:, None] + 2) + _LEAST_VARIANCE * unit
        clouds = Mixture(means, covariances, counts / counts.sum(axis=1)[:, None], clouds.floor)
    return clouds


def _least_explained(points: np.ndarray, states: np.ndarray, clouds: Mixture) -> np.ndarray:
    """The shot at which a small new cloud would raise the likelihood most."""
    explained = clouds.likelihoods(points)[states, np.arange(len(points))]
    poorest = np.argsort(explained)[: max(len(points) // 20, 1)]
    trials = np.vstack(
        [points[:: len(points) // 50 + 1], points[poorest[:: poorest.size // 50 + 1]]]
    )
    height = (2 * np.pi) ** (-points.shape[1] / 2)

    def gain(centre: np.ndarray) -> float:
        new = height * np.exp(-0.5 * np.minimum(((points - centre) ** 2).sum(axis=1), 200))
        return np.log(0.98 + 0.02 * new / explained).sum()

    return max(trials, key=gain)
