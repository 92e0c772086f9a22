"""A long pulse on the resting qubit, integrated once the resonator has rung up."""

import math
from collections.abc import Sequence
from dataclasses import replace

from pdhqubit._errors import InputError
from pdhqubit.config import Config, Qubit
from pdhqubit.engine import Setup
from pdhqubit.experiments._shared._pulses import Probe, readout_shot, request
from pdhqubit.pulses import Request, Window
from pdhqubit.rig import AWG_RATE

_TIME_CONSTANTS = 3  # of the field; under 1 % of its transient is then left in a 4 µs mean
_SETTLING = (0.3e-6, 40e-6)
_SPARE = 50e-9  # of pulse after the window, for an imprecise time of flight


def settled_window(config: Config, qubit: Qubit, length: float) -> Window:
    start = round(_TIME_CONSTANTS / (math.pi * qubit.linewidth), 7)
    start = min(max(start, _SETTLING[0]), _SETTLING[1])
    return Window(start, length, start + length, config.readout.time_of_flight)


def settled_request(
    config: Config,
    window: Window,
    probes: Sequence[Probe],
    shots: int,
    generator: float,
    *,
    jpa: bool,
    room: float = 0.0,
    awg_delay: float = 0.0,
    digitizer_delay: float = 0.0,
    **labels: float,
) -> Request:
    """The `probes` take turns. `room` keeps a window that is so much late inside the pulse."""
    # A late pulse ends on time, so that the AWG's program stays the same.
    duration = round((window.record_end + room + _SPARE - awg_delay) * AWG_RATE) / AWG_RATE
    pattern = [
        readout_shot([probe], duration, drive=(), delay=awg_delay, **labels) for probe in probes
    ]
    usual = request(config, pattern, math.ceil(shots / len(probes)), generator)
    return replace(usual, window=window, jpa=jpa, digitizer_delay=digitizer_delay)


def require_separate_tones(setup: Setup, what: str) -> None:
    if setup.wiring.square_law:
        raise InputError(
            f"detection: {what} needs the three tones apart, as the scissors phase does, and a "
            "square-law detector gives only their beat. Use a station with heterodyne detection."
        )
