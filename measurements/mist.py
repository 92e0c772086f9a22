"""How strong a sideband the qubit bears in PDH readout. It ionises the qubit on purpose."""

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
        probe="three-tone",  # "tone" is the paper's probe, and gives no safe limit for PDH
        detunings=[0, 5e6, 10e6, 20e6, 30e6],  # Hz: modulation frequencies; 0 is one tone
        # The powers follow the config's. To try others: powers=range(-30, -12)
        shots=5000,
    )

print(run)
run.figure().savefig(LAB / f"mist-{run.run_id}.png")
