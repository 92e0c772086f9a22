"""Compile kernels once, keep them on disk, and run them on every core.

Kernels release the GIL and run on plain Python threads. numba's own `parallel=True` is not
used: its workqueue layer, the only one on some installs, aborts the process when two threads
call in at once.
"""

import contextlib
import functools
import os
import pickle
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from types import FunctionType
from typing import Any

import numba
from numba import extending
from numba.core.caching import FunctionCache

# numba types an intrinsic as if callers passed its first argument, which they do not.
intrinsic: Any = extending.intrinsic

# No writable folder, a full disk, or a cache file cut short.
_CACHE_FAULTS = (RuntimeError, OSError, EOFError, pickle.UnpicklingError)


class Kernel:
    """A function with one signature, compiled or loaded at its first use."""

    def __init__(self, function: Callable, name: str, *arguments: numba.types.Type) -> None:
        # A name of its own gives each signature its own cache files. Processes that add two
        # signatures to one index at the same moment can leave it pointing at the wrong code.
        self._function = FunctionType(function.__code__, function.__globals__, name)
        self._function.__qualname__ = name
        self._arguments = arguments

    @functools.cached_property
    def compiled(self) -> Callable[..., None]:
        jit = functools.partial(numba.njit, [self._arguments], nogil=True, error_model="numpy")
        try:
            return jit(cache=True)(self._function)
        except _CACHE_FAULTS:
            with contextlib.suppress(*_CACHE_FAULTS):
                FunctionCache(self._function).flush()  # so that the next process starts afresh
            return jit(cache=False)(self._function)


def input_array(dtype: numba.types.Type, dimensions: int) -> numba.types.Array:
    """The type that takes any array of `dtype` as it lies: strided, read-only or unaligned."""
    return numba.types.Array(dtype, dimensions, "A", readonly=True, aligned=False)


def thread_count() -> int:
    """What NUMBA_NUM_THREADS or `numba.set_num_threads` asks for."""
    try:
        numba.threading_layer()
    except ValueError:  # numba's threads have not been started, and asking would start them
        return numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
    return numba.get_num_threads()


def share(work: Callable[..., None], *arguments: Any, threads: int) -> None:
    """Call `work` here and on up to `threads - 1` more threads; each claims tasks while any last.

    A thread that has not started by then is not waited for, so a busy pool delays nobody.
    """
    others = []
    if threads > 1:
        with contextlib.suppress(RuntimeError):  # the pool closes as the interpreter exits
            for _ in range(min(threads, thread_count()) - 1):
                others.append(_pool(os.getpid()).submit(work, *arguments))
    work(*arguments)
    for other in others:
        if not other.cancel():
            other.result()


@intrinsic
def claim(typer: Any, counter: Any, count: Any) -> Any:
    """Add `count` to counter[0] atomically, and return what it was."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array = context.make_array(counter)(context, builder, args[0])
        return builder.atomic_rmw("add", array.data, args[1], "monotonic")

    return numba.int64(counter, numba.int64), emit


@functools.lru_cache(maxsize=1)
def _pool(process: int) -> ThreadPoolExecutor:
    """One pool per process, since a forked child inherits none of the threads."""
    workers = max(1, numba.config.NUMBA_NUM_THREADS - 1)  # type: ignore[attr-defined]
    return ThreadPoolExecutor(workers, thread_name_prefix="pdhqubit-kernel")
