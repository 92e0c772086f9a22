"""The stored layout of a plan, and the refusal of one too large for the disk."""

import shutil
from pathlib import Path

from pdhqubit._errors import InputError, RunError
from pdhqubit.config import MAX_POINTS
from pdhqubit.engine._plan import Plan, Section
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
    requests = {point.section: point.request for point in plan.every_point()}
    return [_table(section, requests[section.name]) for section in plan.sections]


def stored_bytes(plan: Plan) -> int:
    requests = (point.request for point in plan.every_point())
    return sum(r.count * (12 + 8 * len(r.tone_names) + 4 * len(r.label_names)) for r in requests)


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
    tones = tuple(map(_tone_column, request.tone_names))
    labels = tuple(
        _LABELS.get(name, Column(name, name.replace("_", " ").capitalize()))
        for name in (*request.label_names, "time")
    )
    summary = section.columns + BOOKKEEPING
    return Table(section.name, section.axes, summary, tones + labels, request.count)


def _tone_column(name: str) -> Column:
    words = " ".join(_TONES.get(word, word) for word in name.split("_"))
    return Column(name, words[0].upper() + words[1:], "V", complex=True)
