"""Several points in one AWG program: which can share it, and each one's part of what comes back."""

import bisect
import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pdhqubit.engine._plan import Point
from pdhqubit.engine._requests import columns_of
from pdhqubit.pulses import Request
from pdhqubit.rig import Acquisition

# None of the points is stored before the last shot, so these bound the memory and what is lost.
_MOST_SHOTS = 1_000_000
_LONGEST = 120.0  # seconds
MOST_POINTS = 1024


def next_together(todo: Iterable[Point], fits: Callable[[Request], bool]) -> list[Point]:
    """As many of the first points as one program can play, each after its reference.

    Empty if not even the first one and its reference can.
    """
    points = _alike(todo)

    def too_many(count: int) -> bool:
        requests = [point.request for point in _in_turn(points[:count])]
        if len(requests) == 1:
            return False
        whole = merged(requests)
        too_long = whole.count > _MOST_SHOTS or whole.count * whole.period > _LONGEST
        return (too_long and count > 1) or not fits(whole)

    if points and too_many(len(points)):
        points = points[: bisect.bisect_left(range(1, len(points)), True, key=too_many)]
    return _in_turn(points)


def with_reference(point: Point) -> list[Request]:
    """One request for the two, or one each if they cannot be played together."""
    requests = [one.request for one in _in_turn([point])]
    return [merged(requests)] if _alike([point]) else requests


def merged(requests: Sequence[Request]) -> Request:
    if len(requests) == 1:
        return requests[0]
    shots = tuple(replace(shot, labels=()) for request in requests for shot in request.shots)
    return replace(requests[0], shots=shots, period=max(request.period for request in requests))


def parts(acquisition: Acquisition, requests: Sequence[Request]) -> list[Acquisition]:
    """The acquisition of `merged(requests)`, as if each had been taken alone."""
    if len(requests) == 1:
        return [acquisition]
    ends = list(itertools.accumulate((len(request.shots) for request in requests), initial=0))
    return [
        _part(acquisition, request, first, last)
        for request, (first, last) in zip(requests, itertools.pairwise(ends), strict=True)
    ]


def _alike(todo: Iterable[Point]) -> list[Point]:
    points: list[Point] = []
    for point in itertools.islice(todo, MOST_POINTS):
        if not points:
            first = _tuning(point.request), point.due, point.parameters
        if point.adapt or (_tuning(point.request), point.due, point.parameters) != first:
            break
        reference = point.reference
        if reference and (reference.adapt or _tuning(reference.request) != first[0]):
            break
        points.append(point)
    return points


def _tuning(request: Request) -> tuple[Any, ...]:
    return replace(request, shots=(), period=0), columns_of(request.shots[0])


def _in_turn(points: Sequence[Point]) -> list[Point]:
    turns = (one for point in points for one in (point.reference, point) if one is not None)
    return list(dict.fromkeys(turns))


def _part(acquisition: Acquisition, request: Request, first: int, last: int) -> Acquisition:
    batch, traces = acquisition.batch, acquisition.traces
    repeats, per_shot = batch.request.repeats, batch.demodulation.records_per_shot

    def rows(values: np.ndarray, each: int = per_shot) -> np.ndarray:
        by_repeat = values.reshape(repeats, -1, *values.shape[1:])
        return by_repeat[:, first * each : last * each].reshape(-1, *values.shape[1:])

    slots = batch.demodulation.slots[first * per_shot : last * per_shot]
    return replace(
        acquisition,
        batch=replace(
            batch,
            request=replace(request, repeats=repeats),
            demodulation=replace(batch.demodulation, slots=slots),
        ),
        traces=replace(
            traces,
            codes=tuple(map(rows, traces.codes)),
            first_sample=rows(traces.first_sample),
            seconds=rows(traces.seconds),
            fraction=rows(traces.fraction),
        ),
        time=rows(acquisition.time, 1),
    )
