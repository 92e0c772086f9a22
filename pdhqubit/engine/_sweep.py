"""A pulse sequence swept over axes, and read as populations against references of g and e."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import xarray as xr
from pydantic import Field

from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis
from pdhqubit.config import MAX_POINTS, Unit, Whole, with_unit
from pdhqubit.engine._axes import Grid, SequenceSource, check_distinct, grid_of
from pdhqubit.engine._experiment import Experiment
from pdhqubit.engine._plan import (
    ELAPSED,
    NUMBER,
    TOGETHER,
    Plan,
    Point,
    Section,
    Setup,
    Summary,
    place_of,
    swept_axis,
)
from pdhqubit.engine._populations import (
    POINTS,
    REFERENCE_SET,
    REFERENCES,
    population_columns,
    read_populations,
    summarize_together,
)
from pdhqubit.engine._references import Referenced, References, SweepSettings
from pdhqubit.engine._tables import tone_column
from pdhqubit.storage import Axis, Column, StoredRun

# So many points share a reference. All that are played together are pooled, which leaves their
# error small beside a point's own.
_POINTS_A_REFERENCE = 8
_ROUND = "round"


class Settings(SweepSettings):
    grid: Grid
    rounds: Annotated[Whole, Field(ge=1, le=MAX_POINTS)] = 1
    interval: Annotated[float, Unit("s", 0.01, 1e6)] | None = None


def sweep_plan(setup: Setup[Any], sequence: SequenceSource, over: Mapping[Any, Any]) -> Plan:
    """The plan that `pdhqubit.sweep` follows, for an `Experiment`. `read_populations` reads it.

    Args:
        setup: Its settings are a `SweepSettings`.
        sequence: A function of the axes that gives a `PulseSequence`, or a fixed one.
        over: Values by axis, outermost first. A key is an argument of the function, or the path
            of a parameter in the station, such as `"flux.voltage"`.
    """
    return _plan(setup, grid_of(sequence, over), 1, None)


def _plan(setup: Setup[Any], grid: Grid, rounds: int, interval: float | None) -> Plan:
    for axis in grid.axes if rounds > 1 else ():
        check_distinct(axis)
    references = References(setup)
    one_round = _one_round(references, grid)
    if rounds * len(one_round) > MAX_POINTS:
        raise InputError(f"rounds: that gives over {MAX_POINTS} points. Take fewer.")
    first = one_round[0][2]
    swept = [axis for axis in grid.axes if len(axis.values) > 1]
    axes = [
        swept_axis(Column(a.name, a.label, a.unit), a.values, len(swept) + (rounds > 1) > 1)
        for a in grid.axes
    ]
    if rounds > 1 or not axes:
        axes.insert(0, Axis(_ROUND, "Round", "", rounds))
    notes = (
        TOGETHER,
        REFERENCE_SET,
        *[Column(ELAPSED, "Start of the round", "s")] * bool(interval),
    )
    tones = tuple(map(tone_column, first.request.tone_names))
    columns = (*population_columns(first.readings), *tones, *notes)
    plan = Plan(
        (Section(POINTS, tuple(axes), columns, _mean_tones), Section(REFERENCES, (NUMBER,), notes)),
        list(_points(one_round, rounds, interval)),
        interval,
        interleaved=True,
        summarize_together=partial(summarize_together, first.readings, setup.settings.readout),
        notes={
            "readings": first.readings,
            "warnings": references.warnings(),
            "readout": setup.settings.readout,
            "parameters": [axis.parameter for axis in grid.axes if axis.parameter],
        },
    )
    _check_interval(plan, rounds)
    return plan


_Round = list[tuple[dict[str, float], dict[str, Any], Referenced]]


def _one_round(references: References, grid: Grid) -> _Round:
    made, points = {}, []
    for at, parameters, index in grid.points():
        try:
            if index not in made:
                made[index] = references.of(grid.sequences[index])
            if made[index].readings != made[0].readings:
                raise InputError(
                    "the measurements differ from the first point's, and they make the run's "
                    "columns. Give every point the same."
                )
        except InputError as error:
            raise InputError(f"{place_of(at)}{error}") from None
        points.append((at, parameters, made[index]))
    return points


def _points(one_round: _Round, rounds: int, interval: float | None) -> Iterator[Point]:
    sets: dict[int, int] = {}
    for number in range(rounds):
        due = None if interval is None else number * interval
        shared: dict[Any, tuple[Point, int]] = {}
        for at, parameters, own in one_round:
            notes = {REFERENCE_SET.name: sets.setdefault(id(own.reference), len(sets))}
            key = (id(own.reference), *parameters.values())
            reference, used = shared.get(key, (None, _POINTS_A_REFERENCE))
            if reference is None or used == _POINTS_A_REFERENCE:
                reference, used = Point(REFERENCES, {}, own.reference, notes), 0
            shared[key] = (reference, used + 1)
            point = Point(POINTS, at, own.request, {_ROUND: number} | notes, due, reference)
            yield replace(point, parameters=parameters)


def _check_interval(plan: Plan, rounds: int) -> None:
    requests = (point.request for point in plan.every_point())
    needed = sum(request.count * request.whole_period for request in requests) / rounds
    if plan.interval and needed > plan.interval:
        raise InputError(
            f"interval: a round takes at least {with_unit(needed, 's', 3)}, longer than "
            f"{with_unit(plan.interval, 's')}. Lengthen it, or take fewer shots."
        )


def _mean_tones(shots: xr.Dataset, point: Point, _: StoredRun) -> Summary:
    return {name: shots[name].values.mean() for name in point.request.tone_names}


def _sweep_plan(setup: Setup[Settings]) -> Plan:
    return _plan(setup, setup.settings.grid, setup.settings.rounds, setup.settings.interval)


def _analyze(run: StoredRun, _: Setup[Settings]) -> Analysis:
    found = read_populations(run)
    results = {str(name): values.values for name, values in found.items()}
    return Analysis(results, found.attrs["warnings"], found if found.sizes["index"] else None)


EXPERIMENT = Experiment("sweep", Settings, _sweep_plan, _analyze, description=__doc__)
