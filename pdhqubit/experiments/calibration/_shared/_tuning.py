"""Frequencies, powers and requests for a sample that is only roughly known."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pdhqubit.engine import Setup
from pdhqubit.pulses import PulseSequence, Request, Window
from pdhqubit.rig import Wiring

SWEEP_POWER = -48.0  # dBm; a tone on resonance ionises the paper's qubit from about -43
_CLEARANCE = 20e6  # between a strong tone and where the config has a resonator
_SPARE_TIME = 10e-6  # in a shot, for the digitizer to rearm and the resonator to empty
_UNDER_THE_LIMIT = 0.2  # dB, for rounding
_REST = 8  # lifetimes between the shots of a driven qubit
# A search rests for less if T1 is said to be long: that is often a hope, and costs minutes.
_LONG_REST, _LEAST_REST = 1.5e-3, 2.5


def whole_megahertz(wiring: Wiring) -> float:
    """An IF at which a tone's mirror image, too, has the same phase in every shot."""
    return round(wiring.intermediate_frequency, -6)


def iq_reach(wiring: Wiring) -> float:
    """How far a tone may be from its generator, on either side, and still be digitized."""
    middle = abs(wiring.intermediate_frequency)
    return min(0.9 * middle, wiring.digitizer_bandwidth - middle)


def side_offset(wiring: Wiring) -> float:
    """The paper's modulation frequency, or what the IF leaves room for."""
    return 30e6 if wiring.square_law else min(30e6, iq_reach(wiring) * 2 / 3)


def clear_frequency(setup: Setup) -> float:
    """The nearest generator frequency above the resonator with no resonator by it or its sides."""
    resonators = np.array([qubit.resonator_frequency for qubit in setup.config.qubits.values()])
    room = side_offset(setup.wiring) + _CLEARANCE
    own = round(setup.qubit.resonator_frequency, -6)
    tried = (own + step * 5e6 for step in itertools.count())
    return next(frequency for frequency in tried if np.abs(resonators - frequency).min() >= room)


def generator_beside(frequencies: np.ndarray, wiring: Wiring) -> float:
    """A generator frequency that reaches these tones, with its leakage well away from them."""
    reach = iq_reach(wiring)
    lowest, highest = frequencies.max() - reach, frequencies.min() + reach
    tried = np.linspace(lowest, highest, 201)
    clearance = np.abs(tried[:, None] - frequencies).min(axis=1)
    return float(round(tried[np.minimum(clearance, reach / 4).argmax()]))


def strongest_drive(setup: Setup) -> float:
    """In dBm at the fridge's input, within the station's limits."""
    return setup.wiring.strongest_power("drive", setup.config.mixers) - _UNDER_THE_LIMIT


def strongest_readout(setup: Setup) -> float:
    """The crest of a readout pulse, in dBm at the fridge's input, within the station's limits."""
    return setup.wiring.strongest_power("readout", setup.config.mixers) - _UNDER_THE_LIMIT


def decibels(amplitude: float) -> float:
    return 20 * math.log10(amplitude)


def with_qubit(setup: Setup, **values: float) -> Setup:
    """As if the config held these values for the qubit."""
    qubits = setup.config.qubits | {setup.qubit_name: setup.qubit.model_copy(update=values)}
    return replace(setup, config=setup.config.model_copy(update={"qubits": qubits}))


def tone(duration: float, frequency: float, power: float) -> PulseSequence:
    """One square tone, recorded as `carrier`."""
    return PulseSequence().probe(duration, [(frequency, power)], record={"carrier": frequency})


def window(setup: Setup, start: float, length: float) -> Window:
    return Window(start, length, start + length, setup.config.readout.time_of_flight)


def rest(setup: Setup) -> float:
    """Seconds for the qubit to relax."""
    t1 = setup.qubit.t1
    if not getattr(setup.settings, "search", False):
        return _REST * t1
    return min(_REST * t1, max(_LONG_REST, _LEAST_REST * t1))


def step_request(
    setup: Setup,
    sequences: Sequence[PulseSequence],
    generator: float,
    busy: float = 0.0,
    *,
    repeats: int | None = None,
    **changes: Any,
) -> Request:
    """The config's shot period is lengthened if the pulses, `busy` or the qubit's T1 need it."""
    readout = setup.config.readout
    request = setup.request(sequences, repeats or setup.settings.shots, generator, **changes)
    busy = max(busy, *(pulse.end for shot in request.shots for pulse in shot.readout))
    idle = readout.time_of_flight + _SPARE_TIME
    if any(shot.drive for shot in request.shots):
        idle = max(idle, rest(setup))
    return replace(request, period=max(changes.get("period", readout.shot_period), busy + idle))
