"""Heterodyne, PDH, scissors and tracked readout of the same single shots."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.analysis._discrimination import MIN_SHOTS, Discrimination, discriminate
from pdhqubit.analysis._result import Analysis
from pdhqubit.analysis._tracking import NotTrackable, track
from pdhqubit.signal import TONES, pdh_signal, scissors_phase

METHODS = ("heterodyne", "pdh", "scissors", "tracked")
HERALD = "herald_"  # begins the names of an earlier measurement's tones
_SIGNIFICANT = 4  # standard errors
_NO_CONTRAST = (
    "The readout cannot tell g from e: no fidelity is clearly above 50 %. Check the pi pulse, the "
    "carrier's frequency and power, and the window (`pdhqubit run tune-up`), or take more shots."
)


def analyze_readout(shots: xr.Dataset) -> Analysis:
    """Tell g from e by every method that the shots allow.

    Along `shot`: `prepared` (0 g, 1 e), and the three tones or a square-law detector's `pdh`.
    `time` (seconds) and `block` (new at each acquisition or retune) serve tracked readout.
    The same tones under `herald_`, from before the preparation, add the heralded fidelity.
    Most results are keyed by method, and are None where it does not apply. `details` holds the
    `Discrimination` of each method that does.
    """
    three_tones = "pdh" not in shots or all(tone in shots for tone in TONES)
    columns, warnings = _usable(shots, TONES if three_tones else ("pdh",))
    prepared = columns["prepared"]
    counts = {"g": int(np.sum(prepared == 0)), "e": int(np.sum(prepared == 1))}

    found: dict[str, Discrimination] = {}
    tracking: dict[str, Any] = {"applies": False, "reason": "there are too few shots"}
    if min(counts.values()) < MIN_SHOTS:
        warnings.append(
            f"No fidelity: it takes {MIN_SHOTS} shots of each state, "
            f"and there are {counts['g']} of g and {counts['e']} of e."
        )
    else:
        for method, values in readout_signals(columns).items():
            found[method] = discriminate(values, prepared, circular=method == "scissors")
        if not any(map(_better_than_chance, found.values())):
            warnings.append(_NO_CONTRAST)
        if three_tones:
            tracking = _add_tracked(found, columns, warnings)

    methods = METHODS if three_tones else ("pdh",)
    results: dict[str, Any] = {
        key: {method: result(found[method]) if method in found else None for method in methods}
        for key, result in _RESULTS.items()
    }
    if heralds := {k.removeprefix(HERALD): v for k, v in columns.items() if k.startswith(HERALD)}:
        results |= _heralded(found, methods, heralds, columns, warnings)
    results["shots"] = counts
    if three_tones:
        results["tracking"] = tracking
    return Analysis(results, warnings, found)


def readout_signals(shots: Mapping[Any, Any]) -> dict[str, np.ndarray]:
    """What each method that needs no neighbouring shot puts a threshold on."""
    if "carrier" not in shots:
        return {"pdh": np.asarray(shots["pdh"])}
    tones = [np.asarray(shots[tone]) for tone in TONES]
    tones[1] = tones[1].astype(complex)  # a product of two tones may overflow single precision
    return {"heterodyne": tones[1], "pdh": pdh_signal(*tones), "scissors": scissors_phase(*tones)}


def rejoin(shots: xr.Dataset) -> xr.Dataset:
    """Undo the jumps in common phase between the `block`s of a locked run.

    Each block is turned as a whole, until its mean sidebands line up with the first block's.
    """
    _, block = np.unique(shots["block"].to_numpy(), return_inverse=True)
    sidebands = np.nan_to_num([shots["lower"].to_numpy(), shots["upper"].to_numpy()])
    sums = np.array([sidebands[:, block == k].sum(axis=1) for k in range(block.max() + 1)])
    turn = np.exp(-1j * np.angle(sums @ sums[0].conj()))[block]
    names = [name for tone in TONES for name in (tone, HERALD + tone) if name in shots]
    return shots.assign({name: shots[name] * turn for name in names})


def _heralded(
    found: dict[str, Discrimination],
    methods: tuple[str, ...],
    heralds: dict[str, np.ndarray],
    columns: dict[str, np.ndarray],
    warnings: list[str],
) -> dict[str, Any]:
    """Each method's fidelity on the shots whose herald it reads as g."""
    signals = readout_signals(heralds)
    if "tracked" in found:  # the herald is microseconds earlier, so the same turn serves
        turn = np.angle(found["tracked"].values) - np.angle(columns["carrier"])
        signals["tracked"] = heralds["carrier"] * np.exp(1j * turn)
    keys = ("heralded_fidelity", "heralded_fidelity_err", "heralded_share", "heralded_share_err")
    results: dict[str, Any] = {key: dict.fromkeys(methods) for key in keys}
    for name, one in found.items():
        keep = ~one.boundary.excited(signals[name])
        if not _better_than_chance(one):  # its herald would select a phase, and not a state
            warnings.append(f"No heralded {name} fidelity: that method cannot tell g from e here.")
            continue
        if np.bincount(one.prepared[keep], minlength=2).min() < MIN_SHOTS:
            warnings.append(f"No heralded {name} fidelity: the herald finds too few shots in g.")
            continue
        kept = Discrimination(
            one.values[keep], one.prepared[keep], one.assigned[keep], one.boundary
        )
        values = kept.fidelity, kept.fidelity_err, keep.mean(), keep.std() / np.sqrt(keep.size)
        for key, value in zip(keys, values, strict=True):
            results[key][name] = float(value)
    return results


def _better_than_chance(method: Discrimination) -> bool:
    return method.fidelity - 0.5 > _SIGNIFICANT * method.fidelity_err


def _in_units(method: Discrimination, value: float) -> float:
    return float(np.degrees(value)) if method.boundary.circular else value


def _threshold(method: Discrimination) -> float | list[float]:
    boundary = method.boundary
    if boundary.circular:
        return [float(np.degrees(cut + boundary.axis) % 360) for cut in boundary.cuts]
    return boundary.cuts[0]


# Signals and thresholds are in the method's own unit: the tones', its square, or degrees.
_RESULTS: dict[str, Callable[[Discrimination], Any]] = {
    "fidelity": lambda m: m.fidelity,
    "fidelity_err": lambda m: m.fidelity_err,
    "in_sample_fidelity": lambda m: m.in_sample_fidelity,
    "overlap_fidelity": lambda m: m.clouds.overlap_fidelity,
    "signal": lambda m: _in_units(m, m.clouds.separation),
    "signal_err": lambda m: _in_units(m, m.clouds.separation_err),
    "snr": lambda m: m.clouds.snr,
    "snr_err": lambda m: m.clouds.snr_err,
    "resolved": lambda m: m.clouds.resolved,
    "axis_deg": lambda m: None if m.boundary.circular else float(np.degrees(m.boundary.axis)),
    "threshold": _threshold,
}


def _usable(shots: xr.Dataset, signals: tuple[str, ...]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The columns of the shots that can be scored, with each one's place in the sequence."""
    for name in (*signals, "prepared"):
        if name not in shots or shots[name].dims != ("shot",):
            raise InputError(f"The shots have no '{name}': give one value of it for each shot.")
    if all(HERALD + name in shots for name in signals):
        signals += tuple(HERALD + name for name in signals)
    columns = {name: shots[name].to_numpy() for name in signals}
    finite = np.logical_and.reduce([np.isfinite(column) for column in columns.values()])
    for name in ("prepared", "time", "block"):
        if name in shots and shots[name].dims == ("shot",):
            columns[name] = shots[name].to_numpy()
    columns["place"] = np.arange(finite.size, dtype=float)
    labelled = np.isin(columns["prepared"], (0, 1))

    warnings = [
        f"Dropped {np.sum(~keep)} of {keep.size} shots {why}."
        for keep, why in (
            (finite, "that are NaN or infinite"),
            (labelled, "not prepared in g or e"),
        )
        if not keep.all()
    ]
    if warnings:
        columns = {name: column[finite & labelled] for name, column in columns.items()}
    return columns, warnings


def _add_tracked(
    found: dict[str, Discrimination], columns: dict[str, np.ndarray], warnings: list[str]
) -> dict[str, Any]:
    """Turn the carrier back by the pooled sidebands' phase, and say how that went."""
    time = columns.get("time")
    stamped = time is not None and bool(np.isfinite(time).all() and np.ptp(time) > 0)
    time = columns["time"].astype(float, copy=False) if stamped else columns["place"]
    block = columns.get("block", np.zeros(time.size))
    try:
        tracking = track(columns["lower"], columns["upper"], time, block)
    except NotTrackable as reason:
        warnings.append(f"Tracked readout does not apply: {reason}.")
        return {"applies": False, "reason": str(reason)}

    if not stamped:
        warnings.append(
            "The shots have no usable time stamps, so tracked readout takes them as evenly spaced "
            "and in order."
        )
    tracked = discriminate(columns["carrier"] * tracking.reference.conj(), columns["prepared"])
    found["tracked"] = tracked
    if tracked.fidelity < found["scissors"].fidelity - 2 * tracked.fidelity_err:
        warnings.append(
            "Tracked readout does worse than the scissors phase, so it does not apply to these "
            "shots: a timing error of half a modulation period flips both sidebands unseen."
        )
    return {
        "applies": True,
        "frequency_offset_hz": tracking.frequency_offset if stamped else None,
        "pooled_shots": tracking.pooled_shots,
        "stretches": tracking.stretches,
    }
