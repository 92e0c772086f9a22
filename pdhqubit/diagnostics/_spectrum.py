"""Mean power spectra of records. They need neither a lock nor a known time of flight."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import fft

# Standard errors at which a line counts as seen: where it is due, and anywhere at all.
_SEEN, _CLEAR = 5.0, 8.0
_PADDING = 2
_TAPERED = 0.4  # share of the window; more would cost signal, and less would let lines leak


@dataclass(frozen=True)
class Spectrum:
    """Squared amplitudes in V², with a pulse and with none. One channel gives both signs alike."""

    frequencies: NDArray[np.float64]
    lit: NDArray[np.float64]
    dark: NDArray[np.float64]
    records: int

    def power(self, frequency: float) -> float:
        """What the pulse adds; spurs and leakage are in the dark records too."""
        return float((self.lit - self.dark)[self._bin(frequency)])

    def power_err(self, frequency: float) -> float:
        return float(self._errors[self._bin(frequency)])

    def holds(self, frequency: float) -> bool:
        return bool(self._significance[self._bin(frequency)] > _SEEN)

    def strongest(self) -> float | None:
        """The frequency of the strongest line, if there is one."""
        excess = np.where(self._significance > _CLEAR, self.lit - self.dark, 0)
        return float(self.frequencies[excess.argmax()]) if excess.any() else None

    @property
    def noise(self) -> float:
        return float(np.median(self.dark))

    @property
    def _errors(self) -> NDArray[np.float64]:
        floor = np.median(self.dark)
        return np.sqrt(2 * floor * np.maximum(self.lit, floor) / self.records)

    @property
    def _significance(self) -> NDArray[np.float64]:
        return (self.lit - self.dark) / self.dark * math.sqrt(self.records / 2)

    def _bin(self, frequency: float) -> int:
        return int(np.abs(self.frequencies - frequency).argmin())


def periodogram(
    records: NDArray, sample_rate: float, volts_per_code: float
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Frequencies and mean squared amplitudes, of real records or of I + iQ."""
    from_end = 1 - np.abs(np.linspace(-1, 1, records.shape[1], dtype=np.float32))
    taper = np.sin(np.pi / 2 * np.minimum(from_end / _TAPERED, 1)) ** 2
    size = fft.next_fast_len(_PADDING * len(taper))
    lines = fft.fft((records - records.mean(axis=1, keepdims=True)) * taper, size)
    power = (lines.real**2 + lines.imag**2).mean(axis=0, dtype=np.float64)
    # Rounding to whole codes sets a floor, even for records that hold one code throughout.
    power = np.maximum(power, float((taper**2).sum()) / 12)
    scale = volts_per_code / float(taper.sum()) * (1 if np.iscomplexobj(records) else 2)
    return fft.fftfreq(size, 1 / sample_rate), power * scale**2
