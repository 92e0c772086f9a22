"""From a fitted model to frequency, linewidth and quality factors, with errors and warnings."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from pdhqubit.analysis._hanger import Hanger
from pdhqubit.analysis._residuals import covariances, over_noise, rms
from pdhqubit.analysis._resonances import KERR, Resonances
from pdhqubit.analysis._result import Analysis

Geometry = Literal["hanger", "reflection", "transmission"]

_RESULT_KEYS = (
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
    "kerr_shift_hz",
)
_BOTH_Q = ("q_coupling", "q_internal")
_FROM_PHASE = (*_BOTH_Q, "asymmetry_rad", "cable_delay_s", "background_phase_rad")


@dataclass(frozen=True)
class ResonatorTrace:
    """The trace in order of frequency, and the fitted model, which is None with no resonance."""

    frequency: np.ndarray
    s21: np.ndarray
    hanger: Hanger | Resonances | None = None
    has_phase: bool = True

    @property
    def span(self) -> float:
        return float(self.frequency[-1] - self.frequency[0])

    @property
    def middle(self) -> float:
        return float(self.frequency[-1] + self.frequency[0]) / 2

    @property
    def scale(self) -> float:
        return float(np.median(np.abs(self.s21))) or float(np.abs(self.s21).max())

    @property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """The dimensionless x and z that the models take."""
        return self.position(self.frequency), self.s21 / self.scale

    @property
    def residual(self) -> np.ndarray:
        return (self.s21 - self.model(self.frequency)) / self.scale

    @property
    def line_size(self) -> float:
        """The most that the resonator changes the trace, on the scale of `residual`."""
        change = self.model(self.frequency) - self.background(self.frequency)
        return float(np.abs(change).max()) / self.scale

    def position(self, frequency: np.ndarray) -> np.ndarray:
        return (frequency - self.middle) / self.span

    def background(self, frequency: np.ndarray) -> np.ndarray:
        """The fitted transmission without this resonator."""
        assert self.hanger is not None
        return self.scale * self.hanger.background(self.position(frequency))

    def model(self, frequency: np.ndarray) -> np.ndarray:
        """The fitted transmission, lines included."""
        assert self.hanger is not None
        return self.scale * self.hanger(self.position(frequency))


def no_resonance(trace: ResonatorTrace, reason: str) -> Analysis:
    results = {"status": "no_resonance", "geometry": None, **blank(_RESULT_KEYS)}
    results |= {"rms_residual": None, "conjugated": None}
    return Analysis(results, [f"No resonance found: {reason}."], trace)


def resonator_results(trace: ResonatorTrace, geometry: Geometry | None) -> Analysis:
    """The results of a fitted trace. With no `geometry`, a peak is taken as transmission."""
    assert trace.hanger is not None
    hanger, kerr = main_line(trace.hanger)
    dip = complex(hanger.dip_re, hanger.dip_im)
    is_peak = dip.real < 0 or abs(1 - dip) > (1.3 if dip.real > 1 else 5)
    geometry = geometry or ("transmission" if is_peak else "hanger")
    results: dict[str, Any] = {"status": "ok", "geometry": geometry}
    results |= _with_errors(trace, 2 if geometry == "reflection" else 1)
    conjugated = bool(hanger.width < 0) if trace.has_phase else None
    results |= {"rms_residual": rms(trace.residual), "conjugated": conjugated}
    warnings = _fit_warnings(trace, hanger, results)
    if not kerr:
        results |= blank(("kerr_shift_hz",))
    if not trace.has_phase:
        results |= blank(_FROM_PHASE)
    if geometry == "transmission":
        results |= blank((*_BOTH_Q, "dip_depth", "asymmetry_rad"))
        warnings.append(
            "A peak in transmission gives the loaded Q alone: the coupling and internal Q would"
            " need a calibrated insertion loss."
            if is_peak
            else "This is a dip, not a peak. For the coupling and internal Q, give --geometry"
            " hanger or --geometry reflection."
        )
    elif trace.has_phase:
        warnings += _withdraw_negative_q(results, is_peak)
    return Analysis(results, warnings, trace)


def main_line(model: Hanger | Resonances) -> tuple[Hanger, float]:
    """The resonator that is reported, and its Kerr parameter."""
    if isinstance(model, Hanger):
        return model, 0.0
    hanger = model.hanger
    if not model.has_phase:
        # A dip that passes zero has the same magnitude as one that falls as far short of it.
        hanger = hanger._replace(dip_re=1 - abs(1 - hanger.dip_re))
    return hanger, float(model.lines[0, KERR])


def excess_residual(trace: ResonatorTrace) -> float:
    """The residual over the noise, if it is well above it; otherwise 0."""
    residual, ratio = trace.residual, over_noise(trace.residual)
    # A very quiet trace always shows some flaw. One below 1 % of the line has to be clearer.
    return ratio if ratio > (1.5 if rms(residual) > 0.01 * trace.line_size else 3) else 0.0


def blank(keys: tuple[str, ...]) -> dict[str, None]:
    return dict.fromkeys(key + suffix for key in keys for suffix in ("", "_err"))


def _result_values(
    trace: ResonatorTrace, model: Hanger | Resonances, full_dip: float
) -> np.ndarray:
    """The values of `_RESULT_KEYS`. Those of a conjugated trace describe its conjugate."""
    hanger, kerr = main_line(model)
    sign = np.sign(hanger.width)
    frequency = trace.middle + hanger.centre * trace.span
    linewidth = abs(hanger.width) * trace.span
    q_loaded = np.float64(frequency / linewidth)
    dip, gain = complex(hanger.dip_re, hanger.dip_im), complex(hanger.gain_re, hanger.gain_im)
    return np.array(
        [
            frequency,
            linewidth,
            q_loaded,
            q_loaded / (dip.real / full_dip),
            q_loaded / (1 - dip.real / full_dip),
            abs(dip),
            sign * np.angle(dip),
            sign * hanger.turns / trace.span,
            abs(gain) * trace.scale,
            sign * np.angle(gain),
            hanger.slope / trace.span,
            -kerr * hanger.width * trace.span,
        ]
    )


def _with_errors(trace: ResonatorTrace, full_dip: float) -> dict[str, float]:
    """`full_dip` is the circle's diameter with no internal loss: 1, or 2 in reflection."""
    model = trace.hanger
    assert model is not None
    jacobian = model.jacobian(trace.points[0])
    if isinstance(model, Hanger):
        free, jacobian = np.array(model[: model.free]), jacobian[:, : model.free]
    else:
        free = model.parameters[model.fitted]
    steps = 1e-6 * np.array([abs(free[1])] * 2 + [1.0] * (free.size - 2))
    moved = [
        Hanger(*p) if isinstance(model, Hanger) else model.with_free(p)
        for p in free + np.diag(steps)
    ]
    values = _result_values(trace, model, full_dip)
    changes = np.array([_result_values(trace, other, full_dip) - values for other in moved])
    angles = [key.endswith("_rad") for key in _RESULT_KEYS]
    changes[:, angles] = np.angle(np.exp(1j * changes[:, angles]))
    slopes = changes / steps[:, None]
    # The sandwich alone is too often small when few points lie in the dip.
    both = covariances(np.nan_to_num(jacobian), trace.residual)
    variances = np.max([np.einsum("pk,pq,qk->k", slopes, c, slopes) for c in both], axis=0)
    results: dict[str, float] = {}
    for key, value, variance in zip(_RESULT_KEYS, values, variances, strict=True):
        results |= {key: float(value), f"{key}_err": float(np.sqrt(abs(variance)))}
    return results


def _fit_warnings(trace: ResonatorTrace, hanger: Hanger, results: dict[str, Any]) -> list[str]:
    warnings = []
    if results["conjugated"]:
        warnings.append(
            "The phase runs backwards through the resonance, which as written is a negative loaded"
            " Q. I and Q are probably swapped; the results are those of the conjugate trace."
        )
    if 0.5 - abs(hanger.centre) < abs(hanger.width):
        warnings.append("The resonance is within a linewidth of the sweep's end. Widen the sweep.")
    if np.sum(np.abs(trace.points[0] - hanger.centre) < abs(hanger.width)) < 4:
        warnings.append("Fewer than 4 points lie within a linewidth. Sweep in finer steps.")
    if pull := results["kerr_shift_hz"] / results["linewidth_hz"]:
        warnings.append(
            f"The resonator is nonlinear at this power: a Kerr shift of {pull:+.2f} linewidths was"
            " fitted, and the frequency given is that at low power. Lower the power to confirm it."
        )
    if excess := excess_residual(trace):
        warnings.append(
            f"The residual is {excess:.1f} times the noise, so the results may be further off than"
            " their errors say. Look at the plot for a second resonance, ripple, drift, or a"
            " nonlinear (Kerr) response to too much power."
        )
    return warnings


def _withdraw_negative_q(results: dict[str, Any], is_peak: bool) -> list[str]:
    """A negative Q is no Q: name it in a warning and blank it in the results."""
    if is_peak and min(results[key] for key in _BOTH_Q) < 0:
        key = min(_BOTH_Q, key=results.__getitem__)
        blanked: tuple[str, ...] = _BOTH_Q
        cause = "a peak, not a dip. If it was measured so, give --geometry transmission."
    elif results["q_internal"] < 0:
        key, blanked = "q_internal", ("q_internal",)
        cause = "the loss is too small to resolve, or some signal leaks past the resonator."
        if results["geometry"] == "hanger":
            cause = (
                "the dip passes zero. If this was measured in reflection, give --geometry"
                f" reflection, which doubles the coupling Q. Otherwise {cause}"
            )
    else:
        return []
    warning = f"Negative {key.removeprefix('q_')} Q ({results[key]:.3g}): {cause}"
    results |= {"status": "negative_q", **blank(blanked)}
    return [warning]
