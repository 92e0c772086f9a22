"""Turns finished acquisitions into stored points."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import xarray as xr

from pdhqubit.engine._plan import NUMBER, Plan, Point, Section
from pdhqubit.rig import Acquisition
from pdhqubit.storage import RunWriter


class TraceSink(Protocol):
    def add(self, section: str, index: int, batch: int, acquisition: Acquisition) -> None:
        """Batch 0 begins the point afresh: after a fault it comes a second time."""

    def finish(self, section: str, index: int) -> None:
        """The point is whole, and is about to go into the database."""


@dataclass
class Attempt:
    """One try at a point, and the shots that it has given so far."""

    point: Point
    batches: int
    stamp: dict[str, float]  # what the loop adds to the summary
    pieces: list[xr.Dataset] = field(default_factory=list)


class PointRecorder:
    def __init__(self, plan: Plan, writer: RunWriter, traces: TraceSink | None) -> None:
        self._sections = {section.name: section for section in plan.sections}
        self._writer = writer
        self._traces = traces
        self._unsummarized: set[str] = set()

    def keep(self, attempt: Attempt, acquisition: Acquisition) -> bool:
        """Demodulate one batch. If it is the point's last, store the point and return True."""
        point, run = attempt.point, self._writer.run
        section, index = self._sections[point.section], run.count(point.section)
        if self._traces is not None:
            self._traces.add(section.name, index, len(attempt.pieces), acquisition)
        attempt.pieces.append(acquisition.shots())
        if len(attempt.pieces) < attempt.batches:
            return False
        shots = xr.concat(attempt.pieces, "shot") if attempt.batches > 1 else attempt.pieces[0]
        summary = {NUMBER.name: index, "time": shots["time"].values.mean(), "point": run.points}
        summary |= {**self._summarize(section, shots, point), **point.notes, **point.at}
        if self._traces is not None:
            self._traces.finish(section.name, index)
        self._writer.add_point(section.name, summary | attempt.stamp, shots)
        return True

    def verify(self, point: Point) -> None:
        if verify := self._sections[point.section].verify:
            verify(self._writer.run)

    def _summarize(self, section: Section, shots: xr.Dataset, point: Point) -> Mapping[str, Any]:
        try:
            return section.summarize(shots, point, self._writer.run)
        except Exception as error:  # the summary is for browsing, and is not worth the shots
            if section.name not in self._unsummarized:
                self._unsummarized.add(section.name)
                self._writer.add_event(f"A summary failed and is stored as NaN: {error!r}")
            return {column.name: math.nan for column in section.columns}
