"""A long pulse on the resting qubit, integrated once the resonator has rung up."""

import math

from pdhqubit.engine import Setup
from pdhqubit.pulses import Window

_TIME_CONSTANTS = 3  # of the field; under 1 % of its transient is then left in a 4 µs mean
_SETTLING = (0.3e-6, 40e-6)
_SPARE = 50e-9  # of pulse after the window, for an imprecise time of flight


def ring_up(linewidth: float) -> float:
    """The time constant of a resonator's field."""
    return 1 / (math.pi * linewidth)


def settled_window(setup: Setup, length: float) -> Window:
    readout = setup.config.readout
    start = round(_TIME_CONSTANTS * ring_up(setup.qubit.linewidth), 7)
    start = readout.edge + min(max(start, _SETTLING[0]), _SETTLING[1])
    return Window(start, length, start + length, readout.time_of_flight)


def settled_duration(setup: Setup, window: Window) -> float:
    """Of a pulse that is flat throughout the window."""
    return window.record_end + _SPARE + setup.config.readout.edge
