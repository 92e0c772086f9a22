"""Just enough of a fridge to test the generators and the digitizer at the wire."""

import contextlib
from collections import Counter

import numpy as np

from pdhqubit_twins._rack import find_rack, remove_rack
from pdhqubit_twins._signals import Capture


class StandInPhysics:
    """Triggers come every `period` of virtual time, and each sample has a code of its own."""

    def __init__(self):
        self.faults = Counter()  # (kind, instrument): how many more times it strikes
        self.period = 200e-6
        self.triggers = np.inf
        self.setup = None
        self.waits = []
        self.on_collect = lambda capture: capture

    def fault(self, kind, instrument):
        strikes = self.faults[kind, instrument] > 0
        self.faults[kind, instrument] -= strikes
        return strikes

    def generator_changed(self, role):
        pass

    def arm(self, setup):
        self.setup, self.waits = setup, []

    def disarm(self):
        self.setup = None

    def acquired(self):
        return int(min(sum(self.waits) / self.period + 1e-6, self.triggers, self.setup.records))

    def collect(self, timeout):
        self.waits.append(timeout)
        setup = self.setup
        if self.acquired() < setup.records:
            return None
        shape = (setup.records, setup.record_size)
        codes = tuple(self.codes(k, *shape) if on else None for k, on in enumerate(setup.enabled))
        first = setup.trigger_delay - np.linspace(0, 0.9, setup.records) / setup.sample_rate
        fraction, seconds = np.modf(7.999 + np.arange(setup.records) * self.period)
        return self.on_collect(Capture(codes, first, seconds, fraction, (False, False)))

    @staticmethod
    def codes(channel, records, samples):
        ramp = np.arange(records * samples).reshape(records, samples) % 20011
        return (-ramp if channel else ramp).astype(np.int16)


@contextlib.contextmanager
def stand_in_rack(name):
    rack = find_rack(name)
    rack.physics = StandInPhysics()
    try:
        yield rack
    finally:
        remove_rack(name)
