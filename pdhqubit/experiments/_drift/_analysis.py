"""Long-term stability of the carrier's phase, and of the phases that the sidebands reference."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from scipy.ndimage import median_filter

from pdhqubit._errors import InputError
from pdhqubit.analysis import (
    Analysis,
    Stretch,
    about_mean,
    circular_mean,
    phase_allan_deviation,
    scatter,
    wrap,
)
from pdhqubit.experiments._drift._interval import FIELDS
from pdhqubit.experiments._drift._wander import common_slope, fit_trend
from pdhqubit.signal import scissors_phase

_NEAR_ALIASING = 120.0  # degrees from one point to the next; at 180 the direction is lost
# A point's phase with a larger error, in degrees, scatters by more than that error says.
_FAINT = {"differential": 12.0, "scissors": 21.0}
_SHORT_RUN = 300.0  # seconds; cables and rooms wander over longer times

_Table = dict[str, np.ndarray]


@dataclass(frozen=True)
class PhaseSeries:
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
    if there is no g), and `series` has each on its own. `details` is the list of `PhaseSeries`.
    """
    table, warnings = _usable(means)
    groups = _groups(table)
    steps = [np.diff(part["time"]) for parts in groups.values() for part in parts]
    interval = float(np.median(np.concatenate(steps))) if any(map(len, steps)) else 0.0
    burst, burst_err = _burst_frequency(table)
    rate = _unwrapping_rate(groups, interval, burst, burst_err, warnings)
    series = [
        PhaseSeries(
            frequency,
            "ge"[state],
            [_carrier(part, rate) for part in _having(parts, "carrier")],
            *([_referenced(part, name) for part in _having(parts, name)] for name in _FAINT),
        )
        for (frequency, state), parts in groups.items()
    ]

    state = "e" if series and all(one.state == "e" for one in series) else "g"
    leading = [one for one in series if one.state == state]
    results = _drift_results(leading)
    warnings += _length_warnings(results, leading)
    results |= {
        "burst_frequency_offset_hz": burst,
        "burst_frequency_offset_hz_err": burst_err,
        "allan_deviation": _allan_deviations(leading, interval),
        "state": state,
        "gaps": _gaps(table),
        "series": [
            {"modulation_frequency_hz": one.modulation_frequency, "state": one.state}
            | _drift_results([one])
            for one in series
        ],
    }
    return Analysis(results, warnings, series)


def _length_warnings(results: dict[str, Any], series: list[PhaseSeries]) -> list[str]:
    if results["frequency_offset_hz"] is None:
        if results["differential_rms_deg"] is None:
            return ["No drift results: they take at least two good intervals without a break."]
    elif results["frequency_offset_hz_err"] is None:
        return ["The frequency offset has no error: that takes three intervals in a row."]
    elif _watched(series) < _SHORT_RUN - 1:
        return [
            "The run is too short to show the lines' slow wander. The frequency offset includes "
            "it, and its error does not. Measure for 10 minutes or more."
        ]
    return []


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
    _blank_faint_points(table)
    for name in _FAINT:
        if faint := np.sum(np.isnan(table[f"{name}_err"])):
            warnings.append(
                f"The {name} phase is lost in the noise at {faint} of {keep.sum()} points, which "
                "are left out. Raise shots or the powers."
            )
    if unlocked := np.sum(np.isnan(table["carrier_err"])):
        warnings.append(
            f"The carrier keeps no phase within {unlocked} of {keep.sum()} points, which are "
            "left out of its drift. Check the generators' reference, "
            "and that the shots are enough to lift the tones out of the noise."
        )
    return table, warnings


def _blank_faint_points(table: _Table) -> None:
    """Make the errors NaN where a phase is mostly noise.

    A point's neighbours decide: by its own error, noise would pass for a signal now and then.
    """
    kinds = np.column_stack([table["modulation_frequency"], table["prepared"]])
    for kind in np.unique(kinds, axis=0):
        rows = np.flatnonzero((kinds == kind).all(axis=1))
        for name, limit in (_FAINT | {"carrier": 180.0}).items():
            errors = np.degrees(np.nan_to_num(table[f"{name}_err"][rows], nan=1e3))
            typical = median_filter(errors, 7, mode="mirror")
            table[f"{name}_err"][rows[(typical > limit) | (errors > 2 * limit)]] = np.nan
    table["burst_frequency_err"][np.isnan(table["carrier_err"])] = np.nan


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
    locked = [part for parts in groups.values() for part in _having(parts, "carrier")]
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


def _having(parts: list[_Table], name: str) -> list[_Table]:
    """The points at which this phase is known."""
    known = [_rows(part, np.isfinite(part[f"{name}_err"])) for part in parts]
    return [part for part in known if part["time"].size]


def _carrier(part: _Table, rate: float) -> Stretch:
    line = rate * (part["time"] - part["time"][:1])
    phase = np.unwrap(np.angle(part["carrier"]) - line) + line
    return Stretch(part["time"], np.degrees(phase), np.degrees(part["carrier_err"]))


def _referenced(part: _Table, name: str) -> Stretch:
    phase = np.unwrap(about_mean(part[name]))
    return Stretch(part["time"], np.degrees(phase), np.degrees(part[f"{name}_err"])).detrended()


def _phases(series: list[PhaseSeries], slope: float | None) -> dict[str, list[Stretch]]:
    return {
        "raw": [stretch for one in series for stretch in one.carrier],
        "detrended": [s.detrended(slope or 0.0) for one in series for s in one.carrier],
        "differential": [stretch for one in series for stretch in one.differential],
        "scissors": [stretch for one in series for stretch in one.scissors],
    }


def _allan_deviations(series: list[PhaseSeries], interval: float) -> dict[str, Any]:
    slope = common_slope([stretch for one in series for stretch in one.carrier])
    copies = dict.fromkeys(("raw", "detrended"), len(series))
    return {
        name: phase_allan_deviation(stretches, interval, copies.get(name, 1))
        for name, stretches in _phases(series, slope).items()
    }


def _drift_results(series: list[PhaseSeries]) -> dict[str, Any]:
    line = fit_trend([stretch for one in series for stretch in one.carrier])
    phases, watched = _phases(series, line.slope), _watched(series)
    results: dict[str, Any] = {
        "frequency_offset_hz": _times(line.slope, 1 / 360),
        "frequency_offset_hz_err": _times(line.slope_err, 1 / 360),
        "carrier_drift_deg": _times(line.slope, watched),
        "carrier_drift_deg_err": _times(line.slope_err, watched),
        "carrier_residual_peak_deg": line.peak,
        "carrier_residual_peak_deg_err": line.peak_err,
    }
    for name in ("differential", "scissors"):
        keys = (f"{name}_rms_deg", f"{name}_rms_deg_err", f"{name}_noise_deg")
        results.update(zip(keys, scatter(phases[name]), strict=True))
    return results


def _watched(series: list[PhaseSeries]) -> float:
    """In seconds, without the gaps: what the phase did in those is unknown."""
    return max((sum(stretch.span for stretch in one.carrier) for one in series), default=0.0)


def _times(value: float | None, factor: float) -> float | None:
    return None if value is None else value * factor
