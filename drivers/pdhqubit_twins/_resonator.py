"""The field in a hanger resonator, for each level of its qubit.

The resonator is linear. Each pulse is laid in a window and solved there by FFT, which gives the
response to a pulse that repeats for ever. That differs from the true response only by a free
ring-down, and so does the response after a jump; `_transmon` keeps the ring-down's amplitude.
Fields are scaled so that a resonant tone settles at its own amplitude.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from pdhqubit_twins._cache import Cache
from pdhqubit_twins._kernel import kernel
from pdhqubit_twins._truth import LEVELS, QubitTruth
from pdhqubit_twins._upconversion import STEP, Emission, Pulse, roll_off

_MARGIN = 160e-9  # s on each side of a pulse, for the filters to ring in


@dataclass(frozen=True)
class Hanger:
    detuning: float  # Hz, of g's resonance above the generator
    shift: float
    linewidth: float

    @classmethod
    def of(cls, qubit: QubitTruth, generator_frequency: float) -> "Hanger":
        detuning = qubit.resonator_frequency - generator_frequency
        return cls(detuning, qubit.dispersive_shift, qubit.linewidth)

    @property
    def resonances(self) -> NDArray[np.float64]:
        return self.detuning + self.shift * np.arange(LEVELS)

    @property
    def poles(self) -> NDArray[np.complex128]:
        """A free field goes as exp(pole t)."""
        return 2j * np.pi * self.resonances - np.pi * self.linewidth

    def response(self, frequency: NDArray[np.float64]) -> NDArray[np.complex64]:
        """(levels, frequencies): 1 / (1 + 2i (f - f_r) / kappa)."""
        x = ((frequency - self.resonances[:, None]) * (2 / self.linewidth)).astype(np.float32)
        response = np.empty(x.shape, np.complex64)
        response.real = 1 / (1 + x * x)
        response.imag = -x * response.real
        return response


@dataclass(frozen=True, eq=False)
class Window:
    """A pulse with its margins, as the Fourier series of what the generator lets through."""

    series: NDArray[np.complex64]  # in the FFT's order
    awg_rate: float

    @property
    def steps(self) -> int:
        return len(self.series) // STEP


@dataclass(frozen=True)
class Feed:
    """What reaches the resonators during one playback."""

    idle: complex
    windows: tuple[Window, ...]
    index: NDArray[np.int64]  # (plays,), into `windows`
    start: NDArray[np.int64]  # (plays,), in steps, rising; neighbours may overlap
    end: NDArray[np.int64]
    margin: int  # steps


def feed(emission: Emission, awg_rate: float, sample_rate: float, cache: Cache) -> Feed:
    margin = math.ceil(_MARGIN * awg_rate / STEP)
    # A window holds a whole number of steps, and of the digitizer's samples.
    unit = math.lcm(STEP, Fraction(awg_rate / sample_rate).limit_denominator(2000).numerator)
    windows = tuple(
        cache.get(_window, pulse, margin, unit, awg_rate, emission.band)
        for pulse in emission.pulses
    )
    start = emission.start - margin
    end = start + np.array([window.steps for window in windows], np.int64)[emission.index]
    return Feed(emission.idle, windows, emission.index, start, end, margin)


def _window(
    pulse: Pulse, margin: int, unit: int, awg_rate: float, band: tuple[float, float]
) -> Window:
    first = margin * STEP
    size = unit * fft.next_fast_len(math.ceil((len(pulse.samples) + 2 * first) / unit))
    samples = np.zeros(size, np.complex64)
    samples[first : first + len(pulse.samples)] = pulse.samples
    series = fft.fft(samples, norm="forward")
    series *= roll_off(fft.fftfreq(size, 1 / awg_rate), band).astype(np.float32)
    return Window(series, awg_rate)


@dataclass(frozen=True, eq=False)
class Response:
    """The field that one window raises in an empty resonator, for each level."""

    field: NDArray[np.complex64]  # (levels, samples), up to a step past the window's end
    peaks: NDArray[np.float32]  # (levels, steps + 1): the largest size in each step
    residue: NDArray[np.complex64]  # (levels,): what the periodic response starts with


def respond(window: Window, hanger: Hanger) -> Response:
    """At every sample of the AWG, since any coarser grid would strobe some beat between tones."""
    spectrum = hanger.response(fft.fftfreq(len(window.series), 1 / window.awg_rate))
    spectrum *= window.series
    periodic = fft.ifft(spectrum, norm="forward", overwrite_x=True).reshape(LEVELS, -1, STEP)
    field = np.concatenate([periodic, periodic[:, :1]], axis=1)
    residue, peaks = periodic[:, 0, 0].copy(), np.empty(field.shape[:2], np.float32)
    decays = np.exp(hanger.poles[:, None] * (np.arange(STEP + 1) / window.awg_rate))
    _start_empty(field, decays, peaks)
    return Response(field.reshape(LEVELS, -1), peaks, residue)


@kernel
def _start_empty(field: NDArray, decays: NDArray, peaks: NDArray) -> None:
    """Take the ring-down of its first value from `field`, and fill `peaks`."""
    for level in range(LEVELS):
        ring = field[level, 0, 0] * decays[level, 0]  # in double precision
        for step in range(field.shape[1]):
            peak = 0.0
            for n in range(STEP):
                value = field[level, step, n] - ring * decays[level, n]
                field[level, step, n] = value
                peak = max(peak, value.real * value.real + value.imag * value.imag)
            peaks[level, step] = math.sqrt(peak)
            ring *= decays[level, STEP]
            if abs(ring.real) + abs(ring.imag) < 1e-20:
                ring = 0j  # denormal numbers are slow
