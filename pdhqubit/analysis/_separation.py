"""Where g and e lie along one axis and how wide they are, whatever state was prepared."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import leastsq
from scipy.special import ndtr

_MAD_TO_SIGMA = 1.4826
_QUANTILES = np.linspace(0.01, 0.99, 25)
_MIN_SHOTS = 50
# Beyond these the fit trades the clouds' distance against the share of wrong states.
_MIN_CONTRAST = 0.3
_MAX_RELATIVE_ERROR = 0.1
_MIN_SNR = 1.5


@dataclass(frozen=True)
class Clouds:
    """Two Gaussians, g then e.

    Where they are not `resolved`, these are the mean and spread of each preparation instead,
    which wrong states draw together. The signal-to-noise ratio is one of amplitudes: the
    separation over the RMS of the two widths. It is None where there is no noise.
    """

    centres: tuple[float, float]
    widths: tuple[float, float]
    separation_err: float
    snr_err: float | None
    resolved: bool

    @property
    def separation(self) -> float:
        return abs(self.centres[1] - self.centres[0])

    @property
    def snr(self) -> float | None:
        noise = float(np.hypot(*self.widths) / np.sqrt(2))
        return None if self.snr_err is None else self.separation / noise

    @property
    def overlap_fidelity(self) -> float | None:
        """The paper's F_ge: one minus both Gaussians' tails beyond the best threshold."""
        if not self.resolved:
            return None
        cuts = np.linspace(0, self.separation, 501)
        tails = ndtr(-cuts / self.widths[0]) + ndtr((cuts - self.separation) / self.widths[1])
        return float(1 - tails.min())


def fit_clouds(ground: np.ndarray, excited: np.ndarray, *, circular: bool = False) -> Clouds:
    """Fit both preparations, each given sorted, as mixtures of the same two Gaussians."""
    return _mixture(ground, excited, circular) or moments(ground, excited)


def moments(ground: np.ndarray, excited: np.ndarray) -> Clouds:
    """The plain mean and spread of each preparation."""
    centres = float(ground.mean()), float(excited.mean())
    widths = float(ground.std(ddof=1)), float(excited.std(ddof=1))
    error = float(np.hypot(widths[0] / np.sqrt(ground.size), widths[1] / np.sqrt(excited.size)))
    separation, noise = abs(centres[1] - centres[0]), np.hypot(*widths) / np.sqrt(2)
    if noise <= 1e-12 * max(map(abs, centres)):
        return Clouds(centres, widths, error, None, resolved=False)
    noise_err = np.sqrt((1 / ground.size + 1 / excited.size) / 8)
    return Clouds(
        centres,
        widths,
        error,
        float(np.hypot(error, separation * noise_err) / noise),
        resolved=False,
    )


def robust_width(ordered: np.ndarray) -> float:
    """The standard deviation that the median deviation of sorted values implies."""
    return float(_MAD_TO_SIGMA * np.median(np.abs(ordered - ordered[ordered.size // 2])))


def _mixture(ground: np.ndarray, excited: np.ndarray, circular: bool) -> Clouds | None:
    both = ground, excited
    sizes = np.array([[ground.size], [excited.size]])
    medians = np.array([x[x.size // 2] for x in both])
    scales = np.array([robust_width(x) for x in both])
    if sizes.min() < _MIN_SHOTS or scales.min() <= 1e-12 * np.abs(medians).max():
        return None

    # Bins of equal count suit any signal-to-noise ratio, and the open end bins absorb outliers.
    inner = np.unique(np.concatenate([x[(_QUANTILES * x.size).astype(int)] for x in both]))
    end = np.pi if circular else np.inf
    edges = np.concatenate([[-end], inner, [end]])
    counts = np.array([np.diff(np.searchsorted(x, edges)) for x in both])
    turns = 2 * np.pi * (np.arange(-1, 2) if circular else np.zeros(1))
    images = edges + turns[:, None, None]
    observed = np.sqrt(counts + 3 / 8)

    def unpack(p: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return medians + p[:2] * scales, scales * np.exp(np.clip(p[2:4], -20, 20))

    def residuals(p: np.ndarray) -> np.ndarray:
        centres, widths = unpack(p)
        below = ndtr((images - centres[:, None]) / widths[:, None]).sum(axis=0)
        shares = below[:, 1:] - below[:, :-1]
        expected = sizes * (shares + p[4:, None] * (shares[::-1] - shares))
        # Anscombe's transform gives Poisson counts unit variance.
        return 2 * (np.sqrt(np.maximum(expected + 3 / 8, 0)) - observed).ravel()

    start = np.array([0, 0, 0, 0, 0.05, 0.05])
    p, covariance, info, _, status = leastsq(
        residuals, start, full_output=True, ftol=1e-5, epsfcn=1e-10, maxfev=200
    )
    if status not in (1, 2, 3, 4) or covariance is None or not np.isfinite(covariance).all():
        return None
    covariance *= max(1.0, np.sum(info["fvec"] ** 2) / max(counts.size - 8, 1))

    centres, widths = unpack(p)
    distance, noise = centres[1] - centres[0], np.sqrt(np.mean(widths**2))
    by_distance = np.array([-scales[0], scales[1], 0, 0, 0, 0])
    by_snr = (by_distance - distance * np.r_[0, 0, widths**2, 0, 0] / (2 * noise**2)) / noise
    error, snr_err = (float(np.sqrt(abs(g @ covariance @ g))) for g in (by_distance, by_snr))
    if (
        1 - p[4:].sum() < _MIN_CONTRAST
        or p[4:].min() < -0.05
        or error > _MAX_RELATIVE_ERROR * abs(distance)
        or abs(distance) < _MIN_SNR * noise
    ):
        return None
    return Clouds(_pair(centres), _pair(widths), error, snr_err, resolved=True)


def _pair(values: np.ndarray) -> tuple[float, float]:
    return float(values[0]), float(values[1])
