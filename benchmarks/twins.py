"""How much faster than the lab the simulated station gives raw records.

Each case runs through the real drivers and their twins, from arming the digitizer to holding its
records. The baseline is the time that the same shots take at the fridge.
"""

import subprocess
import tempfile
import time
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np
from _lab import COMMAND, CONFIG, STATION
from _timing import best_time, duration, heading, print_machine, row

import pdhqubit
from pdhqubit_drivers import HDAWG, SA220P, SGS100A, Program, Waveform
from pdhqubit_twins import Fridge

RATE = 2.4e9
PERIOD = 200e-6
CARRIER = 6.7719e9
FULL_SCALE = -20.0  # dBm at the fridge's input, of both generators
TARGET = 30  # times the lab's speed

Shot = list[tuple[float, Waveform]]  # seconds into the shot, and what is played then


def tones(seconds: float, *parts: tuple[float, float]) -> np.ndarray:
    """From (Hz, dBm) pairs, in units of full scale."""
    t = np.arange(round(seconds * RATE)) / RATE
    return sum(10 ** ((dbm - FULL_SCALE) / 20) * np.exp(2j * np.pi * f * t) for f, dbm in parts)


def waveform(field: np.ndarray, late: int = 0, trigger: bool = True) -> Waveform:
    field = np.pad(field, (240 + late, 96 - late))
    gate = np.ones(len(field), bool)
    return Waveform(field.real, field.imag, gate, trigger & (np.arange(len(field)) < 96))


def program(shots: list[Shot], repeats: int) -> Program:
    waves = list({id(wave): wave for shot in shots for _, wave in shot}.values())
    index = {id(wave): k for k, wave in enumerate(waves)}
    lines = []
    for k, wave in enumerate(waves):
        lines += [f"wave {name}{k} = placeholder({len(wave.i)}, true, false);" for name in "iq"]
        lines.append(f"assignWaveIndex(1, i{k}, 2, q{k}, {k});")
    lines.append(f"repeat ({repeats}) {{")
    for shot in shots:
        now = 0
        for at, wave in shot:
            k, start = index[id(wave)], round(at * RATE)
            lines += [f"playZero({start - now});", f"playWave(1, i{k}, 2, q{k});"]
            now = start + len(wave.i)
        lines.append(f"playZero({round(PERIOD * RATE) - now});")
    return Program("\n".join([*lines, "}"]), tuple(waves))


def generator(role: str, frequency: float, power: float) -> SGS100A:
    source = SGS100A(role, f"TCPIP0::{role}.fridge::INSTR", visalib="@pdhqubit_twins")
    source.reference_source("external")
    source.frequency(frequency)
    source.power(power)
    for switch in (source.iq_enabled, source.wideband, source.pulse_gating):
        switch(role != "lo")
    source.output(True)
    return source


def measure(
    name: str,
    readout: list[Shot],
    repeats: int,
    *,
    records_per_shot: int = 1,
    record_size: int = 600,
    retune: bool = False,
    **fridge: object,
) -> None:
    turn = tones(100e-9, (-100e6, -20)) * np.sin(np.pi * np.arange(240) / 240) ** 2
    drive = [[], [(1.8e-6, waveform(turn, trigger=False))]]
    shots = len(readout) * repeats
    with ExitStack() as stack:
        stack.enter_context(closing(Fridge("fridge", **fridge)))
        source = stack.enter_context(closing(generator("readout", CARRIER, FULL_SCALE + 20)))
        lo = stack.enter_context(closing(generator("lo", CARRIER - 50e6, 13)))
        stack.enter_context(closing(generator("drive", 6.068e9, FULL_SCALE + 20)))
        awg = HDAWG("awg", "dev8000", connection="pdhqubit_twins:HDAWGTwin")
        stack.callback(awg.close)
        card = SA220P("digitizer", "PXI0::0::0::INSTR", library="pdhqubit_twins:AqMD3Twin")
        stack.callback(card.close)
        awg.reference_source("external")
        for output in awg.outputs:
            output.range(1.0)
            output.marker_source("marker")
            output.on(True)
        awg.load(0, awg.prepare(0, program(drive, shots // 2)))
        awg.load(1, awg.prepare(1, program(readout, repeats)))
        card.reference_source("external")
        card.ch2.enabled(fridge.get("detection") != "square_law")  # as its station has it
        card.sample_rate(250e6)
        card.trigger_delay(300e-9)
        card.record_size(record_size)
        card.records(shots * records_per_shot)

        def acquire() -> None:
            if retune:
                source.frequency(source.frequency() + 1e4)
                lo.frequency(lo.frequency() + 1e4)
            card.arm()
            awg.start([0, 1])
            card.fetch(10.0)

        took = best_time(acquire, 9)
    lab = shots * PERIOD
    note = f"{shots} shots in {duration(took)}; {duration(lab)} in the lab"
    # A short point shows the fixed cost of an acquisition, for which there is no target.
    row(name, f"{lab / took:.1f} times", note, None if retune else lab / took >= TARGET)


def whole_scan() -> None:
    with tempfile.TemporaryDirectory() as folder:
        files = ("--station", STATION, "--config", CONFIG, "--db", Path(folder) / "mist.db")
        began = time.perf_counter()
        subprocess.run([*COMMAND, "run", "mist", *files], check=True, capture_output=True)
        took = time.perf_counter() - began
        lab = pdhqubit.load_run(1, files[-1]).summary().time.values[-1]
    note = f"{duration(took)}; {duration(lab)} in the lab"
    row("pdhqubit run mist", f"{lab / took:.1f} times", note, lab / took >= TARGET)


def main() -> None:
    three = tones(2e-6, (-30e6, -45), (0, -42), (30e6, -45))
    pulse = [[(2e-6, waveform(three))]]
    shifted = [[(2e-6, waveform(three, late))] for late in range(78)]
    look = waveform(tones(2e-6, (0, -42)))
    probe = waveform(tones(2e-6, (-1e6, -35)), trigger=False)
    sweep = [[(2e-6, waveform(tones(5e-6, (-30e6, -48), (0, -48), (30e6, -48))))]]
    four = {
        f"q{k}": {"resonator_frequency": 6.7725e9 + k * 13e6, "frequency": 5.968e9 + k * 60e6}
        for k in range(4)
    }
    heading(f"Twins: raw records, against {TARGET} times the lab's speed")
    measure("one record a shot", pulse, 10000)
    mist = [[(2e-6, look), (8e-6, probe), (14e-6, look)]]
    measure("two records and a probe a shot", mist, 5000, records_per_shot=2)
    measure("78 shifted pulses", shifted, 128)
    measure("four qubits", pulse, 10000, qubits=four)
    measure("square-law detector", pulse, 10000, detection="square_law")
    measure("sweep point, with its retune", sweep, 200, record_size=1350, retune=True)
    heading("The full MIST scan as one command, with its start, storage and analysis")
    whole_scan()


if __name__ == "__main__":
    print_machine()
    main()
