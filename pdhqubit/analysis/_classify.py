"""How well single shots tell two or three prepared states apart, and what else is in them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import linear_sum_assignment

from pdhqubit._errors import InputError
from pdhqubit.analysis._classify_frame import NoiseFrame, noise_frame
from pdhqubit.analysis._classify_mixture import Mixture, fit_mixture
from pdhqubit.analysis._discrimination import MIN_SHOTS
from pdhqubit.analysis._missing import is_measured
from pdhqubit.analysis._qnd import analyze_two_readouts
from pdhqubit.analysis._result import Analysis

_FOLDS = 5
_FITTED_SHOTS = 10_000  # of each state; more no longer move a boundary
_LEAST_SHARE = 0.02  # of a prepared state's shots, for a cloud to be worth a warning


@dataclass(frozen=True)
class Classifier:
    frame: NoiseFrame
    mixture: Mixture

    def assign(self, values: np.ndarray) -> np.ndarray:
        """The likeliest state of each shot, every state being equally likely beforehand."""
        chunks = np.array_split(values, values.size // 100_000 + 1)
        return np.concatenate(
            [self.mixture.likelihoods(self.frame.points(c)).argmax(axis=0) for c in chunks]
        )


@dataclass(frozen=True)
class Classified:
    values: np.ndarray
    prepared: np.ndarray
    classifier: Classifier


def classify(values: ArrayLike, prepared: ArrayLike, states: Sequence[str]) -> Analysis:
    """Cross-validated assignment of complex shots. `prepared` indexes `states`; -1 is no label.

    Rows of the confusion matrix are prepared states. The scale, the number of clouds and their
    shapes are all learned inside the training folds.
    """
    values, prepared = np.asarray(values, complex), np.asarray(prepared, int)
    usable = is_measured(values) & (prepared >= 0)
    warnings = _left_out(usable)
    values, prepared = values[usable], prepared[usable]
    counts = np.bincount(prepared, minlength=len(states))
    if counts.min() < MIN_SHOTS:
        raise InputError(
            f"state {states[int(counts.argmin())]!r} has {counts.min()} usable shots. "
            f"Give at least {MIN_SHOTS} of each."
        )
    if (values == values[0]).all():
        raise InputError(
            "every shot has the same value. Check that these are the signal's columns."
        )

    assigned = _out_of_fold(values, prepared)
    confusion = np.array(
        [
            np.bincount(assigned[prepared == k], minlength=len(states)) / n
            for k, n in enumerate(counts)
        ]
    )
    # One more right and one more wrong shot, so that a perfect score still has an error.
    smoothed = (confusion * counts[:, None] + 1) / (counts[:, None] + 2)
    errors = np.sqrt(smoothed * (1 - smoothed) / counts[:, None])
    fidelity = float(np.diag(confusion).mean())
    fidelity_err = float(np.linalg.norm(np.diag(errors)) / len(states))
    if fidelity < 1 / len(states) + 3 * fidelity_err:
        warnings.append("The states cannot be told apart: the fidelity is that of guessing.")

    classifier = _train(values, prepared)
    extra = _extra_clouds(classifier, values, prepared, states)
    warnings += [
        f"An extra cloud at I = {cloud['i']:.4g}, Q = {cloud['q']:.4g} belongs to no prepared "
        f"state. It holds {cloud['share']:.0%} of the shots of {cloud['fed_by']}: the readout may "
        "be driving the qubit to a higher level. Try a lower power."
        for cloud in extra
    ]
    results = {
        "fidelity": fidelity,
        "fidelity_err": fidelity_err,
        "confusion": confusion.tolist(),
        "confusion_err": errors.tolist(),
        "states": list(states),
        "shots": counts.tolist(),
        "quadratures": classifier.frame.dimensions,
        "extra_clouds": extra,
    }
    return Analysis(results, warnings, Classified(values, prepared, classifier))


def classify_twice(
    first: np.ndarray, second: np.ndarray, prepared: np.ndarray, states: Sequence[str]
) -> Analysis:
    """`classify` of the first readout, and the QND fidelity from both. They may be outcomes."""
    if len(states) != 2:
        raise InputError(
            f"there are {len(states)} prepared states. Two readouts take g and e only."
        )
    usable = is_measured(first) & is_measured(second) & (prepared >= 0)
    if np.unique(first[usable]).size <= 2:
        levels = np.unique([first[usable], second[usable]])
        if levels.size > 2:
            raise InputError("the two readouts are not in the same units. Save both alike.")
        once = Analysis(
            {"states": list(states), "shots": np.bincount(prepared[usable], minlength=2)}
        )
        once.warnings.extend(_left_out(usable))
        # Outcomes other than 0 and 1, such as +1 and -1, are named after the state that gives them.
        excited = 1.0
        if not np.isin(levels, (0, 1)).all():
            excited = max(levels, key=lambda v: np.mean((first == v)[usable] == prepared[usable]))
        outcomes = [values[usable] == excited for values in (first, second)]
    else:
        once = classify(np.where(usable, first, np.nan), prepared, states)
        outcomes = [once.details.classifier.assign(values[usable]) for values in (first, second)]
    twice = analyze_two_readouts(prepared[usable], *outcomes)
    plainly = {
        new + suffix: twice.results[old + suffix]
        for new, old in (("fidelity", "assignment_fidelity"), ("confusion", "assignment_matrix"))
        for suffix in ("", "_err")
    }
    if once.details is None and plainly["fidelity"] is not None and plainly["fidelity"] < 0.5:
        once.warnings.append(
            f"The fidelity is below 0.5. {states[0]!r} is taken as outcome 0 and {states[1]!r} as "
            "outcome 1. If it is the other way round, label the shots with the outcomes they "
            "should give."
        )
    results = plainly | once.results | twice.results
    return Analysis(results, once.warnings + twice.warnings, once.details)


def _left_out(usable: np.ndarray) -> list[str]:
    lost = int((~usable).sum())
    return [f"Left out {lost} of {usable.size} shots that lack a value or a label."] * bool(lost)


def _train(values: np.ndarray, prepared: np.ndarray) -> Classifier:
    rng = np.random.default_rng(0)
    rows = [np.flatnonzero(prepared == state) for state in range(prepared.max() + 1)]
    kept = np.sort(np.concatenate([rng.permutation(own)[:_FITTED_SHOTS] for own in rows]))
    frame = noise_frame(values[kept], prepared[kept])
    return Classifier(frame, fit_mixture(frame.points(values[kept]), prepared[kept]))


def _out_of_fold(values: np.ndarray, prepared: np.ndarray) -> np.ndarray:
    from sklearn.model_selection import StratifiedKFold

    assigned = np.empty_like(prepared)
    folds = StratifiedKFold(_FOLDS, shuffle=True, random_state=0)
    for train, test in folds.split(prepared, prepared):
        assigned[test] = _train(values[train], prepared[train]).assign(values[test])
    return assigned


def _extra_clouds(
    classifier: Classifier, values: np.ndarray, prepared: np.ndarray, states: Sequence[str]
) -> list[dict[str, float | str]]:
    """The fitted clouds that are peaks of their own, away from where each state is densest."""
    mixture, points = classifier.mixture, classifier.frame.points(values)
    weights = mixture.weights[:, :-1]
    heights = weights / np.sqrt(np.linalg.det(mixture.covariances))
    taken = list(linear_sum_assignment(np.log(heights), maximize=True)[1])
    extra: list[dict[str, float | str]] = []
    for cloud in np.argsort(-weights.max(axis=0)):
        state, centre = int(weights[:, cloud].argmax()), mixture.means[cloud]
        share, own = weights[state, cloud], points[prepared == state]
        width = max(1.0, np.sqrt(np.linalg.eigvalsh(mixture.covariances[cloud])[0]))
        apart = np.linalg.norm(mixture.means[taken] - centre, axis=1).min() > 2.5
        if apart and share >= _LEAST_SHARE and _is_peak((own - centre) / width):
            taken.append(cloud)
            place = classifier.frame.value(centre)
            extra.append(
                {
                    "i": place.real,
                    "q": place.imag,
                    "fed_by": states[state],
                    "share": float(share),
                    "share_err": float(np.sqrt(share * (1 - share) / len(own))),
                }
            )
    return extra


def _is_peak(offsets: np.ndarray) -> bool:
    """Whether shots thin out in every direction from the origin. Along a T1 tail they do not."""
    offsets = offsets[np.linalg.norm(offsets, axis=1) < 4.5]
    angles = np.linspace(0, 2 * np.pi, 16 if offsets.shape[1] == 2 else 2, endpoint=False)
    directions = np.column_stack([np.cos(angles), np.sin(angles)])[:, : offsets.shape[1]]

    def count(centre: np.ndarray | float) -> int:
        return int((np.linalg.norm(offsets - centre, axis=1) < 1).sum())

    peak = count(0.0)
    pass_height = max(min(count(r * way) for r in (1.5, 2, 2.5, 3, 3.5)) for way in directions)
    return pass_height < 0.7 * peak and peak - pass_height > 3 * np.sqrt(peak + pass_height)
