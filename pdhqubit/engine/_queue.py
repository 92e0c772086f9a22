"""The points of a plan that are still to be taken, a stage at a time."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from pdhqubit.engine._plan import Plan, Point
from pdhqubit.storage import RunWriter, StoredRun


def split(points: Sequence[Point], counts: Mapping[str, int]) -> tuple[list[Point], list[Point]]:
    """The first so many points of each section, and the rest."""
    seen: Counter[str] = Counter()
    parts: tuple[list[Point], list[Point]] = ([], [])
    for point in points:
        seen[point.section] += 1
        parts[seen[point.section] > counts.get(point.section, 0)].append(point)
    return parts


def stages_left(
    plan: Plan, writer: RunWriter, only: Mapping[str, int] | None
) -> Iterator[tuple[Sequence[Point], list[Point]]]:
    """Each stage, and those of its points that are neither stored nor beyond the counts `only`.

    Ask for the next once those are stored. A resumed run goes through its earlier stages again,
    each shown the run as it then was, so that they come to the same decisions.
    """
    earlier = writer.run
    afresh = plan.open_ended and earlier.points > 0
    order = {
        name: earlier.summary(name)["point"].values
        for name in earlier.sections
        if plan.stages and earlier.count(name) and not afresh
    }
    planned = Counter(earlier.counts if afresh else {})
    points, stages = () if afresh else plan.points, None
    while True:
        wanted, beyond = (points, []) if only is None else split(points, Counter(only) - planned)
        left = split(wanted, Counter(earlier.counts) - planned)[1]
        yield points, left
        if beyond or plan.stages is None:
            return
        planned.update(point.section for point in points)
        is_new = afresh or planned - Counter(earlier.counts)
        run = writer.run if is_new else _as_it_was(earlier, planned, order)
        try:
            if stages is None:
                stages = plan.stages(run)
                points = next(stages)
            else:
                points = stages.send(run)
        except StopIteration:
            return


def _as_it_was(
    run: StoredRun, planned: Mapping[str, int], order: Mapping[str, np.ndarray]
) -> StoredRun:
    """When the `planned` points had just been stored. References count by their order."""
    last = max((order[name][count - 1] for name, count in planned.items()), default=-1)
    counts = {
        name: int(np.searchsorted(order.get(name, ()), last, "right")) for name in run.sections
    }
    return replace(run, counts=counts)
