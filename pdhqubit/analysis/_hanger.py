"""The hanger model and its least-squares fit, which needs no starting values.

Everything here is dimensionless: `x` runs from -1/2 to 1/2 over the sweep, and `z` is of order 1.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares

_CENTRES_PER_WIDTH = 24
_STARTS = 4
_SEARCHED_POINTS = 20_000


class Hanger(NamedTuple):
    """z = background (1 - dip / (1 + 2i (x - centre) / width)), where

    background = gain (1 + slope x) exp(bend x^2 - 2 pi i turns x), and a bend of 0 is not fitted.
    """

    centre: float
    width: float
    dip_re: float
    dip_im: float
    gain_re: float
    gain_im: float
    slope: float
    turns: float
    bend_re: float = 0.0
    bend_im: float = 0.0

    @property
    def free(self) -> int:
        """How many of the parameters are fitted, counted from the first."""
        return len(self) if self.bend_re or self.bend_im else len(self) - 2

    def lines(self, x: np.ndarray) -> np.ndarray:
        return _cable(x, self.turns) * np.exp(complex(self.bend_re, self.bend_im) * x**2)

    def background(self, x: np.ndarray) -> np.ndarray:
        return complex(self.gain_re, self.gain_im) * (1 + self.slope * x) * self.lines(x)

    def resonance(self, x: np.ndarray) -> np.ndarray:
        return 1 - complex(self.dip_re, self.dip_im) * _lorentzian(x, self.centre, self.width)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self.background(x) * self.resonance(x)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Complex derivatives, (points, parameters)."""
        background, resonance = self.background(x), self.resonance(x)
        line = _lorentzian(x, self.centre, self.width)
        cable = self.lines(x) * resonance
        by_centre = -2j * background * complex(self.dip_re, self.dip_im) * line**2 / self.width
        by_gain = (1 + self.slope * x) * cable
        return np.column_stack(
            [
                by_centre,
                by_centre * (x - self.centre) / self.width,
                -background * line,
                -1j * background * line,
                by_gain,
                1j * by_gain,
                complex(self.gain_re, self.gain_im) * x * cable,
                -2j * np.pi * x * background * resonance,
                x**2 * background * resonance,
                1j * x**2 * background * resonance,
            ]
        )


def fit_hanger(x: np.ndarray, z: np.ndarray) -> Hanger:
    """The best fit to a trace sorted by `x`. A negative width means a conjugated trace."""
    with np.errstate(all="ignore"):
        if x.size > _SEARCHED_POINTS:
            stride = x.size // _SEARCHED_POINTS + 1
            rough = fit_hanger(x[::stride], z[::stride])
            return _refine(x, z, rough[: rough.free])
        fits = [_refine(x, z, start[: start.free]) for start in starts(x, z)]
        return min(fits, key=lambda fit: np.nan_to_num(_power(z - fit(x)), nan=np.inf))


def allow_bend(x: np.ndarray, z: np.ndarray, straight: Hanger) -> Hanger:
    """Refit with the curvature that standing waves give the background, if the BIC asks for it."""
    # In a narrow sweep the resonance's own tails cannot be told from a bend.
    if abs(straight.width) > 1 / 8:
        return straight
    with np.errstate(all="ignore"):
        bent = _refine(x, z, straight)
        gain = 2 * x.size * np.log(_power(z - straight(x)) / (_power(z - bent(x)) + 1e-14))
    return bent if gain > 2 * np.log(2 * x.size) else straight


def background_misfit(x: np.ndarray, z: np.ndarray) -> float:
    """The least sum of squares left by a cable and a gently curved gain, with no resonance."""
    basis = np.linalg.qr(np.vander(x, 3))[0]
    straightened = z[:, None] / _cable(x[:, None], _delays(x, z))
    return float(_power(straightened - basis @ (basis.T @ straightened)).min())


def cable_turns(x: np.ndarray, z: np.ndarray) -> float:
    """The likeliest cable delay, in turns of phase over the sweep."""
    return float(_delays(x, z)[0])


def _cable(x: np.ndarray, turns: float | np.ndarray) -> np.ndarray:
    return np.exp(-2j * np.pi * turns * x)


def _lorentzian(x: np.ndarray, centre: float | np.ndarray, width: float) -> np.ndarray:
    return 1 / (1 + 2j * (x - centre) / width)


def _power(values: np.ndarray) -> np.ndarray:
    return (values.real**2 + values.imag**2).sum(axis=0)


def _delays(x: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Candidate cable delays in turns, likeliest first. Unwrapping would fail on noisy traces."""
    steps = np.diff(x)
    reach = min(0.5 / np.median(steps[steps > 0]), 4.0 * x.size)
    cells = 1 << int(np.ceil(np.log2(16 * reach + 1)))
    grid = np.zeros(4 * cells, complex)
    # Between equal weights, best against noise, and weights by spacing, best against a dense dip.
    np.add.at(grid, np.rint((x + 0.5) * cells).astype(int), z * np.sqrt(np.gradient(x)))
    spectrum = np.abs(np.fft.ifft(grid))
    turns = np.fft.fftfreq(grid.size, 1 / cells)
    spectrum[np.abs(turns) > reach] = 0
    peaks = []
    for _ in range(3):
        peaks.append(turns[np.argmax(spectrum)])
        spectrum[np.abs(turns - peaks[-1]) < 1.5] = 0
    # The resonance's own phase pulls the main peak aside, by up to a turn in a narrow sweep.
    aside = np.array([0, -0.25, 0.25, -0.5, 0.5, -0.75, 0.75, -1, 1])
    return np.concatenate([peaks[0] + aside, peaks[1:], [0.0]])


def starts(x: np.ndarray, z: np.ndarray) -> list[Hanger]:
    """Search delay, centre and width on a grid, on which the rest of the model is linear."""
    delays = _delays(x, z)
    basis = np.linalg.qr(np.vander(x, 2))[0]
    straightened = z[:, None] / _cable(x[:, None], delays)
    rest = straightened - basis @ (basis.T @ straightened)
    found = []
    for width in 0.5 ** np.arange(np.log2(x.size) + 3):
        centres = _centres(x, rest[:, 0], width)
        lines = _lorentzian(x[:, None], centres, width)
        lines -= basis @ (basis.T @ lines)
        norms = _power(lines)[:, None]
        for sign, conjugates in ((1, lines.conj()), (-1, lines)):
            misfit = _power(rest) - np.abs(conjugates.T @ rest) ** 2 / norms
            for delay, best in enumerate(misfit.argmin(axis=0)):
                found.append((misfit[best, delay], delay, centres[best], sign * width))
    best_by_delay: dict[int, tuple[float, float]] = {}
    for _, delay, centre, width in sorted(found):
        best_by_delay.setdefault(delay, (centre, width))
    return [
        _linear_start(x, straightened[:, delay], centre, width, delays[delay])
        for delay, (centre, width) in list(best_by_delay.items())[:_STARTS]
    ]


def _centres(x: np.ndarray, rest: np.ndarray, width: float) -> np.ndarray:
    """Half-width steps across the sweep; of a narrow line, only where the trace stands out."""
    centres = np.linspace(-0.5, 0.5, int(2 / width) + 1)
    if centres.size <= _CENTRES_PER_WIDTH:
        return centres
    first, last = np.searchsorted(x, centres - width / 2), np.searchsorted(x, centres + width / 2)
    running = np.concatenate([[0], np.cumsum(rest)])
    excess = np.abs(running[last] - running[first]) ** 2 / np.maximum(last - first, 1)
    return centres[np.argsort(excess)[-_CENTRES_PER_WIDTH:]]


def _linear_start(
    x: np.ndarray, straightened: np.ndarray, centre: float, width: float, turns: float
) -> Hanger:
    design = np.column_stack([np.ones_like(x), x, -_lorentzian(x, centre, width)])
    gain, tilt, depth = np.linalg.lstsq(design, straightened)[0]
    local_gain = gain + tilt * centre
    dip, tilt = np.nan_to_num([depth / local_gain, tilt / gain])
    turns -= tilt.imag / (2 * np.pi)
    return Hanger(centre, width, dip.real, dip.imag, gain.real, gain.imag, tilt.real, turns)


def _refine(x: np.ndarray, z: np.ndarray, start: tuple[float, ...]) -> Hanger:
    def stacked(values: np.ndarray) -> np.ndarray:
        return np.concatenate([values.real, values.imag])

    solution = least_squares(
        lambda p: stacked(Hanger(*p)(x) - z),
        start,
        lambda p: stacked(Hanger(*p).jacobian(x)[:, : len(start)]),
        method="lm",
        x_scale="jac",
        ftol=1e-12,
        xtol=1e-12,
        max_nfev=100,
    )
    return Hanger(*solution.x)
