"""The best readout pulse that keeps under a limit on leakage. It is part of tune-up, too."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    run = pdhqubit.run("optimise-readout", station, CONFIG, db=DATABASE, leakage_limit="0.2 %")

print(run)
run.figure().savefig(LAB / f"optimise-readout-{run.run_id}.png")

# Leave out the second name to update the config itself.
run.write_config(CONFIG, CONFIG.with_name("q1-optimised.yaml"))
