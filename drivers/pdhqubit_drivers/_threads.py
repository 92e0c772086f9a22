"""Threads that are kept between acquisitions: starting one costs as much as a short task."""

import contextlib
import os
from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import lru_cache
from typing import TypeVar

T = TypeVar("T")

MOST_THREADS = 8


def start(work: Callable[[], T]) -> Future[T] | None:
    """Begin `work` on another thread. None while Python shuts down, when no thread starts."""
    with contextlib.suppress(RuntimeError):
        return _pool(os.getpid()).submit(work)
    return None


def for_each(work: Callable[[T], None], items: Iterable[T], threads: int) -> None:
    """Each of so many threads, this one included, takes the next item when it is free."""
    queue = iter(list(items))

    def drain() -> None:
        for item in queue:
            work(item)

    others = [start(drain) for _ in range(threads - 1)]
    try:
        drain()
    finally:
        begun = [other for other in others if other and not other.cancel()]
        wait(begun)
    for other in begun:
        other.result()


@lru_cache(maxsize=1)
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a user's forked child inherits no threads."""
    return ThreadPoolExecutor(MOST_THREADS, thread_name_prefix="pdhqubit-records")
