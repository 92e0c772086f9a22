"""What it costs to check and to prepare the AWG's program, beside Zurich's compiler alone."""

import itertools

import numpy as np
from _lab import lab
from _timing import best_times, duration, heading, print_machine, row
from zhinst.core import compile_seqc

from pdhqubit.pulses import Pulse, Record, Request, Shot, Tone, Window
from pdhqubit.rig import Roles

TARGET = 15e-3  # seconds, for one shot with a new delay
DRIVE, READOUT = 4.9e9, 6.8e9


def ramsey(delays: list[float]) -> Request:
    def turn(start: float, phase: float) -> Pulse:
        return Pulse(start, 40e-9, (Tone(DRIVE + 100e6, -6, phase),), edge=20e-9)

    def shot(delay: float) -> Shot:
        start = delay + 100e-9
        tones = tuple(Tone(READOUT + offset, -20) for offset in (-30e6, 0, 30e6))
        drive = (turn(0, 0), turn(40e-9 + delay, 2 * np.pi * 1e6 * delay))
        return Shot((Pulse(start, 10e-6, tones),), (Record(start, (("c", READOUT),)),), drive)

    return Request(tuple(map(shot, delays)), 1, 200e-6, Window(0, 1e-6, 1e-6, 0), READOUT, DRIVE)


def main() -> None:
    ends = (8e-6 + 1.2345e-9 * step for step in itertools.count())  # so that nothing is cached
    with lab() as bench:
        awg = Roles(bench.station.components).awg

        def sweep() -> Request:
            return ramsey(np.linspace(0, next(ends), 201).tolist())

        works = {
            "prepare one shot, a new delay": lambda: awg.prepare(ramsey([next(ends)]), 0, 0),
            "validate 201 delays": lambda: awg.validate(sweep()),
            "prepare 201 delays": lambda: awg.prepare(sweep(), 0, 0),
            "compile 402 waits": lambda: compile_seqc(
                "playZero(64); playZero(96);" * 201, "HDAWG4", "", 0, samplerate=2.4e9
            ),
        }
        times = best_times(*works.values(), repeats=7)
    heading(f"The AWG's program: one changed shot, against {duration(TARGET)}")
    for name, took in zip(works, times, strict=True):
        note = (
            "a baseline" if name.startswith("compile") else f"{took / times[-1]:.1f} x the baseline"
        )
        row(name, duration(took), note, took < TARGET if "one shot" in name else None)


if __name__ == "__main__":
    print_machine()
    main()
