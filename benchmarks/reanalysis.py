"""Analysing the full MIST scan again from its database, and demodulating raw traces again."""

import subprocess
import sys
import time
from functools import partial

from _lab import COMMAND, PERIOD, lab, shots_in
from _timing import best_times, duration, heading, print_machine, row

import pdhqubit

TARGET = 5.0  # seconds
# Reads the scan's shots, which are run 2, and does nothing with them.
WITH_QCODES = """
import sys
from qcodes.dataset import connect, load_by_id
load_by_id(2, connect(sys.argv[1])).get_parameter_data()
"""


def call(*words: object) -> None:
    subprocess.run(list(map(str, words)), check=True, capture_output=True)


def from_the_database() -> None:
    heading(f"Re-analysis: the full MIST scan, against {TARGET:.0f} s")
    with lab() as bench:
        began = time.perf_counter()
        run = bench.run("mist")
        taken, database = time.perf_counter() - began, bench.database
        command, loading, loaded = best_times(
            partial(call, *COMMAND, "analyze", 1, "--db", database),
            partial(call, sys.executable, "-c", WITH_QCODES, database),
            lambda: pdhqubit.load_run(1, database).results,
            repeats=2,
        )
        shots, size = shots_in(run), database.stat().st_size
    row("pdhqubit analyze, a new process", duration(command), "imports included", command < TARGET)
    row("load_run(...).results", duration(loaded), f"{shots} shots, {size / 1e6:.0f} MB")
    row("QCoDeS only loading the shots", duration(loading), "the baseline; a new process")
    row("simulating and storing the scan", duration(taken), f"{shots * PERIOD:.0f} s in the lab")


def from_the_traces() -> None:
    heading("Raw traces, from the system's file cache")
    with lab() as bench:
        bench.run("single-shot", shots=100_000, blocks=40, keep_traces=True)
        files = list(bench.database.parent.glob("*.traces/*/*.h5"))
        size = sum(file.stat().st_size for file in files)
        load = partial(pdhqubit.load_run, 1, bench.database)
        window, matched, reading = best_times(
            lambda: load(window_start=2e-7).results,
            lambda: load(matched_filter=True).results,
            lambda: [len(file.read_bytes()) for file in files],
            repeats=2,
        )
        gain = load(matched_filter=True).results["matched_filter"]
    for name, took in (("another window", window), ("matched filter", matched)):
        row(name, f"{size / took / 1e9:.2f} GB/s", f"{duration(took)}, analysis included")
    row("only reading the files", f"{size / reading / 1e9:.2f} GB/s", f"{size / 1e6:.0f} MB")
    for method, decibels in gain["snr_gain_db"].items():
        note = (
            f"fidelity {100 * gain['fidelity_gain'][method]:+.2f} points "
            f"on {100 * gain['plain_fidelity'][method]:.2f} % (simulated)"
        )
        row(f"gain of the weights, {method}", f"{decibels:.2f} dB", note)


if __name__ == "__main__":
    print_machine()
    from_the_database()
    from_the_traces()
