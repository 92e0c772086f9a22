"""Follow the phases of the three tones for two hours."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    run = pdhqubit.run(
        "drift",
        station,
        CONFIG,
        db=DATABASE,
        duration="2 h",
        interval="1 min",
        # To compare modulation frequencies: modulation_frequencies=["10 MHz", "30 MHz"]
        states=["g"],  # or ["g", "e"], in turn
    )

print(run)
run.figure().savefig(LAB / f"drift-{run.run_id}.png")
