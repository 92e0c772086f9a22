"""A scan of probe detuning and power: transition powers, and the sideband that the qubit bears."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any

import numpy as np

from pdhqubit.analysis import Analysis
from pdhqubit.config import with_unit
from pdhqubit.experiments._mist._reference import Reference
from pdhqubit.experiments._mist._states import PAIRS, STATES, Classifier, Conditional, conditional
from pdhqubit.experiments._mist._transition import Transition, find_transition, ionised_strays

_LARGE_DETUNING = 30  # linewidths; the paper's 20 MHz is 34
_LARGE_DRIFT = 15  # degrees; still followed, but not far from where g could pass for e
_IONISED_BY_MEASURING = 0.1  # share of o in the first measurement
_HISTOGRAMS = (5, 11)  # at most, along detuning and power


@dataclass(frozen=True)
class Scan:
    detunings: np.ndarray  # below the carrier
    powers: np.ndarray
    counts: np.ndarray  # (detunings, powers, first outcome, second); zeros where not measured
    drifts: np.ndarray  # radians, of each point against its reference
    linewidth: float
    three_tones: bool = False  # the detunings are then modulation frequencies
    # The second measurement's shots in the standard frame, at the `shown_points`.
    seconds: dict[tuple[int, int], np.ndarray] = field(default_factory=dict)

    def measured(self, row: int) -> np.ndarray:
        return self.counts[row].any(axis=(1, 2))


@dataclass(frozen=True)
class Example:
    """One reference's shots, for the figure."""

    first: np.ndarray
    second: np.ndarray
    classifier: Classifier | None


@dataclass(frozen=True)
class Details:
    scan: Scan
    table: Conditional
    transitions: list[Transition]
    example: Example


def shown_points(detunings: int, powers: int) -> set[tuple[int, int]]:
    """The rows and columns of the scan whose histograms the figure shows."""
    rows, columns = (
        np.linspace(0, count - 1, most).round().astype(int).tolist()
        for count, most in zip((detunings, powers), _HISTOGRAMS, strict=True)
    )
    return set(product(rows, columns))


def analyze_mist(
    scan: Scan, references: Sequence[Reference], example: Example, again: Sequence[Reference] = ()
) -> Analysis:
    """`again` are fits to the example's shots, resampled."""
    transitions = [
        find_transition(scan.powers[scan.measured(row)], counts[scan.measured(row)])
        for row, counts in enumerate(scan.counts)
    ]
    table = conditional(scan.counts)
    tolerated, missing = _tolerated(scan, transitions)
    results = {
        "transitions": list(map(_entry, scan.detunings, transitions)),
        **tolerated,
        "reference": _quality(references, again),
        "conditional": {
            "powers_dbm": scan.powers.tolist(),
            "probability": table.probability.round(6).tolist(),
            "probability_err": table.error.round(6).tolist(),
            "interval_low": table.low.round(6).tolist(),
            "interval_high": table.high.round(6).tolist(),
        },
    }
    warnings = _reference_warnings(references) + _range_warnings(scan, transitions) + missing
    warnings += _stray_warnings(scan, transitions)
    if (drift := np.degrees(np.abs(scan.drifts).max())) > _LARGE_DRIFT:
        warnings.append(
            f"The phase drifted by up to {drift:.0f} degrees after a reference. "
            "Check the 10 MHz cables, or take fewer powers."
        )
    return Analysis(results, warnings, Details(scan, table, transitions, example))


def _stray_warnings(scan: Scan, transitions: list[Transition]) -> list[str]:
    """A lone ionised point below the transition is a glitch, or a narrow resonance."""
    places = [
        f"{power:g} dBm at {with_unit(scan.detunings[row], 'Hz', 3)}"
        for row, found in enumerate(transitions)
        for power in ionised_strays(scan.powers, scan.counts[row])
        if found.below is None and (found.power is None or power < found.power)
    ]
    if not places:
        return []
    return [
        f"The qubit was ionised at single powers below the transition: {', '.join(places)}. They "
        "were left out. Scan them again, in finer steps: each may be a narrow resonance."
    ]


def _entry(detuning: float, transition: Transition) -> dict[str, float | None]:
    bounds = {"above_dbm": transition.above, "below_dbm": transition.below}
    return {
        "detuning_hz": float(detuning),
        "power_dbm": transition.power,
        "power_dbm_err": transition.error,
        **{key: bound for key, bound in bounds.items() if bound is not None},
    }


def _tolerated(scan: Scan, transitions: list[Transition]) -> tuple[dict[str, Any], list[str]]:
    """The worst of the large detunings, or else the largest, against no detuning."""
    distance = np.abs(scan.detunings)
    centre = next((t for d, t in zip(distance, transitions, strict=True) if d == 0), Transition())
    large = min(_LARGE_DETUNING * scan.linewidth, distance.max())
    far = [
        (limit, transition)
        for row, transition in enumerate(transitions)
        if distance[row] >= large > 0 and (transition.above is None or scan.measured(row)[-1])
        for limit in (transition.power, transition.above, transition.below)
        if limit is not None
    ]
    dbm = dbm_err = dbc = error = lower_bound = None
    warnings = []
    if not far or any(transition.below is not None for _, transition in far):
        warnings.append("There is no tolerated sideband without a limit at a large detuning.")
    else:
        dbm, worst = min(far, key=lambda pair: pair[0])
        dbm_err, lower_bound = worst.error, worst.power is None
        if centre.power is None or centre.error is None:
            warnings.append(
                "There is no tolerated sideband in dBc without a transition at detuning 0."
            )
        else:
            dbc, error = dbm - centre.power, float(np.hypot(centre.error, dbm_err or 0))
    return {
        "tolerated_sideband_dbm": dbm,
        "tolerated_sideband_dbm_err": dbm_err,
        "tolerated_sideband_dbc": dbc,
        "tolerated_sideband_dbc_err": error,
        # As in the paper: 10 log10 of the ratio of amplitudes.
        "heterodyne_gain_db": None if dbc is None else dbc / 2,
        "heterodyne_gain_db_err": None if error is None else error / 2,
        "tolerated_is_lower_bound": lower_bound,
        "tolerated_from_detuning_hz": None
        if dbm is None
        else float(distance[distance >= large].min()),
    }, warnings


def _quality(references: Sequence[Reference], again: Sequence[Reference]) -> dict[str, Any] | None:
    """Means over the usable references, with their standard errors.

    A few references show their own scatter badly, so it is pooled with that of the resampled one.
    """
    groups = [
        [_quantities(one) for one in group if one.classifier] for group in (references, again)
    ]
    quality: dict[str, Any] = {}
    for key in groups[0][0] if groups[0] else ():
        values = [np.array([row[key] for row in group]) for group in groups if group]
        squares = sum(np.sum((own - own.mean()) ** 2) for own in values)
        freedom = sum(own.size - 1 for own in values)
        quality[key] = float(values[0].mean())
        error = np.sqrt(squares / freedom / values[0].size) if freedom > 2 else None
        quality[f"{key}_err"] = None if error is None else float(error)
    return quality or None


def _quantities(reference: Reference) -> dict[str, float]:
    clusters, classifier = reference.clusters, reference.classifier
    assert clusters and classifier
    return {
        "o_share": clusters.weights[1, 2],
        "bic_gain": clusters.bic_gain,
        "silhouette_two": clusters.silhouettes[0],
        "silhouette_three": clusters.silhouettes[1],
        **{
            f"overlap_fidelity_{STATES[m]}{STATES[n]}": line.overlap_fidelity
            for (m, n), line in zip(PAIRS, classifier.boundaries, strict=True)
        },
    }


def _reference_warnings(references: Sequence[Reference]) -> list[str]:
    warnings = [f"Reference {k} {r.problem}" for k, r in enumerate(references) if r.problem]
    if any(reference.against_geometry for reference in references):
        warnings.append(
            "g and e are labelled by their decay, which contradicts where o lies. "
            "Check the sign of dispersive_shift in the config."
        )
    early = [r.clusters.weights[0, 2] for r in references if r.clusters and r.classifier]
    if early and np.median(early) > _IONISED_BY_MEASURING:
        warnings.append(
            f"{100 * np.median(early):.0f} % of the shots are in o before the probe. "
            "Lower carrier_power, or lengthen readout.shot_period."
        )
    return warnings


def _range_warnings(scan: Scan, transitions: list[Transition]) -> list[str]:
    warnings = []
    for row, transition in enumerate(transitions):
        where = f"At a detuning of {with_unit(scan.detunings[row], 'Hz')}"
        if transition.below is not None:
            warnings.append(
                f"{where} the qubit is already ionised at {transition.below:g} dBm. "
                "Start the powers lower."
            )
        elif (
            transition.above is not None and transition.above < scan.powers[scan.measured(row)][-1]
        ):
            warnings.append(
                f"{where} o grows above {transition.above:g} dBm, at too few powers to confirm "
                "a transition."
            )
    return warnings
