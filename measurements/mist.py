"""How strong a tone the qubit bears at each detuning. It ionises the qubit on purpose."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    run = pdhqubit.run(
        "mist",
        station,
        CONFIG,
        db=DATABASE,
        detunings=[0, 1e6, 2e6, 3e6, 4e6, 5e6, 10e6, 20e6, 40e6],  # Hz below the carrier
        powers=range(-50, -9),  # dBm
        shots=5000,
    )

print(run)
run.figure().savefig(LAB / f"mist-{run.run_id}.png")
