"""Time and memory for ten times the shots, and ten times the points.

Each size runs in a process of its own, from planning to results, after a small run that loads the
kernels. Memory is the peak that is resident in that process. The baseline is the smaller size.
"""

import json
import subprocess
import sys
import time
from typing import Any

import psutil
from _lab import lab
from _timing import duration, heading, print_machine, row

import pdhqubit

MOST_TIME = 11  # times
MOST_MEMORY = 1e9  # bytes
FLAT = 1.1  # the most that memory may grow by, and still be said not to


def scan(points: int, shots: int) -> dict[str, Any]:
    powers = [-50 + 10 * k / points for k in range(points)]
    return {"experiment": "mist", "detunings": 0, "powers": powers, "shots": shots}


def drift(points: int, **more: Any) -> dict[str, Any]:
    return {"experiment": "drift", "duration": 60 * (points - 1), "shots": 500, **more}


SHOTS = {
    "single-shot, 1e5 to 1e6 a state": [
        {"experiment": "single-shot", "shots": shots} for shots in (10**5, 10**6)
    ],
    # The card holds 131,072 records, and a shot of this scan has two.
    "mist, 2e4 to 2e5 a point, in batches": [scan(1, shots) for shots in (20_000, 200_000)],
}
POINTS = {
    "mist, 15 to 150": [scan(points, 5000) for points in (15, 150)],
    "error-signal, 100 to 1000": [
        {"experiment": "error-signal", "points": points, "shots": 100} for points in (100, 1000)
    ],
    "drift and its traces, 15 to 150": [drift(points, keep_traces=True) for points in (15, 150)],
}


def peak_memory() -> int:
    if sys.platform == "win32":
        return psutil.Process().memory_info().peak_wset
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else 1024 * peak


def take(settings: dict[str, Any]) -> None:
    """In the child process. Traces that are kept are also demodulated again."""
    with lab() as bench:
        small = {"points": 21, "powers": -45, "duration": 120, "shots": 2000}
        bench.run(**{key: small.get(key, value) for key, value in settings.items()})
        began = time.perf_counter()
        run = bench.run(**settings)
        if settings.get("keep_traces"):
            assert pdhqubit.load_run(run.run_id, bench.database, window_start=2e-7).results
        print(json.dumps([time.perf_counter() - began, peak_memory()]))


def compare(name: str, sizes: list[dict[str, Any]], flat: bool) -> None:
    outputs = [subprocess.check_output([sys.executable, __file__, json.dumps(s)]) for s in sizes]
    (before, little), (after, much) = (json.loads(text.splitlines()[-1]) for text in outputs)
    note = f"{duration(before)} to {duration(after)}"
    row(name, f"{after / before:.1f} times the time", note, after / before <= MOST_TIME)
    met = much < MOST_MEMORY and (not flat or much <= FLAT * little)
    row("", f"{much / 1e6:.0f} MB", f"from {little / 1e6:.0f} MB", met)


def main() -> None:
    print_machine()
    heading(f"Ten times the shots: at most {MOST_TIME} times the time, and under 1 GB")
    for name, sizes in SHOTS.items():
        compare(name, sizes, flat=False)
    heading(f"Ten times the points: the same, and memory within {100 * (FLAT - 1):.0f} %")
    for name, sizes in POINTS.items():
        compare(name, sizes, flat=True)


if __name__ == "__main__":
    take(json.loads(sys.argv[1])) if sys.argv[1:] else main()
