"""What the readout does to the qubit: its QND fidelity, and its leakage out of g and e."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    run = pdhqubit.run(
        "qnd",
        station,
        CONFIG,
        db=DATABASE,
        shots=5000,  # of each state, read twice
        rounds=400_000,  # readouts back to back, for the leakage
        # The pulse is the config's. To try another: carrier_power="-39 dBm"
    )

print(run)
run.figure().savefig(LAB / f"qnd-{run.run_id}.png")
