"""The resonator from a carrier sweep, by signals that do not depend on the carrier's phase."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.optimize import least_squares

from pdhqubit.analysis import Analysis, stacked, wrap
from pdhqubit.config import with_unit
from pdhqubit.experiments._error_signal._model import SPREADS, Parameters, SweepModel
from pdhqubit.signal import TONES

_MIN_POINTS = 12
_SEARCHED_POINTS = 1000
_CANDIDATES = 300
_MAX_STEPS = 40
_MIN_GAIN_IN_CHI_SQUARED = 50  # noise alone gives about 20 in the best of all candidates
_MAX_WIDTH_ERROR = 0.2  # beyond this the fit's errors are no longer Gaussian
_ROUGH_WIDTH_ERROR = 0.025
_ROUGH_FREQUENCY_ERROR = 0.0085  # in linewidths
_KEYS = (
    "resonator_frequency_hz",
    "linewidth_hz",
    "zero_crossing_hz",
    "slope_per_hz",
    "rotation_deg",
)


class NoFit(Exception):
    """The message says why."""


@dataclass(frozen=True, eq=False)
class SweepFit:
    model: SweepModel
    parameters: Parameters
    covariance: np.ndarray
    scale: float  # of the tones
    reduced_chi_squared: float

    def tones(self, carriers: np.ndarray) -> np.ndarray:
        return self.scale * self.model.tones(self.parameters, carriers)

    def derived(
        self, quantities: Callable[[Parameters], np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Functions of the parameters, and their standard errors."""
        best, step = np.array(self.parameters), 1e-4
        values = quantities(self.parameters)
        moved = [quantities(Parameters(*row)) for row in best + step * np.eye(best.size)]
        slopes = (np.array(moved) - values) / step
        return values, np.sqrt(np.einsum("ik,ij,jk->k", slopes, self.covariance, slopes))


@dataclass(frozen=True, eq=False)
class ErrorSignal:
    sweep: xr.Dataset
    model: SweepModel
    fit: SweepFit | None


def analyze_error_signal(sweep: xr.Dataset, model: SweepModel) -> Analysis:
    """`sweep` is from `sweep_means`, of three tones or of a square-law detector's signal."""
    results: dict[str, Any] = {key + end: None for key in _KEYS for end in ("", "_err")}
    results["reduced_chi_squared"] = None
    try:
        fit = fit_sweep(sweep, model)
    except NoFit as why:
        details = ErrorSignal(sweep, model, None) if sweep.sizes["point"] > 1 else None
        return Analysis(results, [f"The fit failed: {why}."], details)
    values, errors = fit.derived(lambda p: _quantities(model, p, fit.scale))
    for key, value, error in zip(_KEYS, values, errors, strict=True):
        if np.isfinite(value) and np.isfinite(error):
            results[key], results[f"{key}_err"] = float(value), float(error)
    if results["rotation_deg"] is not None:
        results["rotation_deg"] = (results["rotation_deg"] + 180) % 360 - 180
    results["reduced_chi_squared"] = fit.reduced_chi_squared
    return Analysis(results, _doubts(results, sweep, model), ErrorSignal(sweep, model, fit))


def fit_sweep(sweep: xr.Dataset, model: SweepModel) -> SweepFit:
    carriers = sweep["frequency"].values
    if carriers.size < _MIN_POINTS:
        raise NoFit(f"it takes {_MIN_POINTS} points, and there are {carriers.size}")
    separate = "carrier" in sweep
    data, variances = stacked(sweep, TONES if separate else ("pdh",))
    start, scale = _search(carriers, data, variances, model)
    sigma = np.sqrt(variances / 2)
    usual, spreads = np.array(Parameters()), np.array(SPREADS)

    def residuals(values: np.ndarray) -> np.ndarray:
        p = Parameters(*values)
        if separate:
            # Each point takes the common phase that suits it best, which leaves the amplitudes
            # and the two beats to be fitted, with the tones' own Gaussian noise.
            expected = scale * model.tones(p, carriers)
            common = np.angle(np.sum(data * expected.conj() / variances, axis=0))
            misfit = (data * np.exp(-1j * common) - expected) / sigma
        else:
            misfit = (data - scale**2 * model.pdh(p, carriers)) / sigma
        return np.concatenate(
            [misfit.real.ravel(), misfit.imag.ravel(), (values - usual) / spreads]
        )

    # MINPACK and einsum keep these small problems away from BLAS, whose threads only slow them.
    most = _MAX_STEPS * usual.size
    solution = least_squares(residuals, np.array(start), method="lm", x_scale=1, max_nfev=most)
    freedom = carriers.size * (5 if separate else 2) - usual.size
    reduced = float(2 * solution.cost / freedom)
    curvature = np.einsum("ij,ik", solution.jac, solution.jac) + 1e-9 * np.eye(usual.size)
    covariance = np.linalg.inv(curvature) * max(reduced, 1)
    fit = SweepFit(model, Parameters(*solution.x), covariance, scale, reduced)
    _check(fit, carriers, solution.success)
    return fit


def _search(
    carriers: np.ndarray, data: np.ndarray, variances: np.ndarray, model: SweepModel
) -> tuple[Parameters, float]:
    """Starting values and the tones' scale: the resonance whose pattern explains the most."""
    some = slice(None, None, -(-carriers.size // _SEARCHED_POINTS))
    carriers, data, variances = carriers[some], data[:, some], variances[:, some]
    separate = len(data) == 3
    signals = _beats(data) if separate else data
    noise = 2 * np.mean(variances) * np.mean(abs(data) ** 2) if separate else np.mean(variances)
    background = np.linalg.qr(np.vander((carriers - carriers.mean()) / np.ptp(carriers), 3))[0]

    def features(values: np.ndarray) -> np.ndarray:
        return values - np.einsum(
            "sk,pk->sp", np.einsum("sp,pk->sk", values, background), background
        )

    def match(p: Parameters) -> tuple[float, np.ndarray]:
        pattern = _beats(model.transmission(p, carriers))
        pattern = features(pattern if separate else pattern[:1] - pattern[1:])
        overlap, norm = np.sum(pattern.conj() * signals, axis=1), np.sum(abs(pattern) ** 2, axis=1)
        return float(np.sum(abs(overlap) ** 2 / norm) * 2 / noise), overlap / norm

    # A resonance shows only where a tone met it. One feature alone could be any tone's, so the
    # candidate nearer to the expected resonance wins a tie.
    modulation = model.modulation_frequency
    met = np.add.outer(carriers - model.resonator_frequency, [-modulation, 0, modulation])
    met = np.sort(met[abs(met) <= 3 * modulation])
    offsets = np.unique(np.round(met * 2 / model.linewidth)) / 2
    offsets = offsets[np.argsort(abs(offsets))][:_CANDIDATES]
    best = max(
        (Parameters(offset) for offset in offsets),
        key=lambda p: match(p)[0] * (1 - 0.05 * abs(p.offset) * model.linewidth / modulation),
    )
    best = max(
        (Parameters(best.offset + step, w) for step in (-0.25, 0, 0.25) for w in (-1, 0, 1)),
        key=lambda p: match(p)[0],
    )
    score, gains = match(best)
    if not score > _MIN_GAIN_IN_CHI_SQUARED:
        raise NoFit(
            "no resonance stands out of the noise. Check resonator_frequency in the config, "
            "or raise shots"
        )
    if not separate:
        return best._replace(rotation=np.angle(gains[0])), float(np.sqrt(abs(gains[0])))

    upper, lower = np.angle(np.sum(signals * _beats(model.tones(best, carriers)).conj(), axis=1))
    bend = float(wrap(lower - upper)) / 2
    sizes = np.median(abs(data), axis=1)
    log_lower, _, log_upper = np.log(sizes / sizes[1])
    best = best._replace(log_lower=log_lower, log_upper=log_upper)
    return best._replace(rotation=upper + bend, bend=bend), float(sizes[1])


def _beats(tones: np.ndarray) -> np.ndarray:
    """The upper's and the lower's, whose sum is the PDH signal."""
    return np.array([tones[1] * tones[2].conj(), tones[0] * tones[1].conj()])


def _check(fit: SweepFit, carriers: np.ndarray, converged: bool) -> None:
    centre, width = fit.model.resonance(fit.parameters)
    near = with_unit(centre, "Hz", 5)
    tones = np.add.outer(carriers, fit.model.modulation_frequency * np.array([-1, 0, 1]))
    detunings = (tones - centre) / width
    sides = [np.sum((side * detunings > 0) & (side * detunings < 1.5)) for side in (-1, 1)]
    if not converged or fit.parameters.depth <= 0:
        raise NoFit(f"the feature near {near} is not the dip of a hanger resonator")
    if not carriers.min() < centre < carriers.max():
        raise NoFit(f"the carrier never crossed the resonance, which may be near {near}")
    if min(sides) < 2 or not fit.covariance[1, 1] < _MAX_WIDTH_ERROR**2:
        raise NoFit(
            f"a resonance near {near} is too thinly sampled or too noisy. Set "
            "resonator_frequency in the config to that, or raise points or shots"
        )


def _quantities(model: SweepModel, p: Parameters, scale: float) -> np.ndarray:
    """The values of `_KEYS`. The error signal is the quadrature that is steepest on resonance."""
    centre, width = model.resonance(p)
    carriers = centre + width * np.linspace(-0.5, 0.5, 201)
    pdh = model.pdh(p, carriers)
    slope = (pdh[101] - pdh[99]) / (carriers[101] - carriers[99])
    steep = (pdh * np.exp(-1j * np.angle(slope))).real
    rising = np.flatnonzero((steep[:-1] < 0) & (steep[1:] >= 0))
    crossing = np.nan
    if rising.size:
        k = rising[abs(rising - 100).argmin()]
        crossing = np.interp(0, steep[k : k + 2], carriers[k : k + 2])
    # An ideal signal rises along Q. Measured from `p.rotation`, the angle is far from its cut.
    rotation = p.rotation + np.angle(-1j * slope * np.exp(-1j * p.rotation))
    return np.array([centre, width, crossing, scale**2 * abs(slope), np.degrees(rotation)])


def _doubts(results: dict[str, Any], sweep: xr.Dataset, model: SweepModel) -> list[str]:
    doubts = []
    width, reduced = results["linewidth_hz"], results["reduced_chi_squared"]
    if reduced > 1.5 + 5 / np.sqrt(sweep.sizes["point"]):
        doubts.append(
            f"The model fits poorly (reduced chi-squared {reduced:.1f}), and the errors are "
            "widened to match. Lower the powers if they drive the qubit out of g."
        )
    moved = results["resonator_frequency_hz"] - model.resonator_frequency
    if abs(moved) > width:
        doubts.append(
            f"The resonator is {with_unit(moved, 'Hz', 3)} from the config's. "
            "Update resonator_frequency there."
        )
    if (
        results["linewidth_hz_err"] > _ROUGH_WIDTH_ERROR * width
        or results["resonator_frequency_hz_err"] > _ROUGH_FREQUENCY_ERROR * width
    ):
        doubts.append("The resonance is only roughly measured. Raise points or shots.")
    if results["zero_crossing_hz"] is None:
        doubts.append("The error signal does not cross zero: the sidebands are too unequal.")
    return doubts
