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
        carrier_power="-45 dBm",
        sideband_powers=[-50, -45, -40, -35, -30, -25],  # dBm
        shots=5000,
    )

print(run)
run.figure().savefig(LAB / f"sideband-gain-{run.run_id}.png")
