"""What a readout does to the qubit, from the outcomes of two in a row."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdhqubit._errors import InputError
from pdhqubit.analysis._discrimination import MIN_SHOTS
from pdhqubit.analysis._result import Analysis, plain

_RESAMPLES = 2000
_LEAST_CONTRAST = 5.0  # standard errors; the matrix that is inverted must be far from singular


def analyze_two_readouts(prepared: ArrayLike, first: ArrayLike, second: ArrayLike) -> Analysis:
    """The QND fidelity and the transition matrix, free of the second readout's own errors.

    The first readout shows how often each state is misread, and that is taken out of the second.
    It assumes good preparation. An entry may come out a little below 0 or above 1.

    Args:
        prepared: The state in which each shot was prepared: 0 for g, 1 for e.
        first: The outcome of its first readout, 0 or 1.
        second: The outcome of its second.

    Returns:
        `qnd_fidelity`; `transition_matrix`, as [state before][state after]; the first readout's
        `assignment_fidelity` and `assignment_matrix`, as [state][outcome]; and `repeatability`,
        the mean chance that an outcome comes again. Each has its `_err`, by bootstrap. `counts`
        is [prepared][first][second].
    """
    columns = [np.asarray(column) for column in (prepared, first, second)]
    if len({column.shape for column in columns}) > 1 or not np.isin(columns, (0, 1)).all():
        raise InputError("prepared and the two outcomes must each be 0 or 1, once for each shot.")
    cells = np.ravel_multi_index([column.astype(int).ravel() for column in columns], (2, 2, 2))
    counts = np.bincount(cells, minlength=8).reshape(2, 2, 2)
    shots = counts.sum(axis=(1, 2))

    random = np.random.default_rng(0)
    # Half a count in each cell keeps the error of a flawless sample above zero.
    shares = (counts.reshape(2, 4) + 0.5) / (shots[:, None] + 2)
    resampled = random.multinomial(shots, shares, (_RESAMPLES, 2)).reshape(-1, 2, 2, 2)
    with np.errstate(all="ignore"):
        values = _results(counts)
        errors = {key: np.nan_to_num(x).std(axis=0) for key, x in _results(resampled).items()}

    warnings, missing = [], set()
    contrast = abs(values["assignment_fidelity"] - 0.5) / (errors["assignment_fidelity"] or 1)
    if shots.min() < MIN_SHOTS:
        missing = set(values)
        warnings.append(
            f"No QND fidelity: it takes {MIN_SHOTS} shots of each state, "
            f"and there are {shots[0]} of g and {shots[1]} of e."
        )
    elif contrast < _LEAST_CONTRAST:
        missing = {"qnd_fidelity", "transition_matrix"}
        warnings.append("No QND fidelity: the first readout does not tell g from e.")
    results: dict[str, Any] = {}
    for key, value in values.items():
        results[key], results[f"{key}_err"] = (
            (None, None) if key in missing else (value, errors[key])
        )
    return Analysis(plain(results | {"counts": counts}), warnings)


def _results(counts: NDArray) -> dict[str, NDArray]:
    """The last three axes are the prepared state and the two outcomes."""
    joint = counts / counts.sum(axis=(-2, -1), keepdims=True)
    assignment, read_later = joint.sum(axis=-1), joint.sum(axis=-2)[..., 1]
    from_g, from_e = assignment[..., :1, 1], assignment[..., 1:, 1]
    excited = (read_later - from_g) / (from_e - from_g)  # the 2 x 2 matrix, inverted
    transition = np.stack([1 - excited, excited], axis=-1)
    pooled = joint.sum(axis=-3)

    def diagonal(matrix: NDArray) -> NDArray:
        return np.asarray(np.trace(matrix, axis1=-2, axis2=-1) / 2)

    return {
        "qnd_fidelity": diagonal(transition),
        "transition_matrix": transition,
        "assignment_fidelity": diagonal(assignment),
        "assignment_matrix": assignment,
        "repeatability": diagonal(pooled / pooled.sum(axis=-1, keepdims=True)),
    }
