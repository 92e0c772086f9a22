"""Long-term stability of the carrier's phase, and of the phases that the sidebands reference."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.analysis import (
    Analysis,
    Stretch,
    about_mean,
    allan_deviation,
    circular_mean,
    common_slope,
    scatter,
    wrap,
)
from pdhqubit.experiments._drift._interval import FIELDS
from pdhqubit.signal import scissors_phase

_NEAR_ALIASING = 120.0  # degrees from one point to the next; at 180 the direction is lost

_Table = dict[str, np.ndarray]


@dataclass(frozen=True)
class Series:
    """One state at one modulation frequency, with a stretch for each segment of the run."""

    modulation_frequency: float
    state: str
    carrier: list[Stretch]
    differential: list[Stretch]
    scissors: list[Stretch]


def analyze_drift(means: xr.Dataset) -> Analysis:
    """Drift and scatter of the phases, from one `reduce_interval` for each point.

    Points lie along one dimension in the order taken. Each also has its `modulation_frequency`,
    `prepared` (0 g, 1 e) and `segment`, which changes where the phases may jump. The differential
    phase is carrier minus lower. The leading results pool the modulation frequencies in g (in e
    if there is no g), and `series` has each on its own. `details` is the list of `Series`.
    """
    table, warnings = _usable(means)
    groups = _groups(table)
    steps = [np.diff(part["time"]) for parts in groups.values() for part in parts]
    interval = float(np.median(np.concatenate(steps))) if any(map(len, steps)) else 0.0
    burst, burst_err = _burst_frequency(table)
    rate = _unwrapping_rate(groups, interval, burst, burst_err, warnings)
    series = [
        Series(
            frequency,
            "ge"[state],
            [stretch for part in parts if (stretch := _carrier(part, rate)).time.size],
            [_referenced(part, "differential") for part in parts],
            [_referenced(part, "scissors") for part in parts],
        )
        for (frequency, state), parts in groups.items()
    ]

    state = "e" if series and all(one.state == "e" for one in series) else "g"
    leading = [one for one in series if one.state == state]
    results = _figures(leading)
    if results["differential_rms_deg"] is None:
        warnings.append("No drift figures: they take at least two intervals without a break.")
    elif results["frequency_offset_hz"] is not None and results["frequency_offset_hz_err"] is None:
        warnings.append("The frequency offset has no error: that takes three intervals in a row.")
    results |= {
        "burst_frequency_offset_hz": burst,
        "burst_frequency_offset_hz_err": burst_err,
        "allan_deviation": _allan_deviations(leading, interval),
        "state": state,
        "gaps": _gaps(table),
        "series": [
            {"modulation_frequency_hz": one.modulation_frequency, "state": one.state}
            | _figures([one])
            for one in series
        ],
    }
    return Analysis(results, warnings, series)


def _usable(means: xr.Dataset) -> tuple[_Table, list[str]]:
    names = (*FIELDS, "modulation_frequency", "prepared", "segment")
    if missing := [name for name in names if name not in means]:
        raise InputError(f"The drift points have no '{missing[0]}': give one for each point.")
    table = {name: means[name].to_numpy() for name in names}
    table["segment"] = np.cumsum(np.diff(table["segment"], prepend=table["segment"][:1]) != 0)
    needed = ("time", "lower", "carrier", "upper", "differential_err", "scissors_err")
    keep = np.logical_and.reduce([np.isfinite(table[name]) for name in needed])
    table = _rows(table, keep)
    table["time"] = table["time"] - table["time"][:1]
    table["differential"] = np.angle(table["carrier"]) - np.angle(table["lower"])
    table["scissors"] = scissors_phase(table["lower"], table["carrier"], table["upper"])

    warnings = []
    if not keep.all():
        warnings.append(f"Dropped {np.sum(~keep)} of {keep.size} points that have no signal.")
    if unlocked := np.sum(np.isnan(table["carrier_err"])):
        warnings.append(
            f"The carrier keeps no phase within {unlocked} of {keep.sum()} points, which count "
            "only for the differential and scissors phases. Check the generators' reference, "
            "and that the shots are enough to lift the tones out of the noise."
        )
    return table, warnings


def _rows(table: _Table, keep: np.ndarray) -> _Table:
    return {name: column[keep] for name, column in table.items()}


def _segments(table: _Table) -> list[_Table]:
    return [_rows(table, table["segment"] == k) for k in np.unique(table["segment"])]


def _groups(table: _Table) -> dict[tuple[float, int], list[_Table]]:
    """The segments of each modulation frequency and state."""
    frequencies, states = table["modulation_frequency"], table["prepared"]
    return {
        (float(frequency), int(state)): _segments(
            _rows(table, (frequencies == frequency) & (states == state))
        )
        for frequency, state in sorted(set(zip(frequencies, states, strict=True)))
    }


def _gaps(table: _Table) -> list[dict[str, float]]:
    return [
        {"start_s": float(before["time"][-1]), "stop_s": float(after["time"][0])}
        for before, after in pairwise(_segments(table))
    ]


def _burst_frequency(table: _Table) -> tuple[float | None, float | None]:
    """The frequency offset seen within the bursts: coarse, but free of the interval's aliases."""
    seen = _rows(table, table["burst_frequency_err"] > 0)
    if not seen["time"].size:
        return None, None
    weights = seen["burst_frequency_err"] ** -2.0
    return float(np.average(seen["burst_frequency"], weights=weights)), float(weights.sum() ** -0.5)


def _unwrapping_rate(
    groups: dict[tuple[float, int], list[_Table]],
    interval: float,
    burst: float | None,
    burst_err: float | None,
    warnings: list[str],
) -> float:
    """Roughly how fast the carrier turns, in radians a second, to carry it over missed points."""
    locked = [_locked(part) for parts in groups.values() for part in parts]
    turns = np.concatenate([[], *(wrap(np.diff(np.angle(part["carrier"]))) for part in locked)])
    waits = np.concatenate([[], *(np.diff(part["time"]) for part in locked)])
    usual = np.abs(waits - interval) < interval / 2
    if not usual.any():
        return 0.0
    frequency = circular_mean(turns[usual]) / (2 * np.pi * interval)
    missed = round((burst - frequency) * interval) if burst else 0
    significance = abs(burst - frequency) / burst_err if burst and burst_err else 0.0
    if burst and missed and significance > 5:
        frequency += missed / interval
        warnings.append(
            f"The carrier's phase is aliased: within the bursts it turns at {burst:.3g} ± "
            f"{burst_err:.1g} Hz, over half a turn an interval. Whole turns were counted from "
            f"that, so the offset may be out by a multiple of {1 / interval:.3g} Hz. "
            "Shorten the interval."
        )
    elif missed and significance > 3.3:
        warnings.append(
            f"The carrier's phase may be aliased: within the bursts it turns at {burst:.3g} ± "
            f"{burst_err:.1g} Hz, which the offset does not match. Shorten the interval."
        )
    elif (largest := np.degrees(np.abs(turns[usual]).max())) > _NEAR_ALIASING:
        warnings.append(
            f"The carrier's phase moves by up to {largest:.0f} degrees between points, which is "
            "near aliasing: whole turns may be missing from its drift. Shorten the interval."
        )
    return 2 * np.pi * frequency


def _locked(part: _Table) -> _Table:
    return _rows(part, np.isfinite(part["carrier_err"]))


def _carrier(part: _Table, rate: float) -> Stretch:
    part = _locked(part)
    line = rate * (part["time"] - part["time"][:1])
    phase = np.unwrap(np.angle(part["carrier"]) - line) + line
    return Stretch(part["time"], np.degrees(phase), np.degrees(part["carrier_err"]))


def _referenced(part: _Table, name: str) -> Stretch:
    phase = np.unwrap(about_mean(part[name]))
    return Stretch(part["time"], np.degrees(phase), np.degrees(part[f"{name}_err"])).detrended()


def _phases(series: list[Series], slope: float | None) -> dict[str, list[Stretch]]:
    return {
        "raw": [stretch for one in series for stretch in one.carrier],
        "detrended": [s.detrended(slope or 0.0) for one in series for s in one.carrier],
        "differential": [stretch for one in series for stretch in one.differential],
        "scissors": [stretch for one in series for stretch in one.scissors],
    }


def _allan_deviations(series: list[Series], interval: float) -> dict[str, Any]:
    slope, _ = common_slope([one.carrier for one in series])
    copies = dict.fromkeys(("raw", "detrended"), len(series))
    return {
        name: allan_deviation(stretches, interval, copies.get(name, 1))
        for name, stretches in _phases(series, slope).items()
    }


def _figures(series: list[Series]) -> dict[str, Any]:
    slope, slope_err = common_slope([one.carrier for one in series])
    phases = _phases(series, slope)
    # The time that was watched: what the phase did in a gap is unknown.
    watched = max((sum(stretch.span for stretch in one.carrier) for one in series), default=0.0)
    peak, peak_err = (None, None) if slope_err is None else _peak(phases["detrended"])
    figures: dict[str, Any] = {
        "frequency_offset_hz": _times(slope, 1 / 360),
        "frequency_offset_hz_err": _times(slope_err, 1 / 360),
        "carrier_drift_deg": _times(slope, watched),
        "carrier_drift_deg_err": _times(slope_err, watched),
        "carrier_residual_peak_deg": peak,
        "carrier_residual_peak_deg_err": peak_err,
    }
    for name in ("differential", "scissors"):
        keys = (f"{name}_rms_deg", f"{name}_rms_deg_err", f"{name}_noise_deg")
        figures.update(zip(keys, scatter(phases[name]), strict=True))
    return figures


def _peak(residuals: list[Stretch]) -> tuple[float, float]:
    sizes = np.abs(np.concatenate([stretch.phase for stretch in residuals]))
    errors = np.concatenate([stretch.error for stretch in residuals])
    return float(sizes.max()), float(errors[sizes.argmax()])


def _times(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor
