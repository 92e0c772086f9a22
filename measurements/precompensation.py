"""Make the sidebands equal and opposite at the detector."""

from pathlib import Path

import pdhqubit

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"

with pdhqubit.open_station(STATION) as station:
    run = pdhqubit.run(
        "precompensation",
        station,
        CONFIG,
        db=DATABASE,
        # The modulation frequency is the qubit's. For another: modulation_frequency="20 MHz"
        jpa=True,
    )

print(run)
run.figure().savefig(LAB / f"precompensation-{run.run_id}.png")

# Leave out the second name to update the config itself.
run.write_config(CONFIG, CONFIG.with_name("q1-precompensated.yaml"))
