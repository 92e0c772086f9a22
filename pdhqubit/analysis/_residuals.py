"""What a fit's residuals say about its noise and its errors, when neighbours are correlated."""

import numpy as np

# Chi-squared that a resonance must gain. Searching pure noise for one gains about 10 to 25.
LEAST_GAIN = 40.0


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def variance(freedom: int, residual: np.ndarray) -> float:
    """The misfit that counts as one unit of chi-squared, given the degrees of freedom."""
    # The floor keeps the rounding errors of a flat, noiseless trace from counting as a signal.
    each = max(residual.size * rms(residual) ** 2 / max(freedom, 1), 1e-14)
    return each * correlated_points(residual) * (1 + 10 / residual.size)


def over_noise(residual: np.ndarray) -> float:
    """The residual's size over that of the noise, judged from point to point."""
    return rms(residual) / max(rms(np.diff(residual)) / np.sqrt(2), 1e-6)


def correlated_points(residual: np.ndarray) -> float:
    """How many neighbouring residuals count as one: the integrated autocorrelation."""
    size = residual.size
    covariance = np.fft.ifft(np.abs(np.fft.fft(residual, 2 * size)) ** 2).real[:size]
    if not covariance[0] > 0:
        return 1.0
    correlation = covariance[1:] / covariance[0]
    significant = correlation > 2 / np.sqrt(2 * size)
    return float(1 + 2 * correlation[: np.argmin(significant)].sum())


def covariances(jacobian: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Covariances for even noise, and for noise as uneven as the residuals (the sandwich)."""
    parts = (np.real, np.imag) if np.iscomplexobj(jacobian) else (np.real,)
    rows = np.concatenate([part(jacobian) for part in parts])
    norms = np.linalg.norm(rows, axis=0).clip(1e-300)
    inverse = np.linalg.pinv(rows / norms) / norms[:, None]
    factor = correlated_points(residual) * len(rows) / max(len(rows) - rows.shape[1], 1)
    influence = inverse * np.concatenate([part(residual) for part in parts])
    by_point = influence.reshape(-1, len(parts), residual.size).sum(axis=1)
    return (
        factor * rms(residual) ** 2 / len(parts) * inverse @ inverse.T,
        factor * by_point @ by_point.T,
    )
