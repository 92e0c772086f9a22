"""Fits to a qubit's response: how far a drive moves the readout from where g leaves it."""

import itertools
from collections.abc import Sequence

import numpy as np

from pdhqubit.analysis import TOO_FEW, Fit, best_start, fit_model

NO_RESPONSE = "the qubit does not respond"
DECAY_TOO_SLOW = "the decay outlasts the longest delay"
DECAY_TOO_FAST = "the decay is over within the first delay"
_SLICES = 16


def excitation(detuning: np.ndarray, angle: float | np.ndarray, duration: float) -> np.ndarray:
    """The share of e after a sin² pulse that turns a two-level qubit by `angle` on resonance."""
    precession = np.pi * detuning * duration / _SLICES
    g, e = np.array(1 + 0j), np.array(0j)
    for envelope in np.sin(np.pi * (np.arange(_SLICES) + 0.5) / _SLICES) ** 2:
        turn = angle * envelope / _SLICES
        size = np.hypot(turn, precession)
        sinc = np.sinc(size / np.pi)
        stay, flip = np.cos(size) + 1j * precession * sinc, -1j * turn * sinc
        g, e = stay * g + flip * e, flip * g + stay.conj() * e
    return np.abs(e) ** 2


def fit_line(
    frequency: np.ndarray, y: np.ndarray, sigma: np.ndarray, duration: float, sizes: Sequence[float]
) -> Fit:
    """The `centre` of the line that sin² pulses of these relative `sizes` draw, taken together."""
    if frequency.size < 5:
        return TOO_FEW

    def model(at: np.ndarray, centre: float, angle: float, height: float) -> np.ndarray:
        turns = angle * np.array(sizes)[:, None]
        return height * excitation(at - centre, turns, duration).mean(axis=0)

    # One size alone is used only near pi: at 2 pi, half of the line would pass for the whole.
    angles = [0.7, 1.1, 1.5, 1.8, 2.1, 2.5] if len(sizes) > 1 else [1.0]
    near = frequency[np.argmax(y)] + np.linspace(-2, 2, 17) / duration
    candidates = itertools.product(near, np.pi * np.array(angles))
    (centre, angle), height = best_start(
        lambda at, centre, angle: model(at, centre, angle, 1), candidates, frequency, y
    )
    start = {
        "centre": (centre, 1 / duration),
        "angle": (angle, 1.0),
        "height": (height.real, np.abs(y).max()),
    }

    def near_pi(angle: float, **_: float) -> np.ndarray:
        """A weak pulse's line shows only the product of its height and its angle squared."""
        return np.array([angle / np.pi - 1]) / (1 if len(sizes) > 1 else 0.2)

    fit = fit_model(model, start, frequency, y, sigma, NO_RESPONSE, near_pi)
    found = fit["centre"]
    return fit.unless(
        not frequency[0] <= found.value <= frequency[-1], "the line lies beyond the sweep's end"
    ).unless(found.error > 0.2 / duration, "the line is too faint to place")


def _rabi(amplitude: np.ndarray, pi: float, height: float = 1.0) -> np.ndarray:
    return height * np.sin(np.pi / 2 * amplitude / pi) ** 2


def fit_rabi(amplitude: np.ndarray, y: np.ndarray, sigma: np.ndarray) -> Fit:
    """`pi` is the amplitude of the first maximum."""
    if amplitude.size < 5:
        return TOO_FEW

    step = amplitude[1] - amplitude[0]
    candidates = 1 / np.linspace(0.5 / amplitude[-1], 1 / step, 8 * amplitude.size)
    (pi,), height = best_start(_rabi, candidates[:, None], amplitude, y)
    start = {"pi": (pi, pi), "height": (height.real, np.abs(y).max())}
    # A stronger drive is detuned by the level f, and compressed, so later turns are left out.
    first = slice(max(int(np.searchsorted(amplitude, 3.2 * pi)), 8))
    fit = fit_model(_rabi, start, amplitude[first], y[first], sigma[first], NO_RESPONSE)
    found = fit["pi"]
    return (
        fit.unless(found.value > 0.9 * amplitude[-1], "the strongest pulse barely reaches pi")
        .unless(found.value < 2 * step, "the oscillation is too fast for the sweep's steps")
        .unless(found.error > 0.05 * found.value, "the oscillation is too faint")
    )


def fit_rising_rabi(amplitude: np.ndarray, y: np.ndarray, sigma: np.ndarray) -> Fit:
    """A rough `pi`, once amplitudes that rise by equal factors have passed it."""
    if amplitude.size < 4:
        return TOO_FEW
    candidates = np.geomspace(amplitude[0], 3 * amplitude[-1], 12 * amplitude.size)
    (pi,), height = best_start(_rabi, candidates[:, None], amplitude, y)
    start = {"pi": (pi, pi), "height": (height.real, np.abs(y).max())}
    fit = fit_model(_rabi, start, amplitude, y, sigma, NO_RESPONSE)
    found = fit["pi"]
    short = amplitude[-1] < 1.35 * found.value or found.error > 0.1 * found.value
    return fit.unless(short, "the strongest pulse barely reaches pi")


def fit_repeated(amplitude: np.ndarray, y: np.ndarray, sigma: np.ndarray, pulses: int) -> Fit:
    """`pi` from an odd number of pulses in a row, swept over the one fringe about it."""
    if amplitude.size < 6:
        return TOO_FEW

    def model(at: np.ndarray, pi: float, height: float = 1.0, floor: float = 0.0) -> np.ndarray:
        return floor + _rabi(pulses * at, pi, height)

    middle, span = amplitude.mean(), np.ptp(amplitude)
    scale = np.abs(y).max()
    start = {"pi": (middle, span), "height": (np.ptp(y), scale), "floor": (y.min(), scale)}
    fit = fit_model(model, start, amplitude, y, sigma, NO_RESPONSE)
    height = fit["height"]
    return fit.unless(not height.value > 5 * height.error, "they draw no fringe").unless(
        abs(fit["pi"].value - middle) > 0.3 * span, "they disagree with the single pulse"
    )


def fit_saturation(power: np.ndarray, y: np.ndarray, sigma: np.ndarray) -> Fit:
    """The `onset`, in dBm: the power at which a chirp flips 63 % of the shots."""

    def model(at: np.ndarray, onset: float, height: float = 1.0) -> np.ndarray:
        return -height * np.expm1(-(10 ** ((at - onset) / 10)))

    candidates = np.arange(power[0] - 3, power[-1] + 1)[:, None]
    (onset,), height = best_start(model, candidates, power, y)
    start = {"onset": (onset, 3.0), "height": (height.real, np.abs(y).max())}
    fit = fit_model(model, start, power, y, sigma, NO_RESPONSE)
    return fit.unless(not fit["onset"].error < 4, "the line does not saturate")


def fit_precession(delay: np.ndarray, fringe: np.ndarray, sigma: np.ndarray) -> Fit:
    """The `detuning` of the qubit above the drive, from complex Ramsey fringes."""
    if delay.size < 5:
        return TOO_FEW

    def turning(at: np.ndarray, detuning: float, rate: float) -> np.ndarray:
        return np.exp((2j * np.pi * detuning - rate) * at)

    def model(at: np.ndarray, detuning: float, rate: float, x: float, y: float) -> np.ndarray:
        return complex(x, y) * turning(at, detuning, rate)

    longest, scale = delay[-1], np.abs(fringe).max()
    detunings = np.arange(-0.25 / delay[1], 0.25 / delay[1], 0.1 / longest)
    candidates = itertools.product(detunings, np.array([0.3, 2, 8]) / longest)
    (detuning, rate), size = best_start(turning, candidates, delay, fringe)
    start = {
        "detuning": (detuning, 1 / longest),
        "rate": (rate, 1 / longest),
        "x": (size.real, scale),
        "y": (size.imag, scale),
    }
    return fit_model(model, start, delay, fringe, sigma, "none shows")


def fit_decay(delay: np.ndarray, y: np.ndarray, sigma: np.ndarray) -> Fit:
    """`t1` of a decay to zero."""
    if delay.size < 4:
        return TOO_FEW

    def model(at: np.ndarray, t1: float, height: float = 1.0) -> np.ndarray:
        return height * np.exp(-at / t1)

    candidates = np.geomspace(delay[1] / 2, 4 * delay[-1], 40)
    (t1,), height = best_start(model, candidates[:, None], delay, y)
    start = {"t1": (t1, t1), "height": (height.real, np.abs(y).max())}
    fit = fit_model(model, start, delay, y, sigma, NO_RESPONSE)
    found = fit["t1"]
    return (
        fit.unless(not 0 < found.value < delay[-1], DECAY_TOO_SLOW)
        .unless(found.value < delay[1], DECAY_TOO_FAST)
        .unless(found.error > 0.2 * found.value, "the decay is too faint")
    )
