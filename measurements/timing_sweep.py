"""The error signal and the scissors phase, clean and with random delays."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    run = pdhqubit.run(
        "timing-sweep",
        station,
        CONFIG,
        db=DATABASE,
        awg_delay_max="32 ns",
        digitizer_delay_max="224 ns",
        points=201,
    )

print(run)
run.figure().savefig(LAB / f"timing-sweep-{run.run_id}.png")
