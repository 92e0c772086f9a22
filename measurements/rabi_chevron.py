"""A Rabi chevron: the population against the drive's length and its detuning."""

from pathlib import Path

import numpy as np

import pdhqubit
from pdhqubit import PulseSequence

LAB = Path(__file__).resolve().parents[1]
STATION = LAB / "stations" / "simulated.yaml"  # at the fridge: fridge.yaml
CONFIG = LAB / "config" / "q1.yaml"
DATABASE = LAB / "pdhqubit.db"
POWER = pdhqubit.load_config(CONFIG).qubits["q1"].pi_power - 8  # dBm


def rabi(detuning, duration):
    return PulseSequence().drive(duration, POWER, detuning).measure()


rabi(0, 500e-9).plot(CONFIG).savefig(LAB / "rabi-sequence.png")
with pdhqubit.open_station(STATION) as station:
    over = {"detuning": np.linspace(-8e6, 8e6, 21), "duration": np.linspace(0, 600e-9, 31)}
    run = pdhqubit.sweep(rabi, station, CONFIG, db=DATABASE, over=over, shots=200)
print(run)
run.figure().savefig(LAB / f"rabi-chevron-{run.run_id}.png")
