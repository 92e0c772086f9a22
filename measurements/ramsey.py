"""Ramsey fringes. For a fitted detuning and T2, use `pdhqubit run ramsey`."""

from pathlib import Path

import numpy as np

import pdhqubit
from pdhqubit import PulseSequence

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"


def ramsey(delay):
    # The second pulse's phase advances with the delay, which gives fringes at 1 MHz.
    return PulseSequence().x90().wait(delay).x90(phase=2 * np.pi * 1e6 * delay).measure()


ramsey(1e-6).plot(CONFIG).savefig(LAB / "ramsey-sequence.png")
with pdhqubit.open_station(STATION) as station:
    delays = np.linspace(0, 8e-6, 81)
    run = pdhqubit.sweep(ramsey, station, CONFIG, db=DATABASE, over={"delay": delays}, shots=400)
print(run)
run.figure().savefig(LAB / f"ramsey-{run.run_id}.png")
