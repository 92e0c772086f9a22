"""Hold the carrier on a resonator, and record the noise of its frequency."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"
TRUTH = {"fridge.q1.resonator_flicker": 1e-13}  # a noisy simulated resonator; at the fridge: {}

with pdhqubit.open_station(STATION, TRUTH) as station:
    run = pdhqubit.run(
        "lock",
        station,
        CONFIG,
        db=DATABASE,
        duration="10 s",  # overnight: "10 h", with longer and fewer pulses
        interval="200 ms",  # for each reading
        gain=0.3,
    )

print(run)
run.figure().savefig(LAB / f"lock-{run.run_id}.png")
