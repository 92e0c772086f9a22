"""What a reading of `Readout` costs beyond its acquisition.

The baseline is the time that the shots take. The twins' own time in the digitizer's fetch, where
they make the records, is taken out, since a real card spends that time acquiring.
"""

import itertools
import statistics
import time
from typing import Any
from unittest.mock import patch

from _lab import CONFIG, PERIOD, lab
from _timing import duration, heading, print_machine, row

import pdhqubit
from pdhqubit import PulseSequence

TARGET = 30e-3
SHOTS, READINGS = 500, 40


def measure(station: Any, name: str, sequence: Any, method: str = "pdh") -> None:
    fetch, acquiring, costs = station.digitizer.fetch, [], []

    def fetching(*arguments: Any, **options: Any) -> Any:
        began = time.process_time()
        records = fetch(*arguments, **options)
        acquiring.append(time.process_time() - began)
        return records

    with (
        patch.object(station.digitizer, "fetch", fetching),
        pdhqubit.Readout(station, CONFIG, shots=SHOTS, readout=method, seed=0) as readout,
    ):
        parameter = readout.parameter(sequence)
        for _ in range(READINGS):
            acquiring.clear()
            began = time.process_time()
            parameter()
            costs.append(time.process_time() - began - sum(acquiring))
    cost = statistics.median(costs)
    row(name, duration(cost), f"{cost / (SHOTS * PERIOD):.2f} of the shots' time", cost < TARGET)


def main() -> None:
    fixed, step = PulseSequence().x180().measure(), itertools.count(1)
    heading(f"CPU time a reading of {SHOTS} shots, against {duration(TARGET)}")
    with lab() as bench:
        for method in ("pdh", "tracked", "heterodyne"):
            measure(bench.station, f"a fixed sequence, {method}", fixed, method)
        measure(
            bench.station,
            "a new angle each time",
            lambda: PulseSequence().rotate(0.07 * next(step)).measure(),
        )
        start = PulseSequence().x90()
        measure(
            bench.station, "a new wait each time", lambda: start.wait(next(step) * 37e-9) + fixed
        )


if __name__ == "__main__":
    print_machine()
    main()
