"""From the chip to the detector: dispersion, the JPA, and the band that is sampled."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from pdhqubit_twins._resonator import Hanger, Window
from pdhqubit_twins._truth import Truth, amplitude_ratio
from pdhqubit_twins._upconversion import roll_off

BAND = (0.43, 0.5)  # of the sample rate; 3 dB down at 114 MHz for 250 MS/s
_DISPERSIVE = 500e6  # Hz from the centre, beyond which the group delay levels off


@dataclass(frozen=True)
class Lines:
    """The feed line and what follows it. Frequencies count from the readout generator's."""

    truth: Truth
    amplified: bool  # by the JPA
    generator_frequency: float
    beat: float  # Hz at which the generator's frequency is sampled
    sample_rate: float
    hangers: tuple[Hanger, ...]
    depths: tuple[float, ...]

    def transfer(self, frequency: NDArray) -> NDArray[np.complex128]:
        truth = self.truth
        offset = frequency + (self.generator_frequency - truth.jpa_frequency)
        x = offset / _DISPERSIVE
        cycles = truth.dispersion * _DISPERSIVE**2 * (np.logaddexp(x, -x) - np.log(2))
        gain = roll_off((frequency + self.beat) / self.sample_rate, BAND)
        if self.amplified:
            x = offset / truth.jpa_bandwidth
            tilt = truth.jpa_tilt * truth.jpa_bandwidth * np.tanh(x)
            peak = amplitude_ratio(truth.jpa_gain) ** 2 - 1
            gain = gain * np.sqrt(1 + peak * 10 ** (tilt / 10) / (1 + 4 * x**2))
        return gain * np.exp(-2j * np.pi * cycles)

    def paths(self, frequency: NDArray) -> NDArray[np.complex64]:
        """Row 0 is the way past the resonators; then what each adds, for each of its levels."""
        rows = [-d * h.response(frequency) for d, h in zip(self.depths, self.hangers, strict=True)]
        paths = np.concatenate([np.ones((1, len(frequency))), *rows]) * self.transfer(frequency)
        return paths.astype(np.complex64)

    def ring_downs(self, samples: int) -> NDArray[np.complex64]:
        """(qubits x levels, samples): what a free field of 1 in a resonator sends out."""
        rows = []
        for depth, hanger in zip(self.depths, self.hangers, strict=True):
            # The transfer at the pole, half a linewidth off the real axis, to first order.
            edges = hanger.resonances + np.array([[-0.5], [0], [0.5]]) * hanger.linewidth
            below, centre, above = self.transfer(edges)
            gain = -depth * (centre + 0.5j * (above - below))
            exponent = hanger.poles[:, None] * (np.arange(samples) / self.sample_rate)
            rows.append(np.where(exponent.real > -30, gain[:, None] * np.exp(exponent), 0))
        return np.concatenate(rows).astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Passband:
    """The terms of a window's Fourier series that are sampled, in the order of their aliases."""

    terms: NDArray[np.int64]
    paths: NDArray[np.complex64]

    def sample(self, window: Window, late: NDArray[np.float64]) -> NDArray[np.complex64]:
        """(offsets, paths, samples + 3), from sample -1, each offset `late` samples on."""
        size = len(self.terms)
        angle = (late[:, None] * (self.terms * (2 * np.pi / size))).astype(np.float32)
        series = window.series.take(self.terms, mode="wrap") * (np.cos(angle) + 1j * np.sin(angle))
        samples = fft.ifft(series[:, None, :] * self.paths, norm="forward", overwrite_x=True)
        return np.concatenate([samples[..., -1:], samples, samples[..., :2]], axis=-1)


def passband(lines: Lines, awg_samples: int, awg_rate: float) -> Passband:
    size = round(awg_samples * lines.sample_rate / awg_rate)
    spacing = awg_rate / awg_samples
    lowest = round(-lines.beat / spacing) - size // 2
    terms = np.roll(np.arange(lowest, lowest + size), lowest % size)
    exists = np.abs(terms) < awg_samples / 2
    return Passband(terms * exists, lines.paths(terms * spacing) * exists)
