"""Turn dBm into photons, and measure the quantum efficiency. Run tune-up first."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    # It measures until the efficiency is known to this share.
    run = pdhqubit.run("photon-number", station, CONFIG, db=DATABASE, precision=0.025)

print(run)
run.figure().savefig(LAB / f"photon-number-{run.run_id}.png")
# To keep the scale, so that other experiments show photons: run.write_config(CONFIG)
