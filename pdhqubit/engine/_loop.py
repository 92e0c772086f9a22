"""Takes a plan's points in order. While some are being taken, the last are demodulated and stored
and the next are compiled, so at most two acquisitions are in flight."""

import itertools
import math
from collections import Counter, deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pdhqubit._errors import InputError, RunError
from pdhqubit.engine._interleaving import MOST_POINTS, merged, next_together
from pdhqubit.engine._interrupts import Interrupts
from pdhqubit.engine._parameters import SweptParameters
from pdhqubit.engine._plan import ELAPSED, Plan, Point, with_references
from pdhqubit.engine._progress import Progress
from pdhqubit.engine._queue import stages_left
from pdhqubit.engine._recorder import Attempt, PointRecorder
from pdhqubit.engine._tables import check_point_shapes
from pdhqubit.pulses import Request
from pdhqubit.rig import Acquirer, Acquisition, Batch, Fault, Roles, validate_plan
from pdhqubit.storage import RunWriter

RETRIES = 3  # of one point
_PAUSE = 1.0  # seconds before the first retry; it doubles with each


class _Prepared(NamedTuple):
    points: list[Point]
    requests: list[Request]
    batches: list[Batch]


@dataclass
class Loop:
    plan: Plan
    roles: Roles
    acquirer: Acquirer
    parameters: SweptParameters
    writer: RunWriter
    recorder: PointRecorder
    interrupts: Interrupts
    progress: Progress
    first_segment: int
    on_first_start: Callable[[], None] | None
    only: Mapping[str, int] | None = None  # how many points of each section; None for all

    def __post_init__(self) -> None:
        self._todo: deque[Point] = deque()
        self._unstored: tuple[Attempt, Acquisition, int] | None = None
        self._ahead: tuple[Point, _Prepared] | None = None  # with the first point that it takes
        self._reference: tuple[Point, int] | None = None  # the last one, and its segment
        self._was_late = False
        self._postponed: float | None = None

    def run(self) -> None:
        if self.plan.open_ended:
            self.progress.skip(self.writer.run.points)
        for stage, left in stages_left(self.plan, self.writer, self.only):
            self.progress.skip(len(stage) - len(left) if self.only is None else 0)
            if left and stage is not self.plan.points:
                self._begin_stage(stage)
            self._todo.extend(left)
            self._take_stage()

    def store(self, verify: bool = True) -> None:
        """Store what has been fetched, if anything."""
        if self._unstored is None:
            return
        with self.interrupts.held():
            (attempt, acquisition, planned), self._unstored = self._unstored, None
            whole = self.recorder.keep(attempt, acquisition)
        for _ in range(planned * whole):
            self.progress.advance()
        if whole and verify:
            self.recorder.verify(attempt.points)

    @property
    def _segment(self) -> int:
        return self.first_segment + self.acquirer.phase_jumps

    def _begin_stage(self, stage: Sequence[Point]) -> None:
        points = with_references(stage)
        try:
            check_point_shapes(self.plan, points)
            self.parameters.validate(points)
            levels = validate_plan(self.roles, [point.request for point in points])
        except InputError as error:
            raise RunError(f"a point worked out during the run was refused: {error}") from None
        self.acquirer.change_levels(levels)

    def _take_stage(self) -> None:
        retries: Counter[Point] = Counter()  # by the first point of an acquisition
        while self._todo:
            points = self._next()
            try:
                planned = self._take(points, retries[points[0]])
            except Fault as fault:
                retries[points[0]] += 1
                self._recover(fault, retries[points[0]])
                continue
            del retries[points[0]]
            if not planned:
                self._reference = (points[0], self._segment)
            for _ in range(planned):
                self._todo.popleft()
        self._ahead = None
        self.store()

    def _next(self) -> list[Point]:
        first = self._todo[0]
        is_ahead = self._ahead is not None and self._ahead[0] is first
        points = self._ahead[1].points if self._ahead and is_ahead else self._together(self._todo)
        reference = first.reference
        if reference in (None, points[0]) or self._reference == (reference, self._segment):
            return points
        assert reference is not None
        return [reference]

    def _together(self, todo: Iterable[Point]) -> list[Point]:
        points = list(itertools.islice(todo, MOST_POINTS if self.plan.interleaved else 1))
        return (self.plan.interleaved and next_together(points, self._fits)) or points[:1]

    def _fits(self, request: Request) -> bool:
        try:
            validate_plan(self.roles, [request])
        except InputError:
            return False
        return True

    def _take(self, points: list[Point], retries: int) -> int:
        """Returns how many of the points were planned ones, and not references."""
        planned = len(set(points).intersection(itertools.islice(self._todo, len(points))))
        stamp: dict[str, float] = {"retries": retries}
        prepared = self._ahead[1] if self._ahead and self._ahead[1].points == points else None
        prepared = prepared or self._prepare(points)
        if (due := points[-1].due) is not None:
            stamp[ELAPSED] = due + self._postponement(points[-1])
            self._wait_until(stamp[ELAPSED])
        self.parameters.set(self._todo[0].parameters)
        attempt = Attempt(points, prepared.requests, len(prepared.batches), stamp)
        for batch in prepared.batches:
            self.acquirer.start(batch)
            self.store()
            self._prepare_next(planned)
            acquisition = self.acquirer.fetch(batch)
            stamp["segment"] = self._segment
            self._unstored = (attempt, acquisition, planned)
            for notice in self.acquirer.take_notices():
                self.writer.add_event(notice)
                self.progress.say(notice)
        return planned

    def _prepare(self, points: list[Point]) -> _Prepared:
        if (adapt := points[0].adapt) is None:
            requests = [point.request for point in points]
            return _Prepared(points, requests, self.acquirer.prepare(merged(requests)))
        self.store()
        request = adapt(self.writer.run)
        return _Prepared(points, [request], self.acquirer.prepare(request, unforeseen=True))

    def _prepare_next(self, playing: int) -> None:
        if self.on_first_start is not None:
            self.on_first_start()
            self.on_first_start = None
        if len(self._todo) <= playing or (first := self._todo[playing]).adapt:
            return
        if self._ahead is None or self._ahead[0] is not first:
            points = self._together(itertools.islice(self._todo, playing, None))
            self._ahead = (first, self._prepare(points))

    def _wait_until(self, due: float) -> None:
        """Each time counts from the start of the run, so a late point delays no other."""
        self.store()
        wait = due - self.acquirer.elapsed()
        if wait > 0:
            self.acquirer.sleep(wait)
        elif self.plan.interval and -wait > self.plan.interval and not self._was_late:
            self._was_late = True
            self.writer.add_event(f"The point due at {due:g} s began {-wait:.3g} s late.")

    def _recover(self, fault: Fault, retries: int) -> None:
        self.store()
        number = self.writer.run.points
        message = retry_message(fault, retries, f"Point {number}")
        self.writer.add_event(message, point=number, retry=retries)
        self.progress.say(message)
        pause_after(fault, retries, self.acquirer)

    def _postponement(self, point: Point) -> float:
        """A resumed schedule goes on in its old rhythm, at least one slot later."""
        if self._postponed is None:
            self._postponed, run, interval = 0.0, self.writer.run, self.plan.interval
            if interval and run.record["resumes"] and run.count(point.section):
                last = float(run.summary(point.section)[ELAPSED][-1])
                earliest = max(self.acquirer.elapsed(), last + 1.5 * interval)
                self._postponed = math.ceil((earliest - (point.due or 0)) / interval) * interval
        return self._postponed


def retry_message(fault: Fault, retries: int, what: str) -> str:
    """Raises RunError once the retries are used up."""
    reason = str(fault).rstrip(".")
    if retries > RETRIES:
        raise RunError(f"{reason}. {what} failed {retries} times.") from fault
    return f"{what} was taken again (retry {retries} of {RETRIES}): {reason}."


def pause_after(fault: Fault, retries: int, acquirer: Acquirer) -> None:
    acquirer.note(fault)
    acquirer.sleep(_PAUSE * 2 ** (retries - 1))
