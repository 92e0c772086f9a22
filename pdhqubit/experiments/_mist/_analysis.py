"""A scan of probe detuning and power: transition powers, and the sideband that the qubit bears."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdhqubit.analysis import Analysis
from pdhqubit.config import with_unit
from pdhqubit.experiments._mist._reference import Reference
from pdhqubit.experiments._mist._states import PAIRS, STATES, Classifier, Conditional, conditional
from pdhqubit.experiments._mist._transition import Transition, find_transition

_LARGE_DETUNING = 30  # linewidths; the paper's 20 MHz is 34
_LARGE_DRIFT = 15  # degrees; still followed, but not far from where g could pass for e
_IONISED_BY_MEASURING = 0.1  # share of o in the first measurement


@dataclass(frozen=True)
class Scan:
    detunings: np.ndarray  # below the carrier
    powers: np.ndarray
    counts: np.ndarray  # (detunings, powers, first outcome, second); zeros where not measured
    drifts: np.ndarray  # radians, of each point against its reference
    linewidth: float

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


def analyze_mist(scan: Scan, references: Sequence[Reference], example: Example) -> Analysis:
    transitions = [
        find_transition(scan.powers[scan.measured(row)], counts[scan.measured(row)])
        for row, counts in enumerate(scan.counts)
    ]
    table = conditional(scan.counts)
    tolerated, missing = _tolerated(scan, transitions)
    results = {
        "transitions": list(map(_entry, scan.detunings, transitions)),
        **tolerated,
        "reference": _quality(references),
        "conditional": {
            "powers_dbm": scan.powers.tolist(),
            "probability": table.probability.round(6).tolist(),
            "probability_err": table.error.round(6).tolist(),
            "interval_low": table.low.round(6).tolist(),
            "interval_high": table.high.round(6).tolist(),
        },
    }
    warnings = _reference_warnings(references) + _range_warnings(scan, transitions) + missing
    if (drift := np.degrees(np.abs(scan.drifts).max())) > _LARGE_DRIFT:
        warnings.append(
            f"The phase drifted by up to {drift:.0f} degrees after a reference. "
            "Check the 10 MHz cables, or take fewer powers."
        )
    return Analysis(results, warnings, Details(scan, table, transitions, example))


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
    dbc = error = lower_bound = None
    warnings = []
    if centre.power is None or centre.error is None:
        warnings.append("There is no tolerated sideband without a transition at detuning 0.")
    elif not far or any(transition.below is not None for _, transition in far):
        warnings.append("There is no tolerated sideband without a limit at a large detuning.")
    else:
        limit, worst = min(far, key=lambda pair: pair[0])
        dbc, error = limit - centre.power, float(np.hypot(centre.error, worst.error or 0))
        lower_bound = worst.power is None
    return {
        "tolerated_sideband_dbc": dbc,
        "tolerated_sideband_dbc_err": error,
        # As in the paper: 10 log10 of the ratio of amplitudes.
        "heterodyne_gain_db": None if dbc is None else dbc / 2,
        "heterodyne_gain_db_err": None if error is None else error / 2,
        "tolerated_is_lower_bound": lower_bound,
        "tolerated_from_detuning_hz": None
        if dbc is None
        else float(distance[distance >= large].min()),
    }, warnings


def _quality(references: Sequence[Reference]) -> dict[str, Any] | None:
    """Means over the usable references, with their standard errors."""
    rows = [
        {
            "o_share": reference.clusters.weights[1, 2],
            "bic_gain": reference.clusters.bic_gain,
            "silhouette_two": reference.clusters.silhouettes[0],
            "silhouette_three": reference.clusters.silhouettes[1],
            **{
                f"overlap_fidelity_{STATES[m]}{STATES[n]}": line.overlap_fidelity
                for (m, n), line in zip(PAIRS, reference.classifier.boundaries, strict=True)
            },
        }
        for reference in references
        if reference.clusters and reference.classifier
    ]
    quality: dict[str, Any] = {}
    for key in rows[0] if rows else ():
        values = np.array([row[key] for row in rows])
        quality[key] = float(values.mean())
        error = values.std(ddof=1) / np.sqrt(values.size) if values.size > 1 else None
        quality[f"{key}_err"] = None if error is None else float(error)
    return quality or None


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
