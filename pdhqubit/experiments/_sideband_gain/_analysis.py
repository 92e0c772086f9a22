"""How the PDH signal, its signal-to-noise ratio and the fidelity follow the sidebands' power."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.analysis import Analysis, Discrimination, discriminate
from pdhqubit.experiments._shared._pdh import pdh_of

_SEEN = 4  # standard errors by which a signal must stand out before its logarithm is taken
_ROUGH_EXPONENT = 0.025
_MAPS = 6


@dataclass(frozen=True)
class Conditions:
    """What two runs must share for their signal-to-noise ratios to have one quantum limit."""

    carrier_frequency: float
    carrier_power: float
    window: tuple[float, float]


@dataclass(frozen=True, eq=False)
class Gain:
    """What the figures need beside the results. Powers are in dBm."""

    sweeps: dict[float, xr.Dataset]
    maps: dict[float, Discrimination]
    centre: float
    reach: float  # of the points, about the centre, that size the signal
    sweep_carrier: float
    conditions: Conditions
    square_law: bool


def sweep_gain(sweeps: dict[float, xr.Dataset], centre: float, reach: float) -> Analysis:
    """The error signal's size at each sideband power, and its exponent in their amplitude.

    Only carriers within `reach` of the resonator count: a strong sideband on resonance drives
    the qubit out of g.
    """
    central = {
        power: sweep.isel(point=abs(sweep["frequency"].values - centre) <= reach)
        for power, sweep in sweeps.items()
    }
    most = max((sweep.sizes["point"] for sweep in central.values()), default=0)
    central = {power: s for power, s in central.items() if s.sizes["point"] == most > 0}
    signals, errors = _sizes(list(central.values()))
    exponent, error = amplitude_exponent(list(central), signals, errors)
    results = {
        "amplitude_exponent": exponent,
        "amplitude_exponent_err": error,
        "sweep": {"power_dbm": list(central), "signal": signals, "signal_err": errors}
        | compression(list(central), signals, errors),
    }
    warnings = []
    if error is None:
        warnings = ["No exponent: it takes sweeps at two powers with a signal clear of the noise."]
    elif error > _ROUGH_EXPONENT:
        warnings = ["The exponent is only roughly measured. Raise sweep_shots or points."]
    return Analysis(results, warnings)


def _sizes(sweeps: list[xr.Dataset]) -> tuple[list[float], list[float]]:
    """Each sweep's RMS along the shape that they share, so that noise adds nothing to it."""
    if len(sweeps) < 2:
        return [np.nan] * len(sweeps), [np.nan] * len(sweeps)
    pdh, variance, squeeze = (
        np.array([sweep[name].values for sweep in sweeps])
        for name in ("pdh", "pdh_variance", "pdh_squeeze")
    )
    energy = np.sum(abs(pdh) ** 2, axis=1)
    if not energy.all():
        return [np.nan] * len(sweeps), [np.nan] * len(sweeps)
    # One shape for all, weighted to the clearest sweeps.
    noise = variance.sum(axis=1) + 1e-12 * energy
    weights = np.sqrt(energy) / noise
    shape = weights @ pdh
    # The shape holds a little of each sweep's own noise, which is known and taken out.
    own = weights * noise
    norm = np.sum(abs(shape) ** 2) - weights @ own
    if norm <= 0:
        return [np.nan] * len(sweeps), [np.nan] * len(sweeps)
    norm = np.sqrt(norm * pdh.shape[1])
    signals = ((pdh @ shape.conj()).real - own) / norm
    scatter = (variance @ abs(shape) ** 2 + (squeeze @ shape.conj() ** 2).real) / 2
    return signals.tolist(), (np.sqrt(np.maximum(scatter, 0)) / norm).tolist()


def amplitude_exponent(
    powers: Sequence[float], signals: Sequence[float], errors: Sequence[float]
) -> tuple[float, float] | tuple[None, None]:
    """The slope of log signal against log sideband amplitude, and its standard error."""
    power, signal, error = (np.array(x, float) for x in (powers, signals, errors))
    seen = signal > _SEEN * error
    if seen.sum() < 2:
        return None, None
    x, y = power[seen] * np.log(10) / 20, np.log(signal[seen])
    return _slope(x, y, 1 / np.maximum(error[seen] / signal[seen], 1e-6))[:2]


def compression(
    powers: Sequence[float], signals: Sequence[float], errors: Sequence[float]
) -> dict[str, float | None]:
    """The sideband power at which the signal is 1 dB below its line, if the powers reach it.

    Until then, the loss in dB grows as the power. That is fitted to the weakest powers, taking in
    one more at a time, since far into compression the loss depends on the amplifier.
    """
    power, signal, error = (np.array(x, float) for x in (powers, signals, errors))
    seen = signal > _SEEN * error
    power, signal, error = power[seen], signal[seen], error[seen]
    gain = 20 * np.log10(signal) - power
    weights = 1 / np.maximum(20 / np.log(10) * error / signal, 1e-3)
    linear_to = -np.inf
    for count in range(2, power.size + 1):
        share = 10 ** ((power[:count] - power[count - 1]) / 10)
        loss, loss_err, noise = _slope(share, -gain[:count], weights[:count])
        if loss > max(1, _SEEN * noise):
            # A loss that sets in faster, as ionisation does, still lies above the last good power.
            found = max(power[count - 1] - 10 * np.log10(loss), linear_to)
            return {
                "compression_power_dbm": float(found),
                "compression_power_dbm_err": float(10 / np.log(10) * loss_err / loss),
            }
        if loss + 2 * loss_err < 1:
            linear_to = power[count - 1]
    return {"compression_power_dbm": None, "compression_power_dbm_err": None}


def _slope(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[float, float, float]:
    """Of a weighted line, with its error both widened for a bad fit and from noise alone."""
    line, covariance = np.polyfit(x, y, 1, w=weights, cov="unscaled")
    reduced = np.sum((weights * (y - np.polyval(line, x))) ** 2) / max(x.size - 2, 1)
    noise = float(np.sqrt(covariance[0, 0]))
    return float(line[0]), noise * float(np.sqrt(max(reduced, 1))), noise


def single_shot_gain(
    powers: Sequence[float], points: Iterable[xr.Dataset], square_law: bool
) -> Analysis:
    """Signal, signal-to-noise and fidelity at each power. `details` are a few powers' shots."""
    methods = ("pdh",) if square_law else ("heterodyne", "pdh")
    keys = [key + end for key in ("signal", "snr", "fidelity") for end in ("", "_err")]
    table: dict[str, Any] = {key: {method: [] for method in methods} for key in keys}
    shown = set(np.linspace(0, len(powers) - 1, _MAPS).round().astype(int))
    taken, maps, unresolved = [], {}, []
    for index, shots in enumerate(points):
        taken.append(powers[index])
        for method in methods:
            found = discriminate_by(method, shots)
            for key, value in zip(keys, _quantities(found), strict=True):
                table[key][method].append(value)
            if not found.clouds.resolved:
                unresolved.append(powers[index])
        if index in shown:
            maps[powers[index]] = found
    exponent, error = amplitude_exponent(taken, table["signal"]["pdh"], table["signal_err"]["pdh"])
    results = {"power_dbm": taken, **table}
    results |= {"amplitude_exponent": exponent, "amplitude_exponent_err": error}
    warnings = []
    if unresolved:
        listed = ", ".join(f"{power:g}" for power in dict.fromkeys(unresolved))
        warnings.append(
            f"g and e overlap too much to be fitted apart at {listed} dBm, so wrong states "
            "lower the signal-to-noise ratio there."
        )
    return Analysis(results, warnings, maps)


def discriminate_by(method: str, shots: xr.Dataset) -> Discrimination:
    values = shots["carrier"].values if method == "heterodyne" else pdh_of(shots)
    return discriminate(values, shots["prepared"].values)


def _quantities(found: Discrimination) -> tuple[float | None, ...]:
    signal, clouds = found.centroids, found.clouds
    return (
        *(signal.separation, signal.separation_err),
        *(clouds.snr, clouds.snr_err),
        *(found.fidelity, found.fidelity_err),
    )


def quantum_limit(
    snr: Sequence[float | None], errors: Sequence[float | None], efficiency: float
) -> tuple[float, float] | tuple[None, None]:
    """Heterodyne's signal-to-noise ratio if vacuum noise were all, and its statistical error.

    `efficiency` is the share of the chain's noise variance that is vacuum noise.
    """
    known = np.array([(s, e) for s, e in zip(snr, errors, strict=True) if s and e])
    if not known.size:
        return None, None
    weights = known[:, 1] ** -2
    mean, error = np.average(known[:, 0], weights=weights), weights.sum() ** -0.5
    return float(mean / np.sqrt(efficiency)), float(error / np.sqrt(efficiency))
