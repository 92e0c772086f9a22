"""The field that a pulse raises in the readout resonator, from the config's numbers.

The resonator is a hanger, S21 = 1 − d / (1 + 2i (f − f_r) / κ), with the dip depth d. A flux of Φ
photons a second at the chip, on resonance, keeps d Φ / (π κ) photons in it.
"""

import cmath
import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdhqubit.config import Qubit
from pdhqubit.pulses import Weights

PLANCK = 6.62607015e-34
_SAMPLES_A_BEAT = 64
_MOST_SAMPLES = 2**20


def photon_flux(power: float, input_loss: float, frequency: float) -> float:
    """Photons a second at the chip, from dBm at the fridge's input, the loss in dB, and Hz."""
    return 10 ** ((power - input_loss - 30) / 10) / (PLANCK * frequency)


def resonator_fields(
    qubit: Qubit, tones: Iterable[Any], duration: float, edge: float, time: NDArray
) -> NDArray[np.complex128]:
    """(g and e, times): the field in the resonator, in √photons, in the first tone's frame.

    Args:
        qubit: From the config. It needs `input_loss`. Without `dip_depth`, 0.9 is taken.
        tones: Each is a `Tone`, or `(frequency, power)`, or `(frequency, power, phase)`: Hz, dBm
            at the fridge's input, and radians at the start of the pulse.
        duration: Seconds, edges included.
        edge: Seconds of cosine rise and fall.
        time: Seconds after the pulse's start.
    """
    if qubit.input_loss is None:
        raise ValueError("the qubit has no input_loss. Run photon-number with --write-config.")
    rows = [_row(tone) for tone in tones]
    resonator = Weights.of(qubit, rows[0][0], duration, edge)
    field = np.zeros((2, len(time)), complex)
    for frequency, power, phase in rows:
        flux = photon_flux(power, qubit.input_loss, frequency)
        settled = math.sqrt(resonator.dip_depth * flux / (math.pi * qubit.linewidth))
        field += cmath.rect(settled, phase) * resonator.fields(time, frequency - rows[0][0])
    return field


def peak_photons(
    qubit: Qubit, tones: Iterable[Any], duration: float, edge: float = 0.0
) -> float | None:
    """The most photons that a pulse puts in the resonator, at any moment, in g or in e.

    The tones' fields add, and the overshoot at the pulse's edges counts. The arguments are those
    of `resonator_fields`. None if the qubit has no `input_loss`.
    """
    if qubit.input_loss is None:
        return None
    rows = [_row(tone) for tone in tones]
    resonances = [qubit.resonator_frequency, qubit.resonator_frequency + qubit.dispersive_shift]
    fastest = np.ptp([*resonances, *(row[0] for row in rows)]) + qubit.linewidth
    samples = min(math.ceil(_SAMPLES_A_BEAT * fastest * duration) + 64, _MOST_SAMPLES)
    fields = resonator_fields(qubit, rows, duration, edge, np.linspace(0, duration, samples))
    return float(np.abs(fields).max() ** 2)


def _row(tone: Any) -> tuple[float, float, float]:
    if hasattr(tone, "frequency"):
        return tone.frequency, tone.power, tone.phase
    return tone[0], tone[1], tone[2] if len(tone) > 2 else 0.0
