"""The error signal's line shape: finding it in a scan, and reading a frequency from it.

With L = 1 / (1 + 2i (f − f_r) / κ), the PDH signal near a resonance is c + a L + b L*. The carrier
meets the resonator in both of its products, so |a| ≈ |b|. A sideband is in one product only.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import approx_fprime, least_squares

from pdhqubit.analysis import floored_errors
from pdhqubit.pulses import Window

_LEAST_GAIN = 60.0  # in chi-squared, over no resonance. Searching pure noise gains up to about 30
_BALANCE = 0.4  # the least ratio of |a| and |b| at the carrier's crossing


@dataclass(frozen=True)
class LineShape:
    centre: float  # Hz
    linewidth: float
    weights: NDArray[np.complex128]  # c, a and b
    window: Window
    pull: float = 0.0  # Hz by which `centre` lies above the f_r of the fit
    errors: tuple[float, float] = (0.0, 0.0)  # of the linewidth and the slope, relative

    @property
    def is_carriers(self) -> bool:
        sizes = np.abs(self.weights[1:])
        return bool(sizes.min() > _BALANCE * sizes.max())

    def signal(self, detuning: NDArray | float) -> NDArray:
        """With the carrier so many Hz above the centre."""
        return _terms(np.asarray(detuning) + self.pull, self.linewidth, self.window) @ self.weights

    def slope(self, detuning: float) -> complex:
        step = self.linewidth / 200
        return complex(self.signal(detuning + step) - self.signal(detuning - step)) / (2 * step)

    def detuning(self, signal: complex, near: float) -> float:
        """The inverse of `signal`, between the two turning points."""
        slope, detuning, limit = self.slope(near), near, 0.5 * self.linewidth
        for _ in range(8):
            detuning += float(((signal - self.signal(detuning)) / slope).real)
            detuning = min(max(detuning, -limit), limit)
        return detuning


def fit_line_shape(
    frequency: NDArray, signal: NDArray, sigma: NDArray, linewidth: float, window: Window
) -> LineShape | None:
    """The strongest resonance in a scan, if any. `linewidth` is a guess, good to a factor of 4."""
    sigma = floored_errors(sigma, signal)

    def solve(place: NDArray) -> tuple[NDArray, NDArray]:
        """`place` is the centre from the scan's start, in linewidths, and the log of the width."""
        width = linewidth * np.exp(np.clip(place[1], -2.5, 2.5))
        terms = _terms(frequency - frequency[0] - place[0] * linewidth, width, window)
        weights = np.linalg.lstsq(terms / sigma[:, None], signal / sigma, rcond=None)[0]
        return weights, ((terms @ weights - signal) / sigma).view(float)

    if not np.all(np.isfinite(signal)):
        return None
    places = itertools.product((frequency - frequency[0]) / linewidth, (-0.7, 0, 1))
    start = min(map(np.array, places), key=lambda place: np.sum(solve(place)[1] ** 2))
    fit = least_squares(lambda place: solve(place)[1], start, max_nfev=60)
    flat = np.sum(np.abs((signal - np.average(signal, weights=sigma**-2)) / sigma) ** 2)
    inflation = max(2 * fit.cost / (fit.fun.size - 8), 1)
    if flat - 2 * fit.cost < _LEAST_GAIN * inflation or abs(fit.x[1]) > 2.4:
        return None
    centre, width = frequency[0] + fit.x[0] * linewidth, linewidth * np.exp(fit.x[1])
    line = LineShape(float(centre), float(width), solve(fit.x)[0], window)
    line = replace(line, errors=_errors(line, frequency, sigma * np.sqrt(inflation)))
    # The centre is where the error signal crosses zero, which no noise in this scan can move.
    pull = line.detuning(0j, 0.0) if line.is_carriers else 0.0
    return replace(line, centre=line.centre + pull, pull=pull) if abs(pull) < width / 5 else line


def _errors(line: LineShape, frequency: NDArray, sigma: NDArray) -> tuple[float, float]:
    def varied(steps: NDArray) -> NDArray:
        weights = line.weights + np.abs(line.weights).max() * steps[2:].view(complex)
        other = replace(line, linewidth=line.linewidth * (1 + steps[0]), weights=weights)
        signal = other.signal(frequency - line.centre - steps[1] * line.linewidth) / sigma
        return np.append(np.log([other.linewidth, abs(other.slope(0))]), signal.view(float))

    changes = approx_fprime(np.zeros(8), varied, 1e-6)
    linewidth, slope = np.linalg.norm(changes[:2] @ np.linalg.pinv(changes[2:]), axis=1)
    return float(linewidth), float(slope)


def _terms(detuning: NDArray, linewidth: float, window: Window) -> NDArray:
    """1, L and L*, with L averaged over the window while the resonator rings up."""
    inverse = 1 + 2j * detuning / linewidth
    pole = -np.pi * linewidth * inverse
    ringing = np.exp(pole * window.start) * np.expm1(pole * window.length) / (pole * window.length)
    response = (1 - ringing) / inverse
    return np.stack([np.ones_like(response), response, response.conj()], axis=-1)
