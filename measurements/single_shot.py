"""Single shots of g and e: locked, with the generator running free, and with timing errors."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    for condition in ("locked", "unlocked", "timing"):
        run = pdhqubit.run(
            "single-shot",
            station,
            CONFIG,
            db=DATABASE,
            condition=condition,
            shots=5000,  # of each state
            # The powers are the config's. To try others: carrier_power="-42 dBm"
        )
        print(run)
        run.figure().savefig(LAB / f"single-shot-{run.run_id}.png")
