"""Reduce one burst of shots to the few numbers that a drift run keeps."""

import numpy as np

from pdhqubit.signal import TONES

FIELDS = (
    "time",
    "lower",
    "carrier",
    "upper",
    "carrier_err",
    "differential_err",
    "scissors_err",
    "burst_frequency",
    "burst_frequency_err",
)
# A carrier whose mean phase is less certain than this (radians) turns within the burst.
_UNLOCKED = np.radians(10)


def reduce_interval(
    lower: np.ndarray, carrier: np.ndarray, upper: np.ndarray, time: np.ndarray
) -> dict[str, complex | float]:
    """One point for `analyze_drift`, from shots of one state at one modulation frequency.

    Gives the mean `time` and tones; the standard errors `carrier_err`, `differential_err` and
    `scissors_err` of their phases (radians); and `burst_frequency` with its error (Hz), the rate
    at which the carrier turned within the burst. Where the carrier keeps no phase, its errors are
    NaN, and each shot is first turned back by its own carrier if that helps.
    """
    tones = np.array([lower, carrier, upper], dtype=complex)
    finite = np.isfinite(tones).all(axis=0)
    point: dict[str, complex | float] = dict.fromkeys(FIELDS, np.nan)
    point["time"] = float(np.mean(time))
    tones, time = tones[:, finite], np.asarray(time)[finite]
    if time.size < 2 or not tones.any(axis=1).all():
        return point

    carrier_err = _standard_error(_deviations(tones[1]))
    if carrier_err < _UNLOCKED:
        point["carrier_err"] = carrier_err
        half = time.size // 2
        turn = np.angle(tones[1, half:].mean() * tones[1, :half].mean().conj())
        if (lever := 2 * np.pi * (time[half:].mean() - time[:half].mean())) > 0:
            point["burst_frequency"] = float(turn / lever)
            point["burst_frequency_err"] = float(2 * carrier_err / lever)
        return point | _means(tones)
    # A faint carrier has no phase in one shot either, and turning by it would only add noise.
    both = _means(tones * np.exp(-1j * np.angle(tones[1]))), _means(tones)
    return point | min(both, key=lambda means: means["differential_err"].real)


def _means(tones: np.ndarray) -> dict[str, complex | float]:
    below, middle, above = map(_deviations, tones)
    return dict(zip(TONES, map(complex, tones.mean(axis=1)), strict=True)) | {
        "differential_err": _standard_error(middle - below),
        "scissors_err": _standard_error(2 * middle - below - above),
    }


def _deviations(tone: np.ndarray) -> np.ndarray:
    """How far each shot pulls the phase of the mean, to first order."""
    mean = tone.mean()
    return (tone / mean).imag if mean else np.full(tone.size, np.nan)


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(values.size))
