"""Whether shots hold three clusters: K-means to start, Gaussian mixtures to decide."""

import warnings
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.spatial.distance import cdist

from pdhqubit.analysis import converge

# Shots that decay while they are measured trail from e to g, and the BIC alone would count them.
LEAST_WEIGHT = 0.05
# In the clusters' own standard deviations. Any closer, and a light one is only a shoulder.
LEAST_SEPARATION = 2.5
_SILHOUETTE_SHOTS = 500
_PAIR_SHOTS = 1500
_FITTED_SHOTS = 20_000  # of each measurement


@dataclass(frozen=True)
class Clusters:
    """Three Gaussians, shared by both measurements. The last is the rarest in the first."""

    centres: np.ndarray  # (3,), complex
    covariances: np.ndarray  # (3, 2, 2)
    weights: np.ndarray  # (2 measurements, 3)
    bic_gain: float  # the BIC of two Gaussians less that of three
    pair_separation: float  # of the two that the first measurement shows alone; 0 if it shows one
    silhouettes: tuple[float, float]  # of K-means on the second, with two clusters and three

    @property
    def separation(self) -> float:
        """Of the closest two."""
        means = _points(self.centres)
        pairs = ([*pair] for pair in combinations(range(3), 2))
        return min(_separation(means[pair], self.covariances[pair]) for pair in pairs)

    @property
    def three(self) -> bool:
        return bool(
            self.bic_gain > 0
            and self.weights[1, 2] >= LEAST_WEIGHT
            and self.separation >= LEAST_SEPARATION
        )


def find_clusters(first: np.ndarray, second: np.ndarray) -> Clusters | None:
    """Fit complex shots before and after the probe. None if they have no spread to fit.

    Sharing the Gaussians holds g and e in place when the probe has all but emptied one of them.
    """
    first, second = (np.asarray(z[np.isfinite(z)], complex) for z in (first, second))
    if min(first.size, second.size) < 4:
        return None
    first, second = _without_glitches(first[:_FITTED_SHOTS], second[:_FITTED_SHOTS])
    pair = _k_means(first, _halves(first))[0]
    noise = np.median(_distance(first, pair)) / np.sqrt(2 * np.log(2))  # Rayleigh's median
    if not noise > 1e-9 * np.abs(pair).max():
        return None
    origin = pair.mean()
    first, second, pair = ((z - origin) / noise for z in (first, second, pair))

    points = _points(np.concatenate([first, second]))
    measurement = np.repeat([0, 1], [first.size, second.size])
    crowd = _farthest_crowd(second, pair)
    trio, labels = _k_means(second, np.append(pair, crowd))
    two = converge(points, measurement, _points(pair))
    # K-means would rather halve a heavy cluster than keep a light one; then start from the crowd.
    distance = _distance(trio, pair)
    newcomer = trio[np.argmax(distance)] if distance.max() > LEAST_SEPARATION else crowd
    three = converge(points, measurement, _points(np.append(pair, newcomer)))
    order = np.argsort(-three.weights[0, :3])
    return Clusters(
        centres=origin + noise * (three.means[order] @ [1, 1j]),
        covariances=noise**2 * three.covariances[order],
        weights=three.weights[:, order],
        bic_gain=two.bic(points, measurement) - three.bic(points, measurement),
        pair_separation=_pair_separation(_points(first[:_PAIR_SHOTS]), _points(pair)),
        silhouettes=(silhouette(second, _k_means(second, pair)[1]), silhouette(second, labels)),
    )


def silhouette(shots: np.ndarray, labels: np.ndarray) -> float:
    """Rousseeuw's mean score, on the first few hundred shots; NaN for one cluster."""
    points = _points(shots[:_SILHOUETTE_SHOTS])
    own = labels[: len(points), None] == np.unique(labels[: len(points)])
    if own.shape[1] < 2:
        return np.nan
    sums, sizes = cdist(points, points) @ own, own.sum(axis=0)
    fellows = own @ sizes - 1
    within = sums[own] / np.maximum(fellows, 1)
    between = np.where(own, np.inf, sums / sizes).min(axis=1)
    return float(np.mean((fellows > 0) * (between - within) / np.maximum(between, within)))


def _k_means(shots: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "One of the clusters is empty")  # it stays where it was
        centres, labels = kmeans2(_points(shots), _points(start), minit="matrix")
    return centres @ [1, 1j], labels


def _without_glitches(*measurements: np.ndarray) -> list[np.ndarray]:
    """A few shots far from all the rest would capture a K-means centre."""
    kept = []
    for shots in measurements:
        radius = np.abs(shots - np.median(shots.real) - 1j * np.median(shots.imag))
        kept.append(shots[radius <= 3 * np.quantile(radius, 1 - LEAST_WEIGHT / 2)])
    return kept


def _halves(shots: np.ndarray) -> np.ndarray:
    """The quartiles along the direction of widest spread."""
    offsets = shots - shots.mean()
    axis = np.exp(0.5j * np.angle(np.mean(offsets**2)))
    return shots.mean() + axis * np.quantile((offsets / axis).real, [0.25, 0.75])


def _farthest_crowd(shots: np.ndarray, pair: np.ndarray) -> complex:
    """The densest spot among the tenth of the shots that lie farthest from the pair."""
    distance = _distance(shots, pair)
    far = shots[distance >= np.quantile(distance, 0.9)][:300]
    return far[np.argmax((np.abs(far[:, None] - far) < 1.5).sum(axis=1))]


def _pair_separation(points: np.ndarray, start: np.ndarray) -> float:
    group = np.zeros(len(points), int)
    one, two = (converge(points, group, means) for means in (start.mean(axis=0)[None], start))
    if two.bic(points, group) >= one.bic(points, group):
        return 0.0
    return _separation(two.means, two.covariances)


def _separation(means: np.ndarray, covariances: np.ndarray) -> float:
    step = means[1] - means[0]
    return float(np.sqrt(step @ np.linalg.solve(covariances.mean(axis=0), step)))


def _distance(shots: np.ndarray, centres: np.ndarray) -> np.ndarray:
    return np.abs(shots - centres[:, None]).min(axis=0)


def _points(shots: np.ndarray) -> np.ndarray:
    return np.column_stack([shots.real, shots.imag])
