"""Turns finished acquisitions into stored points."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
import xarray as xr

from pdhqubit.engine._interleaving import parts
from pdhqubit.engine._plan import NUMBER, TOGETHER, Plan, Point, Summary
from pdhqubit.pulses import Request
from pdhqubit.rig import Acquisition
from pdhqubit.storage import BOOKKEEPING, Column, RunWriter


class TraceSink(Protocol):
    def add(self, section: str, index: int, batch: int, acquisition: Acquisition) -> None:
        """Batch 0 begins the point afresh: after a fault it comes a second time."""

    def finish(self, section: str, index: int) -> None:
        """The point is whole, and is about to go into the database."""


@dataclass
class Attempt:
    """One try at the points that are played together, and the shots that it has given so far."""

    points: list[Point]
    requests: list[Request]
    batches: int
    stamp: dict[str, float]  # what the loop adds to the summaries
    pieces: list[list[xr.Dataset]] = field(default_factory=list)  # by batch, then by point


class PointRecorder:
    def __init__(self, plan: Plan, writer: RunWriter, traces: TraceSink | None) -> None:
        self._sections = {section.name: section for section in plan.sections}
        self._summarize_together = plan.summarize_together
        self._writer = writer
        self._traces = traces
        self._failures: set[str] = set()

    def keep(self, attempt: Attempt, acquisition: Acquisition) -> bool:
        """Demodulate one batch. If it is the last, store the points and return True."""
        own = parts(acquisition, attempt.requests)
        if self._traces is not None:
            counts = Counter(self._writer.run.counts)
            for point, part in zip(attempt.points, own, strict=True):
                self._traces.add(point.section, counts[point.section], len(attempt.pieces), part)
                counts[point.section] += 1
        attempt.pieces.append([part.shots() for part in own])
        if len(attempt.pieces) < attempt.batches:
            return False
        shots = (joined(pieces) for pieces in zip(*attempt.pieces, strict=True))
        self._store(list(zip(attempt.points, shots, strict=True)), attempt.stamp)
        return True

    def verify(self, points: list[Point]) -> None:
        for name in dict.fromkeys(point.section for point in points):
            if verify := self._sections[name].verify:
                verify(self._writer.run)

    def _store(self, taken: list[tuple[Point, xr.Dataset]], stamp: dict[str, float]) -> None:
        # References go first, so that a kill leaves no point without them.
        references = {point.reference for point, _ in taken}
        taken.sort(key=lambda pair: pair[0] not in references)
        common = self._summarize_together and self._guarded(self._common, taken)
        stamp = stamp | {TOGETHER.name: self._writer.run.points}
        for (point, shots), values in zip(taken, common or [{}] * len(taken), strict=True):
            self._store_point(point, shots, {**values, **point.notes, **point.at, **stamp})

    def _common(self, taken: list[tuple[Point, xr.Dataset]]) -> list[Summary]:
        assert self._summarize_together is not None
        pairs = zip(taken, self._summarize_together(taken), strict=True)
        return [self._numbers(point, values) for (point, _), values in pairs]

    def _store_point(self, point: Point, shots: xr.Dataset, values: Summary) -> None:
        section, run = self._sections[point.section], self._writer.run
        index = run.count(section.name)
        summary = {column.name: math.nan for column in section.columns}
        summary |= {NUMBER.name: index, "time": shots["time"].values.mean(), "point": run.points}
        own = self._guarded(section.summarize, shots, point, run)
        summary |= self._guarded(self._numbers, point, own) or {}
        if self._traces is not None:
            self._traces.finish(section.name, index)
        self._writer.add_point(section.name, {**summary, **values}, shots)

    def _numbers(self, point: Point, values: Summary | None) -> Summary:
        """Those that their columns can hold. Any other would stop the writer."""
        given = {} if values is None else dict(values)
        columns = [
            c for c in self._sections[point.section].columns + BOOKKEEPING if c.name in given
        ]
        found = {c.name: self._guarded(_number, c, given[c.name]) for c in columns}
        return {name: number for name, number in found.items() if number is not None}

    def _guarded(self, summarize: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return summarize(*arguments)
        except Exception as error:  # the summary is for browsing, and is not worth the shots
            if type(error).__name__ not in self._failures:
                self._failures.add(type(error).__name__)
                self._writer.add_event(f"A summary failed and is stored as NaN: {error!r}")
            return None


def _number(column: Column, value: Any) -> float | complex:
    if value is None or np.size(value) != 1:
        raise TypeError(f"{column.name}: give one number")
    number = complex(np.asarray(value).item())
    if number.imag and not column.complex:
        raise TypeError(f"{column.name}: the value is complex. Give its Column complex=True")
    return number if column.complex else number.real


def joined(pieces: Sequence[xr.Dataset]) -> xr.Dataset:
    return xr.concat(pieces, "shot") if pieces[1:] else pieces[0]
