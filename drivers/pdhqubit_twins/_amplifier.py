"""The JPA's compression, ahead of the mixer."""

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from pdhqubit_twins._detection import Heterodyne
from pdhqubit_twins._lines import BAND
from pdhqubit_twins._truth import Truth, amplitude_ratio
from pdhqubit_twins._upconversion import roll_off

_ONE_DECIBEL = 1 - amplitude_ratio(-1)  # the share of the amplitude that is lost
_TAPER = 16  # digitizer samples at each end of the margins, so that the FFT sees no step


def compresses(truth: Truth) -> bool:
    return truth.jpa_enabled and truth.jpa_compression_power < 0


class Compressing:
    """A mixer behind y = z (1 - c |z|²), which stays level once it has reached its top.

    The products are made at twice the rate and then filtered, so that none aliases onto a tone.
    `scale` is the √W at the chip of a field of 1, and `beat` is in cycles a digitizer sample.
    """

    oversampling = 2
    margin = 48

    def __init__(self, mixer: Heterodyne, truth: Truth, scale: float, beat: float) -> None:
        self._mixer, self._beat = mixer, beat
        one_decibel = amplitude_ratio(truth.jpa_compression_power + truth.jpa_gain - 30)
        self._cubic = np.float32(_ONE_DECIBEL * (scale / one_decibel) ** 2)

    def detect(self, field: NDArray[np.float32], start: int, codes: list[NDArray]) -> NDArray:
        loss = self._cubic * (field[:, 0] ** 2 + field[:, 1] ** 2)
        gain = (1 - np.minimum(loss, 1 / 3)) / np.sqrt(np.maximum(3 * loss, 1))
        taper = np.hanning(4 * _TAPER)[: 2 * _TAPER].astype(np.float32)
        gain[:, : len(taper)] *= taper
        gain[:, -len(taper) :] *= taper[::-1]
        size = fft.next_fast_len(field.shape[2] // 2)
        spectrum = fft.fft((field[:, 0] + 1j * field[:, 1]) * gain, 2 * size)
        at_digitizer = (fft.fftfreq(2 * size, 0.5) + self._beat + 1) % 2 - 1
        spectrum *= roll_off(at_digitizer, BAND).astype(np.float32) / 2
        sampled = fft.ifft(spectrum[:, :size] + spectrum[:, size:])
        sampled = sampled[:, self.margin : self.margin + codes[0].shape[1]]
        return self._mixer.detect(np.stack([sampled.real, sampled.imag], axis=1), start, codes)
