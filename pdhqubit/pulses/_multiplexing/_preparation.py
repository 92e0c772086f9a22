"""Which states the qubits are prepared in, and how one generator drives them all."""

import math
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pdhqubit.config import Qubit
from pdhqubit.pulses._multiplexing._collisions import hertz
from pdhqubit.pulses._multiplexing._tone_plan import best_clearance, mirror_room, within_reach

# A qubit's state in row r is the parity of r's bits under its mask. Any three masks are
# independent, so any three qubits take all eight of their combinations equally often.
_MASKS = (0b0001, 0b0010, 0b0100, 0b1000, 0b0111, 0b1011, 0b1101, 0b1110)
_MAIN_LOBE = 2.0  # over its duration: how far a sin² pulse's spectrum reaches
_ABOVE = 100e6  # the generator's usual distance above the qubits
_LONGEST_PULSE = 500e-9  # that is worth suggesting


def combinations(qubits: int) -> NDArray[np.int64]:
    """(shots, qubits) of 0 for g and 1 for e: all of them up to four qubits, and then sixteen."""
    rows = range(2 ** min(qubits, 4))
    return np.array([[(row & mask).bit_count() % 2 for mask in _MASKS[:qubits]] for row in rows])


def drive_starts(qubits: Mapping[str, Qubit]) -> dict[str, float]:
    """Each qubit has its own time, used or not, so that its decay depends on no other's state.

    The lowest goes first. A qubit already in e then has its e-f transition below every later pulse.
    """
    starts, now = {}, 0.0
    for name in sorted(qubits, key=lambda name: qubits[name].frequency):
        starts[name] = now
        now += qubits[name].pi_duration
    return starts


def drive_frequency(qubits: Mapping[str, Qubit], band: float) -> float | None:
    """A place for the generator at which neither its leakage nor an image meets a qubit."""
    frequencies = np.array([qubit.frequency for qubit in qubits.values()])
    reach = _MAIN_LOBE / min(qubit.pi_duration for qubit in qubits.values())
    places = within_reach(frequencies, band)
    room = mirror_room(places, frequencies, frequencies)
    return best_clearance(places, room, reach, frequencies.max() + _ABOVE)


def broad_pulses(qubits: Mapping[str, Qubit]) -> tuple[str, dict[str, Qubit] | None] | None:
    """If a pi pulse would turn another qubit too: that problem, and the qubits with their cure."""
    problem, cured = None, {}
    for name, qubit in qubits.items():
        distance, other = min(
            (abs(qubit.frequency - them.frequency), key)
            for key, them in qubits.items()
            if key != name
        )
        if distance * qubit.pi_duration >= _MAIN_LOBE - 1e-9:
            continue
        problem = problem or f"{name}'s pi pulse would turn {other}, {hertz(distance)} away"
        if distance * _LONGEST_PULSE < _MAIN_LOBE:
            return problem, None
        duration = math.ceil(_MAIN_LOBE / distance * 1e8) / 1e8
        power = round(qubit.pi_power + 20 * math.log10(qubit.pi_duration / duration), 2)
        cured[name] = qubit.model_copy(update={"pi_duration": duration, "pi_power": power})
    return (problem, cured) if problem else None
