"""Takes a plan's points in order. While one is being taken, the last is demodulated and stored
and the next is compiled, so at most two are in flight."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from pdhqubit._errors import RunError
from pdhqubit.engine._interrupts import Interrupts
from pdhqubit.engine._plan import ELAPSED, Plan, Point
from pdhqubit.engine._progress import Progress
from pdhqubit.engine._recorder import Attempt, PointRecorder
from pdhqubit.rig import Acquirer, Acquisition, Batch, Fault
from pdhqubit.storage import RunWriter

RETRIES = 3  # of one point
_PAUSE = 1.0  # seconds before the first retry; it doubles with each


@dataclass
class Loop:
    plan: Plan
    acquirer: Acquirer
    writer: RunWriter
    recorder: PointRecorder
    interrupts: Interrupts
    progress: Progress
    first_segment: int
    on_first_start: Callable[[], None] | None

    def __post_init__(self) -> None:
        self._todo = deque(self.plan.split(self.writer.run.counts)[1])
        self._unstored: tuple[Attempt, Acquisition] | None = None
        self._prepared: tuple[Point, list[Batch]] | None = None
        self._reference: tuple[Point, int] | None = None  # the last one, and its segment
        self._planned_sections = {point.section for point in self.plan.points}
        self._was_late = False
        self._postponed = self._postponement()

    @property
    def done(self) -> int:
        return len(self.plan.points) - len(self._todo)

    def run(self) -> None:
        retries = 0
        while self._todo:
            point = self._next()
            try:
                self._take(point, retries)
            except Fault as fault:
                retries += 1
                self._recover(fault, retries)
                continue
            if point is self._todo[0]:
                self._todo.popleft()
                retries = 0
            else:
                self._reference = (point, self._segment)
        self.store()

    def store(self, verify: bool = True) -> None:
        """Store what has been fetched, if anything."""
        if self._unstored is None:
            return
        with self.interrupts.held():
            (attempt, acquisition), self._unstored = self._unstored, None
            whole = self.recorder.keep(attempt, acquisition)
        if whole and attempt.point.section in self._planned_sections:
            self.progress.advance()
        if whole and verify:
            self.recorder.verify(attempt.point)

    @property
    def _segment(self) -> int:
        return self.first_segment + self.acquirer.phase_jumps

    def _next(self) -> Point:
        point = self._todo[0]
        if point.reference is None or self._reference == (point.reference, self._segment):
            return point
        return point.reference

    def _take(self, point: Point, retries: int) -> None:
        batches = self._batches(point)
        attempt = Attempt(point, len(batches), {"retries": retries})
        if point.due is not None:
            attempt.stamp[ELAPSED] = point.due + self._postponed
            self._wait_until(attempt.stamp[ELAPSED])
        for batch in batches:
            self.acquirer.start(batch)
            self.store()
            self._use_the_wait(point)
            acquisition = self.acquirer.fetch(batch)
            attempt.stamp["segment"] = self._segment
            self._unstored = (attempt, acquisition)

    def _batches(self, point: Point) -> list[Batch]:
        if self._prepared is not None and self._prepared[0] is point:
            return self._prepared[1]
        if point.adapt is None:
            return self.acquirer.prepare(point.request)
        self.store()
        return self.acquirer.prepare(point.adapt(self.writer.run), unforeseen=True)

    def _use_the_wait(self, current: Point) -> None:
        if self.on_first_start is not None:
            self.on_first_start()
            self.on_first_start = None
        ahead = 1 if current is self._todo[0] else 0
        if len(self._todo) > ahead:
            point = self._todo[ahead]
            if point.adapt is None and (self._prepared is None or self._prepared[0] is not point):
                self._prepared = (point, self.acquirer.prepare(point.request))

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
        reason = str(fault).rstrip(".")
        if retries > RETRIES:
            raise RunError(f"{reason}. Point {number} failed {retries} times.") from fault
        message = f"Point {number} was taken again (retry {retries} of {RETRIES}): {reason}."
        self.writer.add_event(message, point=number, retry=retries)
        self.progress.say(message)
        self.acquirer.note(fault)
        self.acquirer.sleep(_PAUSE * 2 ** (retries - 1))

    def _postponement(self) -> float:
        """A resumed schedule goes on in its old rhythm, at least one slot later."""
        due, interval = self._todo[0].due if self._todo else None, self.plan.interval
        if due is None or interval is None or not self.writer.run.points:
            return 0.0
        last = float(self.writer.run.summary(self._todo[0].section)[ELAPSED][-1])
        earliest = max(self.acquirer.elapsed(), last + 1.5 * interval)
        return math.ceil((earliest - due) / interval) * interval
