"""From the lock's readings to its drift, Allan deviation and noise spectrum."""

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pdhqubit.analysis import (
    Analysis,
    Estimate,
    NoiseFit,
    fit_noise,
    plain,
    pooled_allan_deviation,
    with_errors,
)
from pdhqubit.engine import Setup
from pdhqubit.experiments._lock._points import SIDES, Pulses, Settings
from pdhqubit.storage import StoredRun

_PAUSE = 4  # intervals without a reading that make a gap
_NOISE_KEYS = ("drift_hz_per_s", "white", "flicker", "noise_floor")

Stretches = list[tuple[NDArray, NDArray]]  # seconds, and Hz above the mean frequency


@dataclass(frozen=True)
class Details:
    pdh: Stretches
    phase: Stretches


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    rows, pulses = run.summary(), Pulses(setup)
    time, lost = rows["time"].values, rows["locked"].values != 1
    good = ~lost & ~np.append(lost[1:], False)  # the reading before a loss may be half of it
    results: dict[str, Any] = with_errors(
        dict.fromkeys(("mean_frequency_hz", *_NOISE_KEYS), Estimate())
    )
    results |= dict.fromkeys(("white_upper_bound", "flicker_upper_bound"))
    results |= {"lock_lost": int(lost.sum()), "allan_deviation": None, "spectrum": None}
    if not good.any():
        return Analysis(plain(results), ["The lock has given no reading, so there are no results."])
    interval = float(np.median(np.diff(time))) if len(time) > 1 else pulses.interval
    breaks = (np.diff(time, prepend=-np.inf) > _PAUSE * interval) | ~np.append(False, good[:-1])
    mean, variance = rows["frequency"].values[good].mean(), rows["frequency_err"].values[good] ** 2
    pdh = [(time[k], rows["frequency"].values[k] - mean) for k in _split(good, breaks)]
    phase = (
        _phase_tracking(rows, good, breaks, mean) if setup.settings.condition == "locked" else []
    )
    floor = 2 * interval * variance.mean() / mean**2
    slope, linewidth = (
        Estimate(*(np.median(rows[name + ending].values) for ending in ("", "_err")))
        for name in ("slope", "linewidth")
    )
    scale_err = 2 * slope.error / slope.value  # of any noise power
    fit = fit_noise([(t, y / mean) for t, y in pdh], interval)
    drift = Estimate(*(mean * np.array(fit.drift))) if fit else Estimate()
    quantities = {
        "mean_frequency_hz": Estimate(mean, math.sqrt(variance.mean() / variance.size)),
        "drift_hz_per_s": drift,
        "noise_floor": Estimate(floor, floor * scale_err),
        "slope": slope,
        "linewidth_hz": linewidth,
    }
    for name, (level, error) in (("white", fit.white), ("flicker", fit.flicker)) if fit else ():
        quantities[name] = Estimate(level, math.hypot(error, level * scale_err))
    integrated = SIDES.count(0) / len(SIDES) * pulses.window.length / pulses.period
    results |= with_errors(quantities)
    results |= {
        "gaps": [{"start_s": a[0][-1], "stop_s": b[0][0]} for a, b in itertools.pairwise(pdh)],
        "retunes": np.count_nonzero(np.diff(rows["generator"].values)[~breaks[1:]]),
        "duty_cycle": integrated * pulses.interval / interval,
    }
    if fit:
        results |= {"white_upper_bound": fit.white_bound, "flicker_upper_bound": fit.flicker_bound}
        results |= _curves(pdh, fit, mean, interval)
        other = fit_noise([(t, y / mean) for t, y in phase], interval)
        results["phase_tracking"] = other and _curves(phase, other, mean, interval)
    warnings = _warnings(results, fit, rows["contrast"].values[good], bool(lost[-1]))
    return Analysis(plain(results), warnings, Details(pdh, phase))


def _split(good: NDArray, breaks: NDArray) -> list[NDArray]:
    """The indices of each stretch of good readings."""
    index = np.flatnonzero(good)
    return np.split(index, np.flatnonzero(breaks[index])[1:])


def _phase_tracking(rows: xr.Dataset, good: NDArray, breaks: NDArray, mean: float) -> Stretches:
    """The resonance as the carrier's phase alone has it, tied to the PDH reading at each start."""
    phase, slope = rows["carrier_phase"].values, np.median(rows["phase_slope"].values[good])
    if not (np.isfinite(slope) and slope):
        return []
    for name in ("generator", "segment"):
        breaks = breaks | (np.diff(rows[name].values, prepend=np.nan) != 0)
    stretches = []
    for k in _split(good, breaks):
        estimate = rows["carrier_frequency"].values[k] - np.unwrap(phase[k]) / slope
        start = np.mean((estimate - rows["frequency"].values[k])[:10])
        stretches.append((rows["time"].values[k], estimate - start - mean))
    return [stretch for stretch in stretches if stretch[0].size > 1]


def _curves(stretches: Stretches, fit: NoiseFit, mean: float, interval: float) -> dict[str, Any]:
    """Of the fractional frequency, with the drift taken out."""
    steady = (y / mean - fit.drift.value * time for time, y in stretches)
    spectrum = {"frequency_hz": fit.frequency, "density": fit.density}
    return {
        "allan_deviation": pooled_allan_deviation(steady, interval),
        "spectrum": spectrum | {"density_err": fit.density_err, "fitted": fit.fitted},
    }


def _warnings(
    results: dict[str, Any], fit: NoiseFit | None, contrast: NDArray, ended_lost: bool
) -> list[str]:
    warnings = []
    if count := results["lock_lost"]:
        ending = ", and was not regained at the end" * ended_lost
        warnings.append(
            f"The lock was lost {count} time{'s' * (count > 1)}{ending}. Nothing is averaged "
            "across a gap, and a jump in one counts neither as drift nor as noise."
        )
    if contrast.std() > 0.17:
        warnings.append(
            "The signal is so weak that a lost lock may go unnoticed. Raise the powers or interval."
        )
    elif abs(contrast.mean() - 1) > 0.2:
        warnings.append(
            f"The signal on the flanks is {contrast.mean():.0%} of what the search found, so the "
            "slope is in doubt. The gain has changed, or the lock lags: shorten interval."
        )
    if fit is None:
        return [*warnings, "There are too few readings in a row for a drift or a noise spectrum."]
    for name in ("white", "flicker"):
        if math.isnan(results[name]):
            bound = results[f"{name}_upper_bound"]
            warnings.append(f"The {name} noise is not resolved. It is under {bound:.2g} (95 %).")
    if fit.corner is not None:
        warnings.append(
            f"The spectrum also has a Lorentzian part, with its corner near {fit.corner:.2g} Hz. A "
            "single fluctuator or a random walk does that. It is not counted in the two levels."
        )
    return warnings
