"""The stored layout of a plan, and the refusal of one too large for the disk."""

import shutil
import sqlite3
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import closing
from functools import cache
from pathlib import Path

from pdhqubit._errors import InputError, RunError, suggestion
from pdhqubit.config import MAX_POINTS
from pdhqubit.engine._plan import ELAPSED, NUMBER, Plan, Point, Section, place_of
from pdhqubit.pulses import Request
from pdhqubit.storage import BOOKKEEPING, Column, Table

MAX_RUN_BYTES = 50e9  # in the database; the paper's largest scan takes 0.07 GB

_TONES = {"lower": "lower sideband", "upper": "upper sideband", "pdh": "PDH signal"}
_LABELS = {
    "prepared": Column("prepared", "Prepared state (0 g, 1 e)"),
    "modulation_frequency": Column("modulation_frequency", "Modulation frequency", "Hz"),
    "awg_delay": Column("awg_delay", "AWG delay", "s"),
    "time": Column("time", "Time since the run began", "s"),
}


def tables_for(plan: Plan) -> list[Table]:
    if len(plan.points) > MAX_POINTS:
        raise InputError(
            f"points: {len(plan.points)} is over the limit of {MAX_POINTS}. Take fewer."
        )
    check_point_shapes(plan, plan.every_point())
    requests = _examples(plan)
    tables = [_table(section, requests[section.name]) for section in plan.sections]
    for table in tables:
        _check_names(table)
    return tables


def check_point_shapes(plan: Plan, points: Sequence[Point]) -> None:
    """Refuse points whose shots differ in number or in names from their section's others."""
    shapes = {name: _shape(request) for name, request in _examples(plan).items()}
    axes = {s.name: {axis.name for axis in s.axes} - {ELAPSED, NUMBER.name} for s in plan.sections}
    for point in points:
        if point.section not in shapes:
            raise InputError(
                f"plan: no section '{point.section}'. {suggestion(point.section, axes)}"
            )
        if missing := axes[point.section] - {*point.at, *point.notes}:
            raise InputError(f"plan: a point has no value on the axis '{missing.pop()}'. Add it.")
        if _shape(point.request) != shapes[point.section]:
            raise InputError(
                f"{place_of(point.at)}the point differs from the first in its measurements, "
                "labels or number of shots, which make the run's columns. Give all the same."
            )


def _examples(plan: Plan) -> dict[str, Request]:
    firsts = {point.section: point.request for point in reversed(plan.every_point())}
    examples = {}
    for section in plan.sections:
        if (example := firsts.get(section.name, section.like)) is None:
            raise InputError(f"plan: the section '{section.name}' has no points. Leave it out.")
        examples[section.name] = example
    return examples


def _shape(request: Request) -> tuple[object, ...]:
    return request.count, request.tone_names, request.label_names


def _check_names(table: Table) -> None:
    """QCoDeS writes the names into its SQL as they are."""
    for columns in (table.summary, (*table.shots, Column("shot", ""))):
        names = ["id", *(item.name for item in table.axes), *(item.name for item in columns)]
        folded = [name.lower() for name in names]
        axes = {axis.name for axis in table.axes}
        if both := next((column.name for column in columns if column.name in axes), None):
            raise InputError(f"'{both}' names both an axis and a column. Rename one of them.")
        for name in names[1:]:
            if folded.count(name.lower()) > 1 or not _is_sql_name(name):
                raise InputError(
                    f"'{name}' cannot name an axis or a column, since the database uses that "
                    "word, or it is more than letters, digits and _. Rename it."
                )


@cache
def _is_sql_name(name: str) -> bool:
    if not name.isidentifier():
        return False
    with closing(sqlite3.connect(":memory:")) as connection:
        try:
            connection.execute(f"CREATE TABLE t ({name} REAL, other_ REAL)")
            connection.execute(f"INSERT INTO t ({name}) VALUES (1)")
            return connection.execute(f"SELECT {name} FROM t").fetchone() == (1,)
        except sqlite3.Error:
            return False


def expected_requests(
    plan: Plan, taken: Mapping[str, int] | None = None
) -> list[tuple[Request, int]]:
    """A request like each section's, and how many of its points are still to come."""
    counts = Counter(point.section for point in plan.every_point()) | Counter(plan.expected)
    left = counts - Counter(taken)
    return [(request, left[name]) for name, request in _examples(plan).items()]


def stored_bytes(plan: Plan) -> int:
    requests = expected_requests(plan)
    return sum(n * r.count * (12 + 8 * len(r.tone_names + r.label_names)) for r, n in requests)


def check_space(database: Path, size: float) -> None:
    """Refuse a run that would fill the disk beside the database."""
    folder = next(parent for parent in database.resolve().parents if parent.is_dir())
    free = shutil.disk_usage(folder).free
    if 1.1 * size > free:
        raise RunError(
            f"{folder}: the run needs {size / 1e9:.3g} GB and {free / 1e9:.3g} GB are free. "
            "Free some space, or give a --db on another disk."
        )


def check_size(plan: Plan) -> None:
    if (size := stored_bytes(plan)) > MAX_RUN_BYTES:
        raise InputError(
            f"shots: the run would store {size / 1e9:.0f} GB, over the limit of "
            f"{MAX_RUN_BYTES / 1e9:.0f} GB. Take fewer shots or points."
        )


def _table(section: Section, request: Request) -> Table:
    tones = tuple(map(tone_column, request.tone_names))
    labels = tuple(
        _LABELS.get(name, Column(name, name.replace("_", " ").capitalize()))
        for name in (*request.label_names, "time")
    )
    summary = section.columns + BOOKKEEPING
    return Table(section.name, section.axes, summary, tones + labels, request.count)


def tone_column(name: str) -> Column:
    words = " ".join(_TONES.get(word, word) for word in name.split("_"))
    return Column(name, words[0].upper() + words[1:], "V", complex=True)
