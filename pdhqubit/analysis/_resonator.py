"""Frequency, linewidth and quality factors of a hanger resonator, from its complex transmission."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdhqubit._errors import InputError
from pdhqubit.analysis._hanger import Hanger, allow_bend, background_misfit, fit_hanger
from pdhqubit.analysis._result import Analysis

MIN_POINTS = 10
# Chi-squared that a resonance must gain. Searching pure noise for one gains about 10 to 25.
_LEAST_GAIN = 40.0
_FIGURES = (
    "resonator_frequency_hz",
    "linewidth_hz",
    "q_loaded",
    "q_coupling",
    "q_internal",
    "dip_depth",
    "asymmetry_rad",
    "cable_delay_s",
    "background_amplitude",
    "background_phase_rad",
    "background_slope_per_hz",
)


@dataclass(frozen=True)
class ResonatorTrace:
    """The trace in order of frequency, and the fitted model, which is None with no resonance."""

    frequency: np.ndarray
    s21: np.ndarray
    hanger: Hanger | None = None

    @property
    def span(self) -> float:
        return float(self.frequency[-1] - self.frequency[0])

    @property
    def middle(self) -> float:
        return float(self.frequency[-1] + self.frequency[0]) / 2

    @property
    def scale(self) -> float:
        return float(np.median(np.abs(self.s21))) or float(np.abs(self.s21).max())

    def position(self, frequency: np.ndarray) -> np.ndarray:
        return (frequency - self.middle) / self.span

    def background(self, frequency: np.ndarray) -> np.ndarray:
        """The fitted transmission of the lines alone."""
        assert self.hanger is not None
        return self.scale * self.hanger.background(self.position(frequency))

    def model(self, frequency: np.ndarray) -> np.ndarray:
        """The fitted transmission, lines included."""
        assert self.hanger is not None
        return self.scale * self.hanger(self.position(frequency))


def fit_resonator(frequency: ArrayLike, s21: ArrayLike) -> Analysis:
    """Fit a hanger with cable delay, asymmetry and a sloped background to points in any order.

    `results["status"]` is "ok", "no_resonance" (every figure is None) or "negative_q" (that Q is
    None; the frequency and the linewidth stand). The coupling and internal Q are
    diameter-corrected, so that 1/q_loaded = 1/q_coupling + 1/q_internal.
    """
    trace, warnings = _tidy(np.asarray(frequency, float), np.asarray(s21, complex))
    if trace.scale == 0:
        return _no_resonance(trace, warnings, "the transmission is zero throughout")
    x, z = trace.position(trace.frequency), trace.s21 / trace.scale
    hanger = fit_hanger(x, z)
    if doubt := _doubt(x, z, hanger):
        return _no_resonance(trace, warnings, doubt)

    hanger = allow_bend(x, z, hanger)
    residual = z - hanger(x)
    covariances = _covariances(hanger.jacobian(x)[:, : hanger.free], residual)
    trace = replace(trace, hanger=hanger)
    results: dict[str, Any] = {"status": "ok"}
    results |= _with_errors(trace, hanger, covariances)
    results |= {"rms_residual": _rms(residual), "conjugated": bool(hanger.width < 0)}
    warnings += _reservations(x, hanger, residual) + _withdraw_negative_q(results)
    return Analysis(results, warnings, trace)


def unexplained_share(frequency: np.ndarray, s21: np.ndarray) -> float:
    """The share of a trace's structure that the fit leaves over; infinite with no resonance."""
    if np.unique(frequency[np.isfinite(frequency) & np.isfinite(s21)]).size < MIN_POINTS:
        return np.inf
    trace = fit_resonator(frequency, s21).details
    if trace.hanger is None:
        return np.inf
    x, z = trace.position(trace.frequency), trace.s21 / trace.scale
    return x.size * _rms(z - trace.hanger(x)) ** 2 / background_misfit(x, z)


def _tidy(frequency: np.ndarray, s21: np.ndarray) -> tuple[ResonatorTrace, list[str]]:
    if frequency.ndim != 1 or frequency.shape != s21.shape:
        raise InputError(
            f"frequency has shape {frequency.shape} and S21 {s21.shape}. Give one S21 a frequency."
        )
    finite = np.isfinite(frequency) & np.isfinite(s21)
    frequency, s21 = frequency[finite], s21[finite]
    if (distinct := np.unique(frequency).size) < MIN_POINTS:
        raise InputError(
            f"the trace has {distinct} usable frequencies. A fit needs at least {MIN_POINTS}."
        )
    order = np.argsort(frequency, kind="stable")
    lost = int((~finite).sum())
    warnings = [f"Left out {lost} of {finite.size} points, which are not finite."] if lost else []
    return ResonatorTrace(frequency[order], s21[order]), warnings


def _no_resonance(trace: ResonatorTrace, warnings: list[str], reason: str) -> Analysis:
    blanks = dict.fromkeys(key + suffix for key in _FIGURES for suffix in ("", "_err"))
    results = {"status": "no_resonance", **blanks, "rms_residual": None, "conjugated": None}
    return Analysis(results, [*warnings, f"No resonance found: {reason}."], trace)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))


def _doubt(x: np.ndarray, z: np.ndarray, hanger: Hanger) -> str | None:
    """Why the best fit is not a resonance, if it is not."""
    residual = z - hanger(x)
    misfit = x.size * _rms(residual) ** 2
    # The floor keeps the rounding errors of a flat, noiseless trace from counting as a signal.
    variance = max(misfit / (2 * x.size - hanger.free), 1e-14) * _correlated_points(residual)
    if not background_misfit(x, z) - misfit > _LEAST_GAIN * (1 + 10 / x.size) * variance:
        return "nothing stands out from the background and the noise. Widen the sweep or average"
    if abs(hanger.centre) > 0.5:
        return "the best fit lies outside the sweep. Move or widen the sweep"
    if abs(hanger.width) > 1:
        return "the best fit is wider than the sweep. Widen the sweep"
    if np.sum(np.abs(x - hanger.centre) < 1.5 * abs(hanger.width)) < 2:
        return "the only feature is narrower than the frequency step. Sweep it in finer steps"
    return None


def _correlated_points(residual: np.ndarray) -> float:
    """How many neighbouring residuals count as one: the integrated autocorrelation."""
    size = residual.size
    covariance = np.fft.ifft(np.abs(np.fft.fft(residual, 2 * size)) ** 2).real[:size]
    if not covariance[0] > 0:
        return 1.0
    correlation = covariance[1:] / covariance[0]
    significant = correlation > 2 / np.sqrt(2 * size)
    return float(1 + 2 * correlation[: np.argmin(significant)].sum())


def _covariances(jacobian: np.ndarray, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Covariances for even noise, and for noise as uneven as the residuals (the sandwich)."""
    rows = np.concatenate([jacobian.real, jacobian.imag])
    norms = np.linalg.norm(rows, axis=0)
    inverse = np.linalg.pinv(rows / norms) / norms[:, None]
    factor = _correlated_points(residual) * len(rows) / (len(rows) - rows.shape[1])
    influence = (inverse * np.concatenate([residual.real, residual.imag])).reshape(
        -1, 2, residual.size
    )
    by_point = influence.sum(axis=1)
    return (
        factor * _rms(residual) ** 2 / 2 * inverse @ inverse.T,
        factor * by_point @ by_point.T,
    )


def _figures(trace: ResonatorTrace, hanger: Hanger) -> np.ndarray:
    """The values of `_FIGURES`. Those of a conjugated trace describe its conjugate."""
    sign = np.sign(hanger.width)
    frequency = trace.middle + hanger.centre * trace.span
    linewidth = abs(hanger.width) * trace.span
    q_loaded = frequency / linewidth
    dip, gain = complex(hanger.dip_re, hanger.dip_im), complex(hanger.gain_re, hanger.gain_im)
    return np.array(
        [
            frequency,
            linewidth,
            q_loaded,
            q_loaded / dip.real,
            q_loaded / (1 - dip.real),
            abs(dip),
            sign * np.angle(dip),
            sign * hanger.turns / trace.span,
            abs(gain) * trace.scale,
            sign * np.angle(gain),
            hanger.slope / trace.span,
        ]
    )


def _with_errors(
    trace: ResonatorTrace, hanger: Hanger, covariances: tuple[np.ndarray, np.ndarray]
) -> dict[str, float]:
    values = _figures(trace, hanger)
    angles = [key.endswith("_rad") for key in _FIGURES]
    steps = 1e-6 * np.array([abs(hanger.width)] * 2 + [1.0] * (hanger.free - 2))
    moved = hanger[: hanger.free] + np.diag(steps)
    changes = np.array([_figures(trace, Hanger(*p)) - values for p in moved])
    changes[:, angles] = np.angle(np.exp(1j * changes[:, angles]))
    slopes = changes / steps[:, None]
    # The sandwich alone is too often small when few points lie in the dip.
    variances = np.max([np.einsum("pk,pq,qk->k", slopes, c, slopes) for c in covariances], axis=0)
    results: dict[str, float] = {}
    for key, value, variance in zip(_FIGURES, values, variances, strict=True):
        results |= {key: float(value), f"{key}_err": float(np.sqrt(abs(variance)))}
    return results


def _reservations(x: np.ndarray, hanger: Hanger, residual: np.ndarray) -> list[str]:
    warnings = []
    if hanger.width < 0:
        warnings.append(
            "The phase runs backwards through the resonance, which as written is a negative loaded"
            " Q. I and Q are probably swapped; the figures are those of the conjugate trace."
        )
    if 0.5 - abs(hanger.centre) < abs(hanger.width):
        warnings.append("The resonance is within a linewidth of the sweep's end. Widen the sweep.")
    if np.sum(np.abs(x - hanger.centre) < abs(hanger.width)) < 4:
        warnings.append("Fewer than 4 points lie within a linewidth. Sweep in finer steps.")
    depth = abs(complex(hanger.dip_re, hanger.dip_im))
    noise = _rms(np.diff(residual)) / np.sqrt(2)
    if _rms(residual) > 2 * noise and np.abs(residual).max() > 0.25 * depth:
        warnings.append(
            "One hanger describes this trace poorly. Look at the figure for a second resonance,"
            " ripple or too much power, and fit a narrower range."
        )
    return warnings


def _withdraw_negative_q(results: dict[str, Any]) -> list[str]:
    """A negative Q is no Q: name it in a warning and blank it in the results."""
    if results["q_coupling"] < 0:
        blanked = ["q_coupling", "q_internal"]
        warning = f"Negative coupling Q ({results['q_coupling']:.3g}): a peak, not a hanger's dip."
    elif results["q_internal"] < 0:
        blanked = ["q_internal"]
        warning = (
            f"Negative internal Q ({results['q_internal']:.3g}): the dip passes zero. The loss is"
            " too small to resolve, or this was measured in reflection or has leakage past it."
        )
    else:
        return []
    results["status"] = "negative_q"
    results |= dict.fromkeys(key + suffix for key in blanked for suffix in ("", "_err"))
    return [warning]
