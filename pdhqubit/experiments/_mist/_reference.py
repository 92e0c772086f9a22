"""A reference measurement: name its three clusters, or say what to change if it has fewer."""

from dataclasses import dataclass

import numpy as np

from pdhqubit.experiments._mist._clusters import (
    LEAST_SEPARATION,
    LEAST_WEIGHT,
    Clusters,
    find_clusters,
)
from pdhqubit.experiments._mist._states import Classifier, conditional

_CLEAR_DECAY = 0.1  # p(g|e) less p(e|g); misassigned o cannot give this much
_SURVIVES = 0.6  # p(g|g); shots that fall back from o cannot fill e this far
_RESAMPLES = 16


@dataclass(frozen=True)
class Reference:
    """It has a `classifier` or else a `problem`, which says what to change."""

    clusters: Clusters | None
    classifier: Classifier | None = None
    problem: str | None = None
    against_geometry: bool = False  # decay gave the opposite labels, and was believed


def fit_reference(first: np.ndarray, second: np.ndarray, dispersive_shift: float) -> Reference:
    """From the complex shots before and after a probe that ionises some of them.

    Only the sign of the shift (e's resonance less g's) is used.
    """
    clusters = find_clusters(first, second)
    if (problem := _problem(clusters)) or clusters is None:
        return Reference(clusters, problem=problem)

    # A resonator's response runs clockwise round a circle as its resonance falls.
    a, b, o = clusters.centres
    clockwise = ((o - a) / (b - a)).imag < 0
    order = [0, 1, 2] if clockwise == (dispersive_shift < 0) else [1, 0, 2]
    classifier = _in_standard_frame(clusters, order)
    if _e_is_ground(classifier.counts(first, second)):
        swapped = _in_standard_frame(clusters, [order[1], order[0], 2])
        return Reference(clusters, swapped, against_geometry=True)
    return Reference(clusters, classifier)


def resampled(first: np.ndarray, second: np.ndarray, dispersive_shift: float) -> list[Reference]:
    """Fits to shots drawn with replacement, which scatter as repeats of the reference would."""
    random = np.random.default_rng(0)
    draws = (random.integers(first.size, size=first.size) for _ in range(_RESAMPLES))
    return [fit_reference(first[drawn], second[drawn], dispersive_shift) for drawn in draws]


def _problem(clusters: Clusters | None) -> str | None:
    if clusters is None or clusters.pair_separation < LEAST_SEPARATION:
        return (
            "does not tell g from e. Raise carrier_power or shots, and check "
            "carrier_frequency and the pi pulse (`pdhqubit run tune-up`)."
        )
    before, after = clusters.weights[:, 2]
    if clusters.bic_gain <= 0 or after - before < LEAST_WEIGHT:
        return (
            "has no third cluster. Raise reference_power by 2 dB at a time, until its probe "
            f"ionises at least {100 * LEAST_WEIGHT:.0f} % of the shots."
        )
    if not clusters.three:
        return (
            f"has no third cluster clear of g and e (it is {clusters.separation:.1f} sigma off). "
            "Raise reference_power. If that does not help, raise carrier_power, or lower it if "
            "the measurement itself ionises."
        )
    return None


def _e_is_ground(counts: np.ndarray) -> bool:
    """Whether what is labelled e stays put, while what is labelled g clearly decays into it."""
    table = conditional(counts)
    excess = table.probability[0, 1] - table.probability[1, 0]
    noise = np.hypot(table.error[0, 1], table.error[1, 0])
    return bool(excess > _CLEAR_DECAY + 3 * noise and table.probability[1, 1] > _SURVIVES)


def _in_standard_frame(clusters: Clusters, order: list[int]) -> Classifier:
    g, e, o = centres = clusters.centres[order]
    origin, turn = (g + e) / 2, np.exp(-1j * np.angle(e - g))
    if ((o - origin) * turn).imag < 0:
        turn = -turn
    rotation = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
    moved = (centres - origin) * turn
    covariances = rotation @ clusters.covariances[order] @ rotation.T
    return Classifier(origin, turn, np.column_stack([moved.real, moved.imag]), covariances)
