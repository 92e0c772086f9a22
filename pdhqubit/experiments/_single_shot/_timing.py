"""Single shots with a new AWG delay in each shot, and a new digitizer delay in each block."""

import math
from dataclasses import replace

import numpy as np

from pdhqubit.engine import Setup
from pdhqubit.experiments._single_shot._qubits import one_round
from pdhqubit.pulses import Request, config_window

_AWG_DELAYS = 16  # each is a wave of its own
_PATTERN_SHOTS = 512  # a longer pattern would only take longer to compile


def with_timing_errors(setup: Setup, blocks: int, rounds: int) -> list[Request]:
    """A request for each block.

    Both kinds of delay are fixed sets, shuffled: g and e then see the same errors, and every block
    plays the same waves in another order.
    """
    settings, random, rack = setup.settings, setup.random(), setup.wiring.capabilities
    # The longer pulse keeps the latest window inside it.
    duration = setup.config.readout.duration + settings.digitizer_delay_max
    options = {"window": config_window(setup.config), "locked": False}

    def delayed(delay: float) -> Request:
        sequences = one_round(setup, duration=duration, delay=delay)
        return setup.request([one.label(awg_delay=delay) for one in sequences], 1, None, **options)

    usual = delayed(0.0)
    pattern = _pattern_length(usual, rounds, rack.awg_pulses)
    longest = math.floor(round(settings.awg_delay_max * rack.awg_rate, 6))
    delays = np.linspace(longest, 0, min(_AWG_DELAYS, pattern)).round() / rack.awg_rate
    kinds = [delayed(delay).shots for delay in delays.tolist()]
    in_order = np.tile(np.arange(pattern) % len(kinds), (len(usual.shots), 1))
    repeats, requests = math.ceil(rounds / pattern), []
    for delay in random.permutation(np.linspace(0, settings.digitizer_delay_max, blocks)).tolist():
        order = random.permuted(in_order, axis=1)
        shots = tuple(kinds[kind][place] for each in order.T for place, kind in enumerate(each))
        requests.append(replace(usual, shots=shots, repeats=repeats, digitizer_delay=delay))
    return requests


def _pattern_length(request: Request, rounds: int, pulses: int) -> int:
    """In rounds: the shortest that holds every delay and fills a block, in so many pulses."""
    entries = sum(max(len(shot.drive), len(shot.readout)) for shot in request.shots)
    most = min(_PATTERN_SHOTS // len(request.shots), pulses // entries)
    lengths = range(min(rounds, _AWG_DELAYS, most), most + 1)
    return min(lengths, key=lambda length: -rounds % length)
