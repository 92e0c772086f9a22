"""The stored format. Whatever has been written in it must open in every later release."""

from dataclasses import dataclass
from typing import Literal

FORMAT_VERSION = 2  # 1 had the shots' labels as float32, and no WARNINGS

# Metadata of a run's first summary dataset
FORMAT = "pdhqubit_format"
RECORD = "pdhqubit_record"  # JSON: settings, config, seed, versions, and the linked datasets
STATUS = "pdhqubit_status"
EVENTS = "pdhqubit_events"  # JSON: retries, and why the run stopped
RESULTS = "pdhqubit_results"  # JSON, as they were when the run ended; analysis never reads it
WARNINGS = "pdhqubit_warnings"  # JSON: the analysis's, at the same time
# Metadata of every other dataset of the run: the GUID of the first
PART_OF = "pdhqubit_part_of"

Status = Literal["running", "finished", "interrupted", "failed"]


@dataclass(frozen=True)
class Column:
    """One quantity in a section's summary.

    Attributes:
        name: Letters, digits and `_`.
        label: For a plot's axis.
        unit: Such as `"V"`, without a prefix.
        complex: Whether its values are complex.
    """

    name: str
    label: str
    unit: str = ""
    complex: bool = False


@dataclass(frozen=True)
class Axis:
    """One axis of a section.

    Attributes:
        name: Letters, digits and `_`. It is the key in a point's `at`.
        label: For a plot's axis.
        unit: Such as `"Hz"`, without a prefix.
        size: The number of its values, or None if that is not known beforehand.
    """

    name: str
    label: str
    unit: str
    size: int | None


@dataclass(frozen=True)
class Table:
    """A grid of points, stored as a summary dataset and a shots dataset, a row a point in each."""

    name: str
    axes: tuple[Axis, ...]
    summary: tuple[Column, ...]
    shots: tuple[Column, ...]
    shots_per_point: int | None  # None if it is not known beforehand


SHOT_AXIS = "shot"
# In every summary, after the experiment's own columns
BOOKKEEPING = (
    Column("time", "Time since the run began", "s"),
    Column("point", "Order of acquisition"),
    Column("segment", "Stretch of unbroken phase"),
    Column("retries", "Retries"),
)
