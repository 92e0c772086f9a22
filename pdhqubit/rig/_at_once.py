"""Talks to several instruments at the same time, so that their round trips overlap."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any

from pdhqubit.rig.adapters import sorted_failures

_pool = ThreadPoolExecutor(4, thread_name_prefix="pdhqubit-rig")


def at_once(steps: Sequence[tuple[Any, Callable[[], Any]]]) -> None:
    """Each step is an adapter and a call to it. All have ended when this returns or raises.

    Only an adapter that says `any_thread` is called from another thread: many drivers share a
    link between channels, or belong to the thread that opened them.
    """
    elsewhere = [step for step in steps[1:] if getattr(step[0], "any_thread", False)]
    started = []
    try:
        for step in elsewhere:
            started.append(_pool.submit(_call, *step))
        for step in steps:
            if step not in elsewhere:
                _call(*step)
        for future in started:
            future.result()
    finally:
        wait(started)


def _call(adapter: Any, step: Callable[[], Any]) -> None:
    with sorted_failures(adapter.name):
        step()
