"""An HDAWG twin on a bench of its own, with a recorder where the fridge would be."""

from collections import Counter

import numpy as np

from pdhqubit_drivers._hdawg import HDAWG, Program, Waveform
from pdhqubit_twins._awg import HDAWGTwin
from pdhqubit_twins._rack import find_rack, remove_rack

RACK = "hdawg_bench"


class Recorder:
    def __init__(self):
        self.playbacks = []
        self.endless = False  # whether a playback lasts until it is stopped
        self.busy = False
        self.stops = 0
        self.faults = Counter()  # strikes left, by kind
        self.writes = []  # node names, in the order in which they crossed the wire
        self.calls = 0

    def play(self, playback):
        self.playbacks.append(playback)
        self.busy = self.endless

    def playing(self):
        return self.busy

    def stop(self):
        self.busy = False
        self.stops += 1

    def fault(self, kind, instrument):
        strikes = instrument == "awg" and self.faults[kind] > 0
        self.faults[kind] -= strikes
        return strikes


class TappedTwin(HDAWGTwin):
    def _transmit(self):
        self._rack.physics.calls += 1
        super()._transmit()

    def _write(self, pairs):
        self._rack.physics.writes += [self._name(path) for path, _ in pairs]
        return super()._write(pairs)


def open_awg(name="bench_awg", serial="dev8000", connection="hdawg_bench:TappedTwin", **twin):
    return HDAWG(name, serial, connection=connection, connection_options={"fridge": RACK, **twin})


class Bench:
    def __init__(self, **twin):
        self.fridge = find_rack(RACK).physics = Recorder()
        self.awg = open_awg(**twin)
        self.server = HDAWGTwin(RACK)  # a second client, as LabOne's own window would be

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        self.awg.close()
        remove_rack(RACK)

    def set(self, node, value):
        self.server.set(f"/dev8000/{node}", value)

    def get(self, node):
        return self.server.getDouble(f"/dev8000/{node}")

    def settings(self):
        """Every number that can be set on the device, by node."""
        nodes = find_rack(RACK).twins["awg"].nodes
        return {
            name: self.get(name)
            for name, node in nodes.items()
            if node.limits and not node.vector and name != "raw/error/clear"
        }

    def switch_on(self):
        for output in self.awg.outputs:
            output.on(True)
            output.marker_source("marker")

    def load(self, program, core=0):
        self.awg.load(core, self.awg.prepare(core, program))

    def play(self, program=None):
        """Run core 0 and return what it played."""
        if program is not None:
            self.load(program)
        self.awg.start([0])
        return self.fridge.playbacks[-1].cores[0]


def pulse(length=64, i=0.5, q=-0.25):
    """Flat, with the first output's marker on the first half and the second's on the last 8."""
    n = np.arange(length)
    return Waveform(np.full(length, i), np.full(length, q), n < length // 2, n >= length - 8)


def program(body, *waves, table=None, markers="true, false"):
    """`body` after the waves' placeholders; by default, table entry k plays wave k."""
    header = "".join(
        f"wave i{k} = placeholder({len(wave.i)}, {markers}); "
        f"wave q{k} = placeholder({len(wave.i)}, {markers}); "
        f"assignWaveIndex(1, i{k}, 2, q{k}, {k});\n"
        for k, wave in enumerate(waves)
    )
    return Program(header + body, waves, tuple(range(len(waves))) if table is None else table)
