"""A carrier sweep reduced to one mean a point, and the self-referenced signals of those means."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.signal import TONES, pdh_signal, scissors_phase

_POOLED_SHOTS = 20  # the weight of the sweep's typical variance beside a point's own


def point_means(shots: xr.Dataset) -> dict[str, Any]:
    """The means of one point's shots, the tones first: that is far less noisy without a JPA.

    `*_variance` is a mean's E|error|², and `pdh_squeeze` its E[error²]: the carrier's noise
    enters the PDH signal along one direction only.
    """
    found: dict[str, Any] = {}
    count = shots.sizes["shot"]
    if "pdh" in shots:
        values = shots["pdh"].values.astype(complex)
        found["pdh"], errors = values.mean(), values - values.mean()
    else:
        tones = np.array([shots[name].values for name in TONES], complex)
        means = tones.mean(axis=1)
        scatter = tones - means[:, None]
        for name, mean, row in zip(TONES, means, scatter, strict=True):
            found[name], found[f"{name}_variance"] = mean, row.var(ddof=1) / count
        found["pdh"], found["scissors"] = pdh_signal(*means), scissors_phase(*means)
        errors = pdh_signal(means[0], scatter[1], means[2])
        errors += pdh_signal(scatter[0], means[1], scatter[2])
    found["pdh_variance"] = errors.var(ddof=1) / count
    found["pdh_squeeze"] = np.sum(errors**2) / (count - 1) / count
    return found | {"shots": count}


def sweep_means(points: Iterable[xr.Dataset], frequencies: np.ndarray) -> xr.Dataset:
    """`point_means` along `point`, with each one's carrier `frequency`."""
    rows = [point_means(shots) for shots in points]
    columns = {name: ("point", [row[name] for row in rows]) for name in (rows[0] if rows else ())}
    return xr.Dataset(columns, {"frequency": ("point", frequencies[: len(rows)])})


def stacked(sweep: xr.Dataset, names: Iterable[str] = TONES) -> tuple[np.ndarray, np.ndarray]:
    """Means and their variances as (names, points). A variance from few shots leans on the rest."""
    means = np.array([sweep[name].values for name in names])
    own, weight = np.array([sweep[f"{n}_variance"].values for n in names]), sweep["shots"].values
    typical = own.mean(axis=1, keepdims=True)
    variances = ((weight - 1) * own + _POOLED_SHOTS * typical) / (weight - 1 + _POOLED_SHOTS)
    # Single precision limits even a noiseless mean.
    return means, np.maximum(variances, (1e-6 * np.abs(means).max()) ** 2 or 1.0)


def scissors_variance(amplitudes: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """In radians², from the three tones' amplitudes and their means' variances."""
    return np.array([1, 4, 1]) @ (variances / 2 / np.maximum(amplitudes**2, 1e-6 * variances))
