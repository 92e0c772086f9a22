"""From the field to the digitizer's codes: a mixer or a square-law detector, with their noise."""

import math

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._kernel import inner, kernel
from pdhqubit_twins._noise import fill_normal
from pdhqubit_twins._signals import CaptureSetup, GeneratorState
from pdhqubit_twins._truth import PLANCK, Truth, amplitude_ratio

PEAK_VOLTS = math.sqrt(2 * 50)  # per √W
_LO_NEEDED = 10.0  # dBm, below which the mixer converts less
_ADC_NOISE = 37.0  # codes RMS: 9 effective bits of 16
_REACH = 8  # samples on each side, of the filter after the square-law detector


def vacuum(frequency: float, sample_rate: float) -> float:
    """√W in each quadrature of one sample: a variance of a quarter photon."""
    return math.sqrt(PLANCK * frequency * sample_rate / 4)


class _Detector:
    """`scale` is the field at the chip, in √W, for which the records' field is 1.

    `detect` fills `codes` from the field, and returns whether each channel clipped.
    """

    oversampling = 1
    margin = 0  # digitizer samples needed on each side of a record

    def __init__(self, setup: CaptureSetup, truth: Truth, unplugged: str, key: int) -> None:
        self._key = key
        self._per_volt = 65536 / np.array(setup.ranges)
        self._zero = -np.array(setup.offsets) * self._per_volt
        self._connected = np.array([unplugged != "channel1", unplugged != "channel2"])
        self._adc_noise = _ADC_NOISE * truth.noise

    def _noise(self, records: int, count: int, start: int) -> NDArray[np.float32]:
        noise = np.empty((records, count), np.float32)
        fill_normal(noise, self._key, start)
        return noise


class Heterodyne(_Detector):
    """An IQ mixer. `cycles` is the beat's phase at each record's start, `beat` its frequency."""

    def __init__(
        self,
        setup: CaptureSetup,
        truth: Truth,
        unplugged: str,
        key: int,
        scale: float,
        lo: GeneratorState,
        beat: float,
        cycles: NDArray[np.float64],
    ) -> None:
        super().__init__(setup, truth, unplugged, key)
        pumped = amplitude_ratio(min(lo.level - _LO_NEEDED, 0)) * (lo.output and unplugged != "lo")
        gain = PEAK_VOLTS * amplitude_ratio(truth.output_gain) * pumped
        skew, q_gain = math.radians(truth.mixer_phase), amplitude_ratio(truth.mixer_gain)
        mixer = np.array([[1, 0], [q_gain * math.sin(skew), q_gain * math.cos(skew)]])
        cables = np.eye(2)[::-1] if truth.swapped_iq else np.eye(2)
        cables = cables * (self._connected * self._per_volt)[:, None]
        matrix = gain * cables @ mixer
        noise = truth.noise * vacuum(truth.jpa_frequency, setup.sample_rate)
        noise *= amplitude_ratio(truth.jpa_gain) if truth.jpa_enabled else truth.jpa_off_noise
        covariance = noise**2 / truth.quantum_efficiency * matrix @ matrix.T
        spread = np.linalg.cholesky(covariance + (self._adc_noise**2 + 1e-6) * np.eye(2))
        offset = self._zero + pumped * cables @ [truth.mixer_offset_i, truth.mixer_offset_q]
        self._weights = np.column_stack([scale * matrix, spread, offset]).astype(np.float32)
        self._phasors = np.exp(2j * np.pi * (cycles % 1)).astype(np.complex64)
        angle = 2 * np.pi * (beat / setup.sample_rate * np.arange(setup.record_size) % 1)
        self._rotation = np.array([np.cos(angle), np.sin(angle)], np.float32)

    def detect(self, field: NDArray[np.float32], start: int, codes: list[NDArray]) -> NDArray:
        noise, clipped = self._noise(len(field), 2 * field.shape[2], start), np.zeros(2, bool)
        phasors = self._phasors[start:]
        _mix_down(field, phasors, self._rotation, noise, self._weights, *codes, clipped)
        return clipped


class SquareLaw(_Detector):
    """|E|² on channel 1. Squaring doubles the band, so it is done at twice the rate."""

    oversampling = 2
    margin = _REACH

    def __init__(
        self,
        setup: CaptureSetup,
        truth: Truth,
        unplugged: str,
        key: int,
        scale: float,
        frequency: float,
    ) -> None:
        super().__init__(setup, truth, unplugged, key)
        per_watt = truth.detector_responsivity * self._per_volt[0] * self._connected[0]
        quantum = truth.noise * vacuum(frequency, 2 * setup.sample_rate) * math.sqrt(per_watt)
        amplifier = truth.noise * truth.detector_noise * math.sqrt(setup.sample_rate / 2) * per_watt
        self._weights = tuple(
            np.float32(weight)
            for weight in (
                scale * math.sqrt(per_watt),
                quantum,
                math.hypot(amplifier, self._adc_noise),
                self._adc_noise,
                self._zero[0] - 2 * quantum**2,  # the vacuum alone reads as zero
                self._zero[1],
            )
        )
        self._channels = 1 + setup.enabled[1]
        half_samples = np.arange(-2 * _REACH, 2 * _REACH + 1)
        taps = np.sinc(0.48 * half_samples) * np.kaiser(len(half_samples), 6)
        self._taps = (taps / taps.sum()).astype(np.float32)

    def detect(self, field: NDArray[np.float32], start: int, codes: list[NDArray]) -> NDArray:
        samples = codes[0].shape[1]
        count = 2 * field.shape[2] + self._channels * samples
        noise = self._noise(len(field), count + count % 2, start)
        power = np.empty((3, field.shape[2] // 2), np.float32)
        clipped = np.zeros(self._channels, bool)
        _square(field, noise, self._weights, self._taps, power, *codes, clipped)
        return clipped


@inner
def _code(value: np.float32) -> np.int16:
    return np.int16(np.int32(np.rint(min(max(value, np.float32(-32768)), np.float32(32767)))))


@inner
def _at_rail(codes: NDArray[np.int16], record: int) -> bool:
    found = False
    for n in range(codes.shape[1]):
        found |= (codes[record, n] == 32767) | (codes[record, n] == -32768)
    return found


@kernel
def _mix_down(field, phasors, rotation, noise, weights, one, two, clipped):  # type: ignore[no-untyped-def]
    """Each row of `weights` makes a channel from I, Q, the two noises and a constant."""
    a, b, c, d = weights[0, 0], weights[0, 1], weights[0, 2], weights[0, 4]
    e, f, g, h, k = weights[1, 0], weights[1, 1], weights[1, 2], weights[1, 3], weights[1, 4]
    samples = field.shape[2]
    for record in range(len(field)):
        p, q = phasors[record].real, phasors[record].imag
        for n in range(samples):
            cos, sin = (
                p * rotation[0, n] - q * rotation[1, n],
                p * rotation[1, n] + q * rotation[0, n],
            )
            x = field[record, 0, n] * cos - field[record, 1, n] * sin
            y = field[record, 0, n] * sin + field[record, 1, n] * cos
            u, v = noise[record, n], noise[record, np.uint64(samples + n)]
            one[record, n] = _code(a * x + b * y + c * u + d)
            two[record, n] = _code(e * x + f * y + g * u + h * v + k)
        clipped[0] |= _at_rail(one, record)
        clipped[1] |= _at_rail(two, record)


@kernel
def _square(field, noise, weights, taps, power, one, two, clipped):  # type: ignore[no-untyped-def]
    """`power` is scratch: the even samples, the odd ones, and their filtered sum."""
    scale, quantum, amplifier, adc, zero_one, zero_two = weights
    fine, samples, at = field.shape[2], one.shape[1], np.uint64
    for record in range(len(field)):
        for n in range(fine // 2):
            for odd in range(2):
                m, k = at(2 * n + odd), n + odd * fine
                x = scale * field[record, 0, m] + quantum * noise[record, at(k)]
                y = scale * field[record, 1, m] + quantum * noise[record, at(k + fine // 2)]
                power[odd, n] = x * x + y * y
        for n in range(samples):
            centre = taps[2 * _REACH] * power[0, at(n + _REACH)]
            power[2, n] = centre + amplifier * noise[record, at(2 * fine + n)] + zero_one
        # The filter is symmetric, so each pass takes four taps with two weights.
        for k in range(_REACH):
            even_tap, odd_tap, far = taps[2 * k], taps[2 * k + 1], 2 * _REACH - k
            for n in range(samples):
                evens = power[0, at(n + k)] + power[0, at(n + far)]
                odds = power[1, at(n + k)] + power[1, at(n + far - 1)]
                power[2, n] += even_tap * evens + odd_tap * odds
        for n in range(samples):
            one[record, n] = _code(power[2, n])
        clipped[0] |= _at_rail(one, record)
        if len(clipped) == 2:
            for n in range(samples):
                two[record, n] = _code(adc * noise[record, at(2 * fine + samples + n)] + zero_two)
            clipped[1] |= _at_rail(two, record)
