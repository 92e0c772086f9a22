"""Sweep the carrier across the resonator, and fit the PDH error signal."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    run = pdhqubit.run(
        "error-signal",
        station,
        CONFIG,
        db=DATABASE,
        # To try another: modulation_frequency="10 MHz"
        points=301,
        shots=1000,
    )

print(run)
run.figure().savefig(LAB / f"error-signal-{run.run_id}.png")
