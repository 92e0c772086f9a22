"""Timing and printing for the benchmarks. Every figure stands beside a baseline from its run."""

import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable

# They tie OpenBLAS to an older CPU, which would flatter anything compared with NumPy.
_BLAS_OVERRIDES = ("OPENBLAS_CORETYPE", "OPENBLAS_L2_SIZE")


def rerun_with_fair_blas() -> None:
    """If OpenBLAS is held back by the environment, run this script again without that, and exit."""
    if any(name in os.environ for name in _BLAS_OVERRIDES):
        fair = {name: value for name, value in os.environ.items() if name not in _BLAS_OVERRIDES}
        sys.exit(subprocess.call([sys.executable, *sys.orig_argv[1:]], env=fair))


def best_time(work: Callable[[], object], repeats: int = 5) -> float:
    """The shortest wall time in seconds, after one call that compiles and fills caches."""
    work()
    return min(_time(work) for _ in range(repeats))


def best_times(*works: Callable[[], object], repeats: int = 5) -> list[float]:
    """The same for several, taken in turns so that a changing load falls on all alike."""
    for work in works:
        work()
    rounds = [[_time(work) for work in works] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def _time(work: Callable[[], object]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def print_machine() -> None:
    from llvmlite.binding import get_host_cpu_name

    print(
        f"{platform.system()} {platform.machine()} ({get_host_cpu_name()}), "
        f"{os.cpu_count()} cores, Python {platform.python_version()}"
    )


def heading(text: str) -> None:
    print(f"\n{text}", flush=True)


def row(name: str, figure: str, note: str = "", met: bool | None = None) -> None:
    """One line of results. `met` says whether the target that `note` states was reached."""
    verdict = {None: "", True: "  met", False: "  MISSED"}[None if met is None else bool(met)]
    print(f"  {name:<36}{figure:>22}   {note}{verdict}".rstrip(), flush=True)


def duration(seconds: float) -> str:
    for unit, size in (("s", 1), ("ms", 1e-3)):
        if seconds >= size:
            return f"{seconds / size:.1f} {unit}"
    return f"{seconds * 1e6:.0f} us"
