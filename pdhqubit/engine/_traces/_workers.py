"""Runs a function on each point with Dask: on this computer's threads, or on a cluster."""

import os
import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import dask

from pdhqubit._errors import InputError, RunError, reason

_PATIENCE = 10.0  # seconds, for the scheduler to answer and again for its first worker
_MOST_THREADS = 8  # each holds a block of records, and more would only wait for the disk
_POINTS_A_THREAD = 8  # in one wave
_ADDRESS = re.compile(r"((tcp|tls)://)?(\[[0-9A-Fa-f:.]+\]|[\w.-]+):\d{1,5}")

T = TypeVar("T")


def check_address(scheduler: str) -> None:
    if not isinstance(scheduler, str) or not _ADDRESS.fullmatch(scheduler):
        raise InputError(f"--scheduler: {scheduler!r} is no address. Give it as tcp://HOST:PORT.")


def each_result(work: Callable[[Any], T], items: Sequence, scheduler: str | None) -> Iterator[T]:
    """In order. Items go out in waves, so that results cannot pile up here or on the workers."""
    with _threads() if scheduler is None else _cluster(scheduler) as (threads, options):
        wave = threads * _POINTS_A_THREAD
        task = dask.delayed(work, pure=False)
        for start in range(0, len(items), wave):
            yield from dask.compute(*map(task, items[start : start + wave]), **options)


@contextmanager
def _threads() -> Iterator[tuple[int, dict[str, Any]]]:
    threads = min(os.cpu_count() or 1, _MOST_THREADS)
    yield threads, {"scheduler": "threads", "num_workers": threads}


@contextmanager
def _cluster(address: str) -> Iterator[tuple[int, dict[str, Any]]]:
    from distributed import Client

    try:
        client = Client(address, timeout=_PATIENCE, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(
            f"--scheduler: no Dask scheduler answers at {address} ({reason(error)}). "
            "Check the address, or leave it out to work on this computer."
        ) from None
    try:
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError:
            raise RunError(f"--scheduler: {address} has no workers. Start some.") from None
        yield max(1, sum(client.nthreads().values())), {"scheduler": client}
    except (InputError, RunError):
        raise
    except Exception as error:  # whatever a worker raised, or the news of a death
        raise RunError(
            f"--scheduler: the cluster at {address} failed ({reason(error)}). Check that it is "
            "up, and has this version of pdhqubit on the scheduler and on every worker."
        ) from error
    finally:
        client.close()
