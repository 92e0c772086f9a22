"""An experiment's plan: its points in order, and the grids in which they are stored."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, TypeVar

import numpy as np
import xarray as xr

from pdhqubit.config import Config, Model, Qubit
from pdhqubit.pulses import Request
from pdhqubit.rig import Wiring
from pdhqubit.storage import Axis, Column, StoredRun

# The loop fills these axes in: a scheduled point's time, and a reference's number.
ELAPSED = "elapsed"
NUMBER = Axis("number", "Reference number", "", None)


def swept_axis(column: Column, values: Sequence[float], in_map: bool) -> Axis:
    """plottr opens a map as an image with even steps, which would misplace uneven ones."""
    steps = np.diff(values)
    uneven = in_map and not np.allclose(steps, steps[:1], rtol=0.01, atol=0)
    label = column.label + ", uneven: plot as mesh" * uneven
    return Axis(column.name, label, column.unit, len(values))


class ExperimentSettings(Model):
    qubit: str | None = None  # by default the config's first

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> Mapping[str, Any]:
        """Values from the config that take the place of the fields' own defaults."""
        return {}


S = TypeVar("S", bound=ExperimentSettings)


@dataclass(frozen=True)
class Setup(Generic[S]):
    """All that a plan depends on. It is stored, so a resumed run makes the very same plan."""

    settings: S
    config: Config
    wiring: Wiring
    seed: int

    def random(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)


@dataclass(frozen=True, eq=False)
class Point:
    section: str
    at: Mapping[str, float]  # on the section's axes
    request: Request
    notes: Mapping[str, float] = field(default_factory=dict)  # go into the summary as they are
    due: float | None = None  # seconds after the start
    # Taken just before this point, unless it has been since the last jump in phase.
    reference: "Point | None" = None
    # Gives the request from the finished points. `request` is then the strongest it may be.
    adapt: Callable[[StoredRun], Request] | None = None


@dataclass(frozen=True)
class Section:
    """A grid of points with equally many shots, taken in the order of its axes, last fastest."""

    name: str
    axes: tuple[Axis, ...]
    columns: tuple[Column, ...]  # of the summary, notes included; plottr opens on the first
    summarize: Callable[[xr.Dataset, Point, StoredRun], Mapping[str, complex]]
    histograms: tuple[str, ...] = ()  # tones, or "pdh", to store as IQ histograms for plottr
    # Called once each point is stored; raises RunError to stop a run that cannot succeed.
    verify: Callable[[StoredRun], None] | None = None


@dataclass(frozen=True)
class Plan:
    sections: tuple[Section, ...]  # the first one's summary is the run that users browse
    points: Sequence[Point]
    interval: float | None = None  # between scheduled points

    def first(self, counts: Mapping[str, int]) -> "Plan":
        """The plan cut short at so many points of each section."""
        return replace(self, points=self.split(counts)[0])

    def split(self, counts: Mapping[str, int]) -> tuple[list[Point], list[Point]]:
        """The first so many points of each section, and the rest."""
        seen: Counter[str] = Counter()
        parts: tuple[list[Point], list[Point]] = ([], [])
        for point in self.points:
            seen[point.section] += 1
            parts[seen[point.section] > counts[point.section]].append(point)
        return parts

    def every_point(self) -> list[Point]:
        """With the references, each once."""
        references = {id(p.reference): p.reference for p in self.points if p.reference}
        return [*self.points, *references.values()]
