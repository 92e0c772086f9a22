"""A reference measurement: name its three clusters, or say what to change if it has fewer."""

from dataclasses import dataclass

import numpy as np

from pdhqubit.analysis._mist_clusters import (
    LEAST_SEPARATION,
    LEAST_WEIGHT,
    Clusters,
    find_clusters,
)
from pdhqubit.analysis._mist_states import Classifier, conditional

_CLEAR_DECAY = 0.1  # p(g|e) less p(e|g); misassigned o cannot give this much
_MOSTLY_IONISED = 0.6  # then more of e comes down from o than stays from the first measurement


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
    if clusters is None or clusters.pair_separation < LEAST_SEPARATION:
        return Reference(
            clusters,
            problem="does not tell g from e. Raise carrier_power or shots, and check "
            "carrier_frequency and the pi pulse (`pdhqubit run tune-up`).",
        )
    if not clusters.three:
        return Reference(clusters, problem=f"has no third cluster{_cure(clusters)}")

    # A resonator's response runs clockwise round a circle as its resonance falls.
    a, b, o = clusters.centres
    clockwise = ((o - a) / (b - a)).imag < 0
    order = [0, 1, 2] if clockwise == (dispersive_shift < 0) else [1, 0, 2]
    classifier = _in_standard_frame(clusters, order)
    if clusters.weights[1, 2] < _MOSTLY_IONISED and _climbs(classifier.counts(first, second)):
        swapped = _in_standard_frame(clusters, [order[1], order[0], 2])
        return Reference(clusters, swapped, against_geometry=True)
    return Reference(clusters, classifier)


def _cure(clusters: Clusters) -> str:
    weight = clusters.weights[1, 2]
    if clusters.bic_gain > 0 and weight >= LEAST_WEIGHT:
        return (
            f" apart from g and e (the closest two are {clusters.separation:.1f} sigma apart). "
            "Raise carrier_power, or move carrier_frequency nearer to e's resonance; "
            "if the probe may be too weak to ionise, raise reference_power."
        )
    return (
        f" with {100 * LEAST_WEIGHT:.0f} % of its shots. Raise reference_power by 2 dB at a time "
        "until its probe ionises the qubit."
    )


def _climbs(counts: np.ndarray) -> bool:
    """Whether, under these labels, g turns into e clearly more often than e decays."""
    table = conditional(counts)
    excess = table.probability[0, 1] - table.probability[1, 0]
    return bool(excess > _CLEAR_DECAY + 3 * np.hypot(table.error[0, 1], table.error[1, 0]))


def _in_standard_frame(clusters: Clusters, order: list[int]) -> Classifier:
    g, e, o = centres = clusters.centres[order]
    origin, turn = (g + e) / 2, np.exp(-1j * np.angle(e - g))
    if ((o - origin) * turn).imag < 0:
        turn = -turn
    rotation = np.array([[turn.real, -turn.imag], [turn.imag, turn.real]])
    moved = (centres - origin) * turn
    covariances = rotation @ clusters.covariances[order] @ rotation.T
    return Classifier(origin, turn, np.column_stack([moved.real, moved.imag]), covariances)
