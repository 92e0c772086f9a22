"""The PDH signal, its signal-to-noise and its fidelity against the sidebands' power."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    run = pdhqubit.run(
        "sideband-gain",
        station,
        CONFIG,
        db=DATABASE,
        # The powers follow the config's. To try others: sideband_powers=[-45, -35, -25]
        shots=5000,
    )

print(run)
run.figure().savefig(LAB / f"sideband-gain-{run.run_id}.png")
