"""Frequency, linewidth and quality factors of one resonator or of several, from a sweep."""

from dataclasses import replace
from typing import get_args

import numpy as np
from numpy.typing import ArrayLike

from pdhqubit._errors import InputError, suggestion
from pdhqubit.analysis._hanger import Hanger, allow_bend, background_misfit, fit_hanger, starts
from pdhqubit.analysis._missing import is_measured
from pdhqubit.analysis._residuals import LEAST_GAIN, over_noise, rms, variance
from pdhqubit.analysis._resonances import (
    KERR,
    Resonances,
    allow_kerr,
    allow_ripple,
    refine,
    with_line,
)
from pdhqubit.analysis._resonator_results import (
    Geometry,
    ResonatorTrace,
    blank,
    excess_residual,
    main_line,
    no_resonance,
    resonator_results,
)
from pdhqubit.analysis._resonator_search import Window, find_resonances, lone_points
from pdhqubit.analysis._result import Analysis

ADD_CENTRE = "Add the frequency that they are counted from, as in --centre 6.2GHz."
MIN_POINTS = 10
_LEAST_MICROWAVE = 5e8  # Hz
_KERR_GAIN = 16.0  # of chi-squared: four standard deviations


def fit_resonator(
    frequency: ArrayLike, s21: ArrayLike, geometry: Geometry | None = None
) -> Analysis:
    """Fit one resonator, with cable delay, asymmetry and a sloped background.

    Args:
        frequency: In Hz, in any order.
        s21: Complex, at any scale; or a linear magnitude, which gives no coupling or internal Q.
        geometry: By default a dip is a "hanger" and a peak is "transmission".

    Returns:
        `results["status"]` is "ok", "no_resonance" (every result is None) or "negative_q" (that Q
        is None; the frequency and the linewidth stand). The coupling and internal Q are
        diameter-corrected, so that 1/q_loaded = 1/q_coupling + 1/q_internal.
    """
    trace, warnings = _tidy(frequency, s21, geometry)
    with np.errstate(all="ignore"):
        return _finished(trace, warnings, _fit_whole(trace, geometry))


def fit_resonators(
    frequency: ArrayLike, s21: ArrayLike, geometry: Geometry | None = None
) -> list[Analysis]:
    """Find and fit every resonator in a sweep, on a rippled background too.

    The arguments are those of `fit_resonator`. A line needs two points within 1.5 linewidths.

    Returns:
        What `fit_resonator` gives, for each resonator in rising frequency. The `details` of each
        hold the part of the sweep that was fitted. With no resonator the list has one entry, whose
        status is "no_resonance".
    """
    trace, warnings = _tidy(frequency, s21, geometry)
    with np.errstate(all="ignore"):
        windows = find_resonances(*trace.points, trace.has_phase) if trace.scale else []
        fits = [resonator_results(_with_kerr(_part(trace, w)), geometry) for w in windows]
        if len(fits) < 2:
            fits = [_better(_fit_whole(trace, geometry), *fits)]
    warnings += _unresolved(trace, fits)
    return [_finished(trace, warnings, fit) for fit in fits]


def unexplained_share(frequency: np.ndarray, s21: np.ndarray, several: bool = False) -> float:
    """The share of a trace's structure that one resonator, or `several`, leave over.

    It is infinite with no resonance.
    """
    try:
        trace = _tidy(frequency, s21, None)[0]
    except InputError:
        return np.inf
    with np.errstate(all="ignore"):
        if not 0 < trace.scale < np.inf:
            return np.inf
        x, z = trace.points
        if several:
            parts = [_part(trace, window) for window in find_resonances(x, z, trace.has_phase)]
        else:
            model = _fit_plain(trace)
            parts = [] if _rejection_reason(x, z, model) else [replace(trace, hanger=model)]
            if parts and isinstance(model, Hanger):
                parts = [replace(trace, hanger=allow_bend(x, z, model))]
        shares = [p.s21.size * rms(p.residual) ** 2 / background_misfit(*p.points) for p in parts]
    return float(np.mean(shares)) if shares else np.inf


def _unresolved(trace: ResonatorTrace, fits: list[Analysis]) -> list[str]:
    """Name the features of a single point, which may be resonators that the sweep stepped over."""
    lone = trace.frequency[lone_points(trace.s21)]
    for results in (fit.results for fit in fits if fit.results["status"] != "no_resonance"):
        lone = lone[np.abs(lone - results["resonator_frequency_hz"]) > 2 * results["linewidth_hz"]]
    places = ", ".join(f"{frequency / 1e9:.6f} GHz" for frequency in lone[:10])
    advice = "a glitch, or a resonator narrower than the frequency step. Sweep it in finer steps"
    return [f"A single point stands out at {places}: {advice}."] * bool(places)


def _finished(trace: ResonatorTrace, warnings: list[str], fit: Analysis) -> Analysis:
    """Put the whole sweep's warnings first, and withhold a Q that rests on offsets."""
    low, high = trace.frequency[[0, -1]]
    if low < trace.span and high < 1e9:
        offsets = (
            f"The frequencies, {low:.4g} to {high:.4g} Hz, look like offsets, so no Q is given."
        )
        results = fit.results | blank(("q_loaded", "q_coupling", "q_internal"))
        return Analysis(results, [*warnings, f"{offsets} {ADD_CENTRE}", *fit.warnings], fit.details)
    if high < _LEAST_MICROWAVE:
        low_note = (
            f"The sweep ends at {high:.4g} Hz. If these are offsets or an IF, every Q is wrong."
        )
        warnings = [*warnings, f"{low_note} {ADD_CENTRE}"]
    return replace(fit, warnings=warnings + fit.warnings)


def _tidy(
    frequency: ArrayLike, s21: ArrayLike, geometry: str | None
) -> tuple[ResonatorTrace, list[str]]:
    if geometry not in (None, *get_args(Geometry)):
        raise InputError(
            f"no geometry '{geometry}'. {suggestion(str(geometry), get_args(Geometry))}"
        )
    frequency, s21 = np.asarray(frequency, float), np.asarray(s21, complex)
    if frequency.ndim != 1 or frequency.shape != s21.shape:
        raise InputError(
            f"frequency has shape {frequency.shape} and S21 {s21.shape}. Give one S21 a frequency."
        )
    finite = is_measured(frequency) & is_measured(s21)
    frequency, s21 = frequency[finite], s21[finite]
    if (distinct := np.unique(frequency).size) < MIN_POINTS:
        raise InputError(
            f"the trace has {distinct} usable frequencies. A fit needs at least {MIN_POINTS}."
        )
    order = np.argsort(frequency, kind="stable")
    lost = int((~finite).sum())
    warnings = [f"Left out {lost} of {finite.size} points, which are not finite."] if lost else []
    phases = np.exp(1j * np.angle(s21[s21 != 0]))
    if not s21.imag.any() and s21.real.min() < 0 < s21.real.max():
        raise InputError(
            "the imaginary part is zero throughout, so the phase is missing, and what is left is"
            " no magnitude. Give both parts, or the magnitude."
        )
    if (s21 == s21[0]).all() or np.abs(phases - phases[0]).max() > 1e-9:
        return ResonatorTrace(frequency[order], s21[order]), warnings
    warnings.append(
        "The trace has no phase: it is missing, or zero or the same at every point. The magnitude"
        " alone gives the frequency and the linewidth, but not the coupling or internal Q."
    )
    return ResonatorTrace(frequency[order], np.abs(s21[order]) + 0j, has_phase=False), warnings


def _fit_whole(trace: ResonatorTrace, geometry: Geometry | None) -> Analysis:
    if (trace.s21 == trace.s21[0]).all():
        return no_resonance(trace, "the trace is one value throughout: filler, not a measurement")
    x, z = trace.points
    model = _fit_plain(trace)
    if reason := _rejection_reason(x, z, model):
        return no_resonance(trace, reason)
    if isinstance(model, Hanger):
        model = allow_bend(x, z, model)
    elif abs(model.hanger.width) < 1 / 8:
        model = allow_ripple(x, z, model)
    return resonator_results(_with_kerr(replace(trace, hanger=model)), geometry)


def _fit_plain(trace: ResonatorTrace) -> Hanger | Resonances:
    x, z = trace.points
    if trace.has_phase:
        return fit_hanger(x, z)
    flat = Resonances(np.empty((0, 5)), np.array([1, 0j]), has_phase=False)
    stride = x.size // 20_000 + 1
    fits = [
        refine(x, z, with_line(x, z, flat, start.centre, abs(start.width)))
        for start in starts(x[::stride], z[::stride])
    ]
    return min(fits, key=lambda fit: fit.misfit(x, z))


def _part(trace: ResonatorTrace, window: Window) -> ResonatorTrace:
    part = replace(trace, frequency=trace.frequency[window.rows], s21=trace.s21[window.rows])
    terms = window.fit.terms.copy()
    terms[0] *= trace.scale / part.scale
    return replace(part, hanger=replace(window.fit, terms=terms))


def _with_kerr(trace: ResonatorTrace) -> ResonatorTrace:
    """Refit with a Kerr shift, if the trace asks for one and ripple will not do instead."""
    x, z = (values[:: values.size // 2000 + 1] for values in trace.points)
    assert trace.hanger is not None
    linear = Resonances.of(trace.hanger) if isinstance(trace.hanger, Hanger) else trace.hanger
    straight = refine(x, z, linear.with_terms(2)) if len(linear.lines) == 1 else linear

    def gain(pulled: Resonances, rival: Resonances) -> float:
        noise = variance(pulled.rows(z).size - pulled.fitted.sum(), z - pulled(x))
        return (rival.misfit(x, z) - pulled.misfit(x, z)) / noise + rival.cost - pulled.cost + 4

    pulled = allow_kerr(x, z, straight)
    if not gain(pulled, straight) > _KERR_GAIN and linear.terms.size == straight.terms.size:
        return trace
    pulled = allow_ripple(x, z, pulled)
    least = 0.005 if excess_residual(trace) else 0.05
    if (
        abs(pulled.lines[0, KERR]) > least
        and gain(pulled, allow_ripple(x, z, straight)) > _KERR_GAIN
    ):
        return replace(trace, hanger=refine(*trace.points, pulled))
    return trace


def _better(whole: Analysis, part: Analysis | None = None) -> Analysis:
    """The fit of the whole sweep, unless the search, which may have found a `part`, corrects it."""
    if whole.results["status"] == "no_resonance":
        return part or whole
    trace = whole.details
    if not (excess := excess_residual(trace)):
        return whole
    if part is None and rms(trace.residual) > 0.15 * trace.line_size:
        return no_resonance(replace(trace, hanger=None), "nothing stands out from the ripple")
    if part is None or over_noise(part.details.residual) > excess / 1.3:
        return whole
    note = (
        f"On a smooth background the residual is {excess:.1f} times the noise, so the resonance was"
        " fitted by itself, on a rippled one. Look at the plot."
    )
    return replace(part, warnings=[*part.warnings, note])


def _rejection_reason(x: np.ndarray, z: np.ndarray, model: Hanger | Resonances) -> str | None:
    """Why the best fit is not a resonance, if it is not."""
    residual, hanger = z - model(x), main_line(model)[0]
    freedom = 2 * x.size - hanger.free if isinstance(model, Hanger) else x.size - 6
    gain = background_misfit(x, z) - x.size * rms(residual) ** 2
    if not gain > LEAST_GAIN * variance(freedom, residual):
        return "nothing stands out from the background and the noise. Widen the sweep or average"
    if abs(hanger.centre) > 0.5:
        return "the best fit lies outside the sweep. Move or widen the sweep"
    if abs(hanger.width) > 1:
        return "the best fit is wider than the sweep. Widen the sweep"
    if np.sum(np.abs(x - hanger.centre) < 1.5 * abs(hanger.width)) < 2:
        return "the only feature is narrower than the frequency step. Sweep it in finer steps"
    return None
