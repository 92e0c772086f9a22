"""The share of the wall time in which shots are being taken, with the twins paced in real time.

It runs from the first arming to the last fetch. The baseline is the shots' own time. Each message
to a generator or the AWG takes LATENCY. The time that real instruments need to retune is not in it.
"""

import time
from typing import Any
from unittest.mock import patch

from _lab import PERIOD, Lab, lab
from _timing import duration, heading, print_machine, row

from pdhqubit.rig import Acquirer

TARGET = 0.9
LATENCY = 5e-3
SHOTS = 1000  # a point


def measure(bench: Lab, name: str, experiment: str, **settings: Any) -> None:
    card, moments = bench.station.digitizer, []
    arm, fetch, take, playing = card.arm, card.fetch, Acquirer.fetch, []

    def arming() -> None:
        moments.append(time.perf_counter())
        arm()

    def timed(acquirer: Acquirer, batch: Any) -> Any:
        playing.append(batch.duration)
        return take(acquirer, batch)

    def fetching(timeout: float) -> Any:
        records = fetch(timeout)
        moments.append(time.perf_counter())
        return records

    with (
        patch.object(card, "arm", arming),
        patch.object(card, "fetch", fetching),
        patch.object(Acquirer, "fetch", timed),
    ):
        began = time.perf_counter()
        run = bench.run(experiment, **settings)
        whole = time.perf_counter() - began
    wall, points = moments[-1] - moments[0], run._stored.points
    acquiring = sum(playing)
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
        bench.station.fridge.link_latency(LATENCY)
        heading(
            f"Duty cycle: points of {duration(SHOTS * PERIOD)}, {duration(LATENCY)} a round trip, "
            f"against {100 * TARGET:.0f} %"
        )
        measure(bench, "single-shot", "single-shot", shots=10 * SHOTS, blocks=20)
        timing = {"shots": 10 * SHOTS, "blocks": 20, "condition": "timing"}
        measure(bench, "a new command table at each point", "single-shot", **timing)
        measure(bench, "a retune at each point", "error-signal", points=21, shots=SHOTS)
        measure(bench, "ramsey, played inside the AWG", "ramsey", points=15, shots=SHOTS)
        measure(bench, "mist: a new wave at each point", "mist", **scan)
        measure(bench, "mist, keeping traces", "mist", keep_traces=True, **scan)


if __name__ == "__main__":
    print_machine()
    main()
