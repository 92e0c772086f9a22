"""What the steps' searches share: their setting, their plan, and shots chosen from the noise."""

import math
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from pdhqubit.analysis import Fit
from pdhqubit.config import Config, Qubit, Shots
from pdhqubit.engine import ExperimentSettings, Plan, Point, Section, Stages
from pdhqubit.experiments.calibration._shared._means import ROUND
from pdhqubit.storage import StoredRun

_T = TypeVar("_T")
# Part of a search: it yields stages of points, is sent the run after each, and returns a finding.
Search = Generator[Sequence[Point], StoredRun, _T]

_MOST_PASSES = 12
_MOST_PASSES_WITHOUT_A_FIT = 4
_LONGEST = 50.0  # seconds, for all the passes over one sweep


class SearchSettings(ExperimentSettings):
    # Runs stored by 0.1.0 made one sweep and have no such key, so only new runs default to true.
    search: bool = False
    shots: Shots | None = None  # in one pass over a point

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> Mapping[str, Any]:
        return {"search": True}


def search_plan(sections: Sequence[Section], search: Callable[[], Search[Any]]) -> Plan:
    """The first stage of `search()` becomes the plan's points, so it is checked before the run."""

    def stages(run: StoredRun) -> Stages:
        running = search()
        next(running)
        try:
            while True:
                run = yield running.send(run)
        except StopIteration:
            return

    return Plan(tuple(sections), next(search()), interleaved=True, stages=stages)


def in_rounds(section: Section, like: Point) -> Section:
    """The section, for any number of rounds of points like this one."""
    axes = tuple(replace(axis, size=None) for axis in section.axes)
    return replace(section, axes=axes, columns=(*section.columns, ROUND), like=like.request)


def as_round(number: int, points: Sequence[Point]) -> list[Point]:
    return [replace(point, notes={**point.notes, ROUND.name: number}) for point in points]


def repeated(
    points: Sequence[Point],
    fitted: Callable[[StoredRun], Fit],
    excess: Callable[[Fit], float] = lambda _: 0.0,
    enough: Callable[[Fit], bool] = lambda _: False,
    most: int = _MOST_PASSES,
) -> Search[tuple[StoredRun, Fit]]:
    """Pass over the points until the fit's `excess`, its error over the aim, is down to 1.

    A fit that fails gets a few more passes, unless `enough` says that they cannot help.
    """
    seconds = sum(point.request.count * point.request.period for point in points)
    most = min(most, max(int(_LONGEST / seconds), 2))
    done, wanted = 0, 1
    while wanted > done:
        run = yield [replace(point) for _ in range(wanted - done) for point in points]
        done, fit = wanted, fitted(run)
        if enough(fit):
            break
        if fit.problem:
            wanted = min(_MOST_PASSES_WITHOUT_A_FIT, most)
        elif (ratio := excess(fit)) > 1:
            wanted = min(math.ceil(1.1 * done * ratio**2), most)
    return run, fit
