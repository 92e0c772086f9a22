"""The fridge works while the caller does something else, as a real rack would."""

from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import cache, partial
from typing import Any, TypeVar

from pdhqubit_drivers._threads import start
from pdhqubit_twins._clock import SLICE

T = TypeVar("T")


class Background:
    """One task at a time and in order, since each playback goes on from the one before."""

    def __init__(self) -> None:
        self._last: Future[Any] | None = None

    def begin(self, work: Callable[[], T]) -> Callable[[], T]:
        """Call the result to wait for what `work` returns or raises."""
        if self._last is not None:
            _wait_for(self._last)
        self._last = start(work)
        return cache(work) if self._last is None else partial(_result, self._last)


def _result(task: Future[T]) -> T:
    _wait_for(task)
    return task.result()


def _wait_for(task: Future[Any]) -> None:
    while not task.done():
        wait([task], SLICE)
