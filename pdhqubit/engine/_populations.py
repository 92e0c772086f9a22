"""A sweep's populations, as its points are stored and again from its stored shots."""

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, get_args

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError, suggestion
from pdhqubit.analysis import Scaled, Shots, scaled_shots
from pdhqubit.engine._plan import TOGETHER, Point, Summary
from pdhqubit.engine._references import Method
from pdhqubit.pulses import Reading
from pdhqubit.storage import Column, StoredRun

POINTS, REFERENCES = "points", "references"
REFERENCE_SET = Column("reference_set", "Points with the same number have the same readout")
METHODS = get_args(Method)
_TITLES = {
    "population": "Population of e",
    "population_err": "Error of the population",
    "reference_err": "Part of that error from the references",
}


def population_columns(readings: Sequence[Reading]) -> list[Column]:
    """The plain names are for the last measurement, and in it the first qubit."""
    prefixes = dict.fromkeys(["", *(reading.prefix for reading in readings)])
    columns = [
        Column(prefix + name, (prefix and f"{prefix[:-1]}: ") + title)
        for prefix in prefixes
        for name, title in _TITLES.items()
    ]
    heralded = any(reading.herald for reading in readings)
    return columns + [Column("kept", "Share of shots that the herald kept")] * heralded


def main_reading(readings: Sequence[Reading]) -> int:
    plain = [index for index, reading in enumerate(readings) if not reading.herald]
    return max(plain, key=lambda index: readings[index].record)


def population_rows(
    scaled: Sequence[Any], readings: Sequence[Reading], points: int
) -> tuple[list[dict[str, float]], set[str]]:
    """Each point's values under `population_columns`, and the reasons for those that are NaN."""
    values = {column.name: np.full(points, np.nan) for column in population_columns(readings)}
    problems = set()
    for index, (reading, one) in enumerate(zip(readings, scaled, strict=True)):
        if not isinstance(one, Scaled):
            problems.add(str(one))
            continue
        found = one.populations()
        values |= {reading.prefix + name: column for name, column in found.items()}
        if index == main_reading(readings):
            values |= found | ({"kept": one.kept.mean(axis=1)} if "kept" in values else {})
        if np.isnan(found["population"]).any():
            problems.add("the herald kept no shots. Check that it finds the qubit in g")
    return [{name: float(row[k]) for name, row in values.items()} for k in range(points)], problems


def summarize_together(
    readings: Sequence[Reading], method: str, taken: list[tuple[Point, xr.Dataset]]
) -> list[Summary]:
    sets = [(point.section, point.notes[REFERENCE_SET.name], shots) for point, shots in taken]
    rows = iter(_rows(sets, readings, method))
    return [next(rows)[0] if point.section == POINTS else {} for point, _ in taken]


def read_populations(run: StoredRun, readout: str | None = None) -> xr.Dataset:
    """The populations of a run that `sweep_plan` planned, worked out from its stored shots.

    Args:
        run: As `analyze` gets it.
        readout: `"pdh"`, `"scissors"`, `"tracked"` or `"heterodyne"`. The default is the run's.

    Returns:
        `population`, `population_err` and `reference_err` along `index`, with the axes as
        coordinates. `attrs["warnings"]` says why any of them is NaN.
    """
    notes = run.record.get("notes", {})
    if "readings" not in notes:
        raise InputError(f"run {run.run_id} has no references of g and e. Use its summary.")
    method = _checked_method(run, readout or notes["readout"])
    readings = [Reading(*reading) for reading in notes["readings"]]
    found = [row for taken in _played_together(run) for row in _rows(taken, readings, method)]
    data = {
        column.name: (
            "index",
            np.array([values[column.name] for values, _ in found], float),
            {"long_name": column.label, "units": ""},
        )
        for column in population_columns(readings)
    }
    problems = Counter(problem for _, problems in found for problem in problems)
    warnings = [f"No population at {n} of {len(found)} points: {p}." for p, n in problems.items()]
    return xr.Dataset(data, run.summary(POINTS).coords, {"warnings": notes["warnings"] + warnings})


def _checked_method(run: StoredRun, method: str) -> str:
    known = METHODS[:1] if run._square_law else METHODS
    if method not in known:
        raise InputError(f"readout: this run has no '{method}'. {suggestion(method, known)}")
    return method


_Taken = Sequence[tuple[str, float, Shots]]  # section, reference set, shots


def _played_together(run: StoredRun) -> Iterator[_Taken]:
    def rows(section: str) -> list[tuple[float, str, float]]:
        summary = run.summary(section)
        pairs = zip(summary[TOGETHER.name].values, summary[REFERENCE_SET.name].values, strict=True)
        return [(together, section, reference_set) for together, reference_set in pairs]

    shots = {section: run.each_point(section) for section in (POINTS, REFERENCES)}
    in_order = sorted(rows(POINTS) + rows(REFERENCES), key=lambda row: row[0])
    for _, group in itertools.groupby(in_order, lambda row: row[0]):
        yield [(section, number, next(shots[section])) for _, section, number in group]


def _rows(
    taken: _Taken, readings: Sequence[Reading], method: str
) -> list[tuple[dict[str, float], set[str]]]:
    """For the points among those that were played together, in order."""
    found = {}
    for number in {number for section, number, _ in taken if section == POINTS}:
        own = {k: item for k, item in enumerate(taken) if item[1] == number}
        points = {k: shots for k, (section, _, shots) in own.items() if section == POINTS}
        references = [shots for section, _, shots in own.values() if section == REFERENCES]
        scaled = scaled_shots(list(points.values()), references, readings, method)
        rows, problems = population_rows(scaled, readings, len(points))
        for k, row in zip(points, rows, strict=True):
            found[k] = (row, problems if np.isnan(list(row.values())).any() else set())
    return [found[k] for k in sorted(found)]
