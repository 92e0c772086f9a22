"""Talks to several instruments at the same time, so that their round trips overlap."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any

from pdhqubit.rig._faults import Fault
from pdhqubit.rig.adapters import translated_errors


def at_once(steps: Sequence[tuple[Any, Callable[[], Any]]]) -> None:
    """Each step is an adapter and a call to it. All have ended when this returns or raises.

    Only an adapter that says `any_thread` is called from another thread: many drivers share a
    link between channels, or belong to the thread that opened them.
    """
    started: list[Future[None]] = []
    errors: list[BaseException | None] = []
    try:
        for step in [*steps[:1], *(step for step in steps[1:] if not _start(step, started))]:
            _call(*step)
    except BaseException as error:
        errors.append(error)
    while not all(future.done() for future in started):
        try:
            wait(started)
        except KeyboardInterrupt as error:  # a late "RF on" must not follow the "RF off"
            errors.append(error)
    errors += [future.exception() for future in started]
    if raised := [error for error in errors if error is not None]:
        raise max(raised, key=_severity)


def _start(step: tuple[Any, Callable[[], Any]], started: list[Future[None]]) -> bool:
    """Whether another thread has taken the step."""
    if not getattr(step[0], "any_thread", False):
        return False
    try:
        started.append(_pool(os.getpid()).submit(_call, *step))
    except RuntimeError:  # Python is shutting down, and starts no more threads
        return False
    return True


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """One for each process: a user's forked child inherits no threads."""
    return ThreadPoolExecutor(4, thread_name_prefix="pdhqubit-rig")


def _severity(error: BaseException) -> int:
    """The error that asks for the most is the one to raise."""
    if isinstance(error, Fault):
        return 0 if error.keeps_phase else 1
    return 2 if isinstance(error, Exception) else 3


def _call(adapter: Any, step: Callable[[], Any]) -> None:
    with translated_errors(adapter.name):
        step()
