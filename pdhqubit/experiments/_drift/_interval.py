"""Reduce one burst of shots to the few numbers that a drift run keeps."""

import numpy as np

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
    at which the carrier turned within the burst. Where the carrier keeps no phase, each shot is
    first turned back by its own carrier, and the carrier's errors are NaN.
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
    else:
        tones = tones * np.exp(-1j * np.angle(tones[1]))

    below, middle, above = map(_deviations, tones)
    point.update(zip(("lower", "carrier", "upper"), map(complex, tones.mean(axis=1)), strict=True))
    point["differential_err"] = _standard_error(middle - below)
    point["scissors_err"] = _standard_error(2 * middle - below - above)
    return point


def _deviations(tone: np.ndarray) -> np.ndarray:
    """How far each shot pulls the phase of the mean, to first order."""
    mean = tone.mean()
    return (tone / mean).imag if mean else np.full(tone.size, np.nan)


def _standard_error(values: np.ndarray) -> float:
    return float(values.std(ddof=1) / np.sqrt(values.size))
