"""The share of the wall time in which shots are being taken, with the twins paced in real time.

It runs from the first arming to the last fetch. The baseline is the shots' own time. The twins
answer commands at once, so the time that real instruments take to retune and upload is not in it.
"""

import time
from typing import Any
from unittest.mock import patch

from _lab import PERIOD, Lab, lab, shots_in
from _timing import duration, heading, print_machine, row

TARGET = 0.95
SHOTS = 5000  # a point


def measure(bench: Lab, name: str, experiment: str, **settings: Any) -> None:
    card, moments = bench.station.digitizer, []
    arm, fetch = card.arm, card.fetch

    def arming() -> None:
        moments.append(time.perf_counter())
        arm()

    def fetching(timeout: float) -> Any:
        records = fetch(timeout)
        moments.append(time.perf_counter())
        return records

    with patch.object(card, "arm", arming), patch.object(card, "fetch", fetching):
        began = time.perf_counter()
        run = bench.run(experiment, **settings)
        whole = time.perf_counter() - began
    acquiring, wall, points = shots_in(run) * PERIOD, moments[-1] - moments[0], len(moments) // 2
    note = (
        f"{acquiring:.1f} s of shots; {duration((wall - acquiring) / points)} lost a point, "
        f"{duration(whole - wall)} before and after"
    )
    row(name, f"{100 * acquiring / wall:.1f} %", note, acquiring / wall >= TARGET)


def main() -> None:
    scan = {"detunings": [0, 5e6], "powers": list(range(-45, -15, 5)), "shots": SHOTS}
    with lab() as bench:
        bench.run("mist", detunings=0, powers=-45)  # loads the kernels and the analysis
        bench.station.fridge.real_time(True)
        heading(f"Duty cycle: {SHOTS} shots a point at 200 us, against {100 * TARGET:.0f} %")
        measure(bench, "single-shot", "single-shot", shots=6 * SHOTS, blocks=12)
        timing = {"shots": 6 * SHOTS, "blocks": 12, "condition": "timing"}
        measure(bench, "a new command table at each point", "single-shot", **timing)
        measure(bench, "a retune at each point", "error-signal", points=21, shots=SHOTS)
        measure(bench, "mist: a new wave at each point", "mist", **scan)
        measure(bench, "mist, keeping traces", "mist", keep_traces=True, **scan)


if __name__ == "__main__":
    print_machine()
    main()
