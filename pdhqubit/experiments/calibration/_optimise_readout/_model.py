"""A linear resonator's account of a readout pulse. It proposes pulses, and measurements judge them.

It knows nothing of leakage. It only says which pulses fill the resonator equally.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from pdhqubit.pulses import Weights

_MOMENTS = 120
_BEAT = np.exp(2j * np.pi * np.arange(8) / 8)[:, None, None]


@dataclass(frozen=True)
class Response:
    """To a pulse whose carrier has an amplitude of 1."""

    step: float  # seconds between the moments
    signal: float  # the distance of e from g, times the root of the window's length
    carrier: float  # the RMS of the weighted carrier in g and e
    sideband_noise: float  # their share of the PDH signal's variance, at the carrier's power
    decayed: NDArray  # where a shot lands if e decays at each moment; g is 0 and e is 1

    def snr(self, ratio: float) -> float:
        """In proportion, with sidebands `ratio` dB above the carrier."""
        return self.signal / math.sqrt(1 + self.sideband_noise * 10 ** (-ratio / 10))

    def error(self, snr: float, t1: float) -> float:
        """From noise and decay, with the threshold midway."""
        decays = -np.diff(np.exp(-np.arange(_MOMENTS + 1) * self.step / t1))
        noise = ndtr(-snr / 2)
        return float(noise + np.sum(decays * (ndtr(snr * (0.5 - self.decayed)) - noise)) / 2)


def _moments(length: float) -> NDArray:
    return (np.arange(_MOMENTS) + 0.5) * length / _MOMENTS


@lru_cache(maxsize=1024)
def response(pulse: Weights, window: float) -> Response:
    time, step = _moments(window), window / _MOMENTS
    outputs, weights = pulse.outputs(time), pulse.of_carrier(time).conj()
    tones, difference = np.mean(weights * outputs, axis=1), outputs[1] - outputs[0]
    # After a decay, the field that e left rings down at g's frequency.
    pole = 2j * np.pi * (pulse.resonance - pulse.carrier) - np.pi * pulse.linewidth
    ringing = np.correlate(weights, np.exp(pole * step * np.arange(_MOMENTS)).conj(), "full")
    before = np.cumsum(weights * difference) - weights * difference
    decayed = (before + difference * ringing[_MOMENTS - 1 :]) / np.sum(weights * difference)
    carrier = math.sqrt(np.mean(np.abs(tones) ** 2))
    sideband_noise = carrier**2 / (2 * np.mean(pulse.pulse(time) ** 2))
    signal = abs(tones[1] - tones[0]) * math.sqrt(window)
    return Response(step, signal, carrier, sideband_noise, decayed.real)


@lru_cache(maxsize=4096)
def peak_photons_db(pulse: Weights, modulation: float, ratio: float) -> float:
    """The peak photon number in g or e from all three tones, in dB over that of the carrier's
    power on resonance. The sidebands are `ratio` dB above the carrier."""
    time = _moments(pulse.duration)
    lower, carrier, upper = (pulse.fields(time, k * modulation) for k in (-1, 0, 1))
    fields = carrier + 10 ** (ratio / 20) * (upper * _BEAT - lower / _BEAT)
    return 20 * math.log10(np.abs(fields).max())
