"""The field that a pulse raises in the readout resonator, from the config's numbers.

The resonator is a hanger, S21 = 1 − d / (1 + 2i (f − f_r) / κ), with the dip depth d. A flux of Φ
photons a second at the chip, on resonance, keeps d Φ / (π κ) photons in it.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pdhqubit.config import Qubit

PLANCK = 6.62607015e-34
USUAL_DIP_DEPTH = 0.9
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
    coupling = (qubit.dip_depth or USUAL_DIP_DEPTH) * math.pi * qubit.linewidth
    resonances = qubit.resonator_frequency + np.array([[0.0], [qubit.dispersive_shift]])
    pole = 2j * np.pi * (resonances - rows[0][0]) - np.pi * qubit.linewidth
    field = np.zeros((2, len(time)), complex)
    for frequency, power, phase in rows:
        size = math.sqrt(coupling * photon_flux(power, qubit.input_loss, frequency))
        turning = 2j * np.pi * (frequency - rows[0][0])
        for start, end, weight, rate in _envelope(duration, edge):
            since = np.maximum(time - start, 0)
            lasted = np.minimum(since, end - start)
            built = np.exp((rate + turning) * lasted + pole * (since - lasted))
            first = size * weight * np.exp(1j * phase + turning * start)
            field += first * (built - np.exp(pole * since)) / (rate + turning - pole)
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


def _envelope(duration: float, edge: float) -> list[tuple[float, float, float, complex]]:
    """As terms weight · exp(rate (t − start)), each (start, end, weight, rate)."""
    terms: list[tuple[float, float, float, complex]] = [(edge, duration - edge, 1.0, 0j)]
    for start, sign in ((0.0, -1), (duration - edge, 1)) if edge else ():
        parts = ((0.5, 0j), (sign / 4, 1j * np.pi / edge), (sign / 4, -1j * np.pi / edge))
        terms += [(start, start + edge, weight, rate) for weight, rate in parts]
    return terms
