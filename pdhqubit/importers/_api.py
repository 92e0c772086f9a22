"""`fit-resonator` and `classify` on arrays, and what they share with the commands."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdhqubit import analysis
from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis, Geometry, plain
from pdhqubit.importers._cells import Setting
from pdhqubit.importers._dataset import dataset, unnamed_dims
from pdhqubit.importers._fields import Fields
from pdhqubit.importers._open import Reading
from pdhqubit.importers._options import Options
from pdhqubit.importers._shots import Shots, shots_of
from pdhqubit.importers._trace import Trace, traces_of

_MOST_REASONS = 5


@dataclass(frozen=True)
class Result:
    """The analysis of one cell."""

    setting: Setting
    analysis: Analysis

    @property
    def where(self) -> str:
        """'power = -30: ' for one part of a sweep."""
        return _where(self.setting)


def fit_resonator(
    frequency: ArrayLike, s21: ArrayLike, geometry: Geometry | None = None, *, centre: float = 0.0
) -> Analysis:
    """Find and fit every resonator in a frequency sweep.

    Args:
        frequency: The frequencies in Hz, in any order.
        s21: The complex response, at any scale. A real array is a magnitude: in dB if any value is
            negative, and otherwise linear. A matrix is one trace for each index of its other axes.
        geometry: "hanger", "reflection" or "transmission". By default a dip is a hanger and a peak
            is transmission.
        centre: A frequency in Hz that is added to `frequency`, if that holds offsets.

    Returns:
        `results` and `warnings`, as `pdhqubit fit-resonator --json` prints them. Several resonators
        or traces are listed under `results["cells"]`.

    Raises:
        InputError: The shapes do not match, or there are fewer than 10 points.
    """
    options = Options(frequency_unit="Hz", centre=centre)
    values = _numbers("s21", s21)
    is_linear = values.dtype.kind != "c" and not (values < 0).any()
    name = "magnitude (V)" if is_linear and values.shape[-1:] != (2,) else "s21"
    arrays = {"frequency": _numbers("frequency", frequency), name: values}
    return _on_arrays("fit_resonator", arrays, options, traces_of, lambda t: fit_trace(t, geometry))


def classify(
    shots: ArrayLike, prepared: ArrayLike | None = None, *, second: ArrayLike | None = None
) -> Analysis:
    """The cross-validated fidelity with which single shots tell two or three states apart.

    Args:
        shots: I + iQ of each shot, in any unit; or one quadrature; or I and Q along a last axis.
            Any further axis is a sweep.
        prepared: The state of each shot, or of each row: 0, 1, 2, or any words. If it is left out,
            `shots` has one row for each of g, e and perhaps f.
        second: A second readout after each of `shots`. It adds `qnd_fidelity` and
            `transition_matrix`. Both may then be outcomes, 0 or 1.

    Returns:
        `results` and `warnings`, as `pdhqubit classify --json` prints them. A sweep is listed
        under `results["cells"]`.

    Raises:
        InputError: The shapes do not match, or a state has fewer than 10 shots.
    """
    arrays = {"shots": _numbers("shots", shots)}
    if second is not None:
        arrays = {"first": arrays["shots"], "second": _numbers("second", second)}
        if arrays["first"].shape != arrays["second"].shape:
            raise InputError("classify: shots and second differ in shape. Give both for each shot.")
    if prepared is not None:
        labels = np.asarray(prepared)
        arrays["prepared"] = labels.astype(float if labels.dtype.kind in "biuf" else str)
    return _on_arrays("classify", arrays, Options(), shots_of, classify_shots)


def fit_trace(trace: Trace, geometry: Geometry | None = None) -> list[Analysis]:
    return analysis.fit_resonators(trace.frequency, trace.s21, geometry or trace.geometry)


def classify_shots(shots: Shots) -> list[Analysis]:
    if shots.second is None:
        return [analysis.classify(shots.values, shots.prepared, shots.states)]
    return [analysis.classify_twice(shots.values, shots.second, shots.prepared, shots.states)]


def analyze_each(
    source: object, parts: Sequence[Any], analyze: Callable[[Any], list[Analysis]]
) -> list[Result]:
    """Analyse each part. Where one holds several resonators, they are numbered from 0.

    A part that is refused is left out, and every other result warns of it.
    """
    results, refused = [], []
    for part in parts:
        try:
            with np.errstate(all="ignore"):
                found = analyze(part)
        except InputError as error:
            refused.append(f"{_where(part.setting)}{error}")
            continue
        for k, one in enumerate(found):
            results.append(Result(part.setting | ({"resonator": k} if found[1:] else {}), one))
    if refused and not results:
        raise InputError(f"{source}: {refused[0]}")
    if refused:
        reasons = " ".join(refused[:_MOST_REASONS]) + " ..." * (len(refused) > _MOST_REASONS)
        for result in results:
            result.analysis.warnings.append(
                f"Left out {len(refused)} of {len(parts)} cells. {reasons}"
            )
    return results


def combined(results: list[Result], warnings: list[str]) -> Analysis:
    """One result stands by itself; those of a sweep go under `cells`, each with its setting."""
    cells = [r.analysis.results | ({"at": r.setting} if r.setting else {}) for r in results]
    each = [result.analysis.warnings for result in results]
    shared = [w for w in each[0] if all(w in other for other in each)]
    own = [r.where + w for r in results for w in r.analysis.warnings if w not in shared]
    details = [result.analysis.details for result in results]
    if len(results) == 1:
        return Analysis(plain(cells[0]), warnings + shared, details[0])
    return Analysis(plain({"cells": cells}), warnings + shared + own, details)


def _where(setting: Setting) -> str:
    values = {k: f"{v:.10g}" if isinstance(v, float) else v for k, v in setting.items()}
    return ", ".join(f"{k} = {v}" for k, v in values.items()) + ": " if values else ""


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.asarray(values, complex if np.iscomplexobj(values) else float)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not an array of numbers with rows of one length.") from None
    if array.size < 2:
        raise InputError(f"{name} has {array.size} values. Give an array of them.")
    return array


def _on_arrays(
    source: str,
    arrays: dict[str, np.ndarray],
    options: Options,
    read: Callable[[Fields], Reading[Any]],
    analyze: Callable[[Any], list[Analysis]],
) -> Analysis:
    data = dataset(((n, (unnamed_dims(a.shape), a)) for n, a in arrays.items()), "arrays")
    with np.errstate(all="ignore"):
        reading = read(Fields(Path(source), data, options))
    whole = combined(analyze_each(source, reading.parts, analyze), reading.warnings)
    return replace(whole, results=whole.results | {"read_as": reading.how})
