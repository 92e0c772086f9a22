"""A Hahn echo. For a fitted T2, use `pdhqubit run echo`."""

from pathlib import Path

import numpy as np

import pdhqubit
from pdhqubit import PulseSequence

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"


def echo(delay):
    half = PulseSequence().wait(delay / 2)
    # More pi pulses make it a CPMG sequence. The last pulse ends in e if nothing has decayed.
    return PulseSequence().x90() + half.x180() + half.x90(phase=np.pi).measure()


echo(2e-6).plot(CONFIG).savefig(LAB / "echo-sequence.png")
with pdhqubit.open_station(STATION) as station:
    delays = np.linspace(0, 16e-6, 41)
    run = pdhqubit.sweep(echo, station, CONFIG, db=DATABASE, over={"delay": delays}, shots=1000)
print(run)
run.figure().savefig(LAB / f"echo-{run.run_id}.png")
