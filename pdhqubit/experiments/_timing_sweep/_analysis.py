"""What timing errors do to the PDH signal and to the scissors phase of a sweep."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.analysis import Analysis, scissors_variance, stacked, wrap

_MIN_POINTS = 3
_MIN_TONE_SNR = 3  # of a point's mean; below it a phase's noise is no longer Gaussian
_KEYS = (
    "pdh_distortion",
    "pdh_distortion_err",
    "pdh_undone",
    "pdh_undone_err",
    "pdh_noise",
    "scissors_distortion_deg",
    "scissors_distortion_deg_err",
    "scissors_noise_deg",
)


@dataclass(frozen=True, eq=False)
class TimingSweeps:
    clean: xr.Dataset
    delayed: xr.Dataset
    centre: float


def analyze_timing(
    clean: xr.Dataset, delayed: xr.Dataset, differential: np.ndarray, centre: float
) -> Analysis:
    """`differential` is the phase that each delayed point's delays should give the upper tone."""
    results: dict[str, Any] = dict.fromkeys(_KEYS)
    count = min(clean.sizes["point"], delayed.sizes["point"])
    if count < _MIN_POINTS:
        problem = f"No distortion: it takes {_MIN_POINTS} pairs of points, and there are {count}."
        return Analysis(results, [problem])
    clean, delayed = (sweep.isel(point=slice(count)) for sweep in (clean, delayed))
    details = TimingSweeps(clean, delayed, centre)
    before, after = clean["pdh"].values, delayed["pdh"].values
    size = abs(before) ** 2
    if not size.any():
        return Analysis(results, ["No distortion: the digitizer saw no tones."], details)

    undone = after * np.exp(1j * differential[:count])
    for key, changed in (("pdh_distortion", after), ("pdh_undone", undone)):
        results[key], results[f"{key}_err"] = _root_of_ratio(abs(changed - before) ** 2, size)
    noise = clean["pdh_variance"].values + delayed["pdh_variance"].values
    results["pdh_noise"] = float(np.sqrt(noise.sum() / size.sum()))

    # The phase of a tone at the bottom of the dip is mostly noise, and a few such points would
    # decide a plain RMS. Each point is weighted by its precision.
    (first, first_variance), (second, second_variance) = stacked(clean), stacked(delayed)
    amplitudes, variances = (abs(first) + abs(second)) / 2, first_variance + second_variance
    weights = 1 / scissors_variance(amplitudes, variances)
    change = wrap(delayed["scissors"].values - clean["scissors"].values)
    distortion, error = np.degrees(_root_of_ratio(weights * change**2, weights))
    results["scissors_distortion_deg"], results["scissors_distortion_deg_err"] = distortion, error
    results["scissors_noise_deg"] = np.degrees(np.sqrt(1 / weights.mean()))

    faint = np.median(amplitudes / np.sqrt(variances / 4), axis=1).min() < _MIN_TONE_SNR
    return Analysis(results, _doubts(results, faint), details)


def _root_of_ratio(above: np.ndarray, below: np.ndarray) -> tuple[float, float]:
    """sqrt(sum / sum), and its standard error from the scatter of the points."""
    ratio = above.sum() / below.sum()
    error = np.std(above - ratio * below, ddof=1) * np.sqrt(above.size) / below.sum()
    return float(np.sqrt(ratio)), float(error / (2 * np.sqrt(ratio))) if ratio else 0.0


def _doubts(results: dict[str, Any], faint: bool) -> list[str]:
    if faint:
        return ["The tones are lost in the noise, which then sets both distortions. Raise shots."]
    doubts = []
    distortion = results["scissors_distortion_deg"] - 2 * results["scissors_distortion_deg_err"]
    if distortion > 1.5 * results["scissors_noise_deg"]:
        doubts.append(
            "The scissors phase changed by more than its noise. Check time_of_flight in the "
            "config: the delayed window may leave the settled pulse."
        )
    if results["pdh_undone"] > 2 * results["pdh_noise"] + 0.1:
        doubts.append(
            "The stored delays do not explain the change in the PDH signal. Check that the AWG "
            "and the digitizer apply them."
        )
    return doubts
