"""Calibrate a config that is only roughly right."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    run = pdhqubit.run(
        "tune-up",
        station,
        CONFIG,
        db=DATABASE,
        skip=[],  # steps to leave out, such as "time-of-flight"
    )

print(run)
run.figure().savefig(LAB / f"tune-up-{run.run_id}.png")

# Leave out the second name to update the config itself.
run.write_config(CONFIG, CONFIG.with_name("q1-tuned.yaml"))
