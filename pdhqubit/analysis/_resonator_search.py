"""Finding every resonance in a sweep, and telling it from ripple and noise.

A matched filter at every width proposes lines. A quick fit accepts them freely. Each is then fitted
in a wider window together with its neighbours, and is dropped if ripple explains that window.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdhqubit.analysis._hanger import cable_turns
from pdhqubit.analysis._residuals import LEAST_GAIN, rms, variance
from pdhqubit.analysis._resonances import (
    CENTRE,
    DIP_IM,
    DIP_RE,
    KERR,
    WIDTH,
    Resonances,
    allow_kerr,
    allow_ripple,
    refine,
    with_line,
)

_REACH = 8  # linewidths fitted on either side of a line
_FILTER_BINS = 21
_FILTER_WIDTHS = np.array([1.2, 2, 3, -1.2, -2, -3])  # in bins; negative for a conjugated trace
_MOST_REJECTED = 15
_MOST_LINES = 500
_WIDEST = 0.15  # of the sweep; a wider line cannot be told from ripple


@dataclass(frozen=True)
class Window:
    """A fit to part of the sweep, in that part's own coordinate."""

    rows: slice
    middle: float
    span: float
    fit: Resonances

    @property
    def lines(self) -> np.ndarray:
        """In the coordinate of the whole sweep."""
        return self.fit.lines * [self.span, self.span, 1, 1, 1] + [self.middle, 0, 0, 0, 0]


def find_resonances(x: np.ndarray, z: np.ndarray, has_phase: bool) -> list[Window]:
    """A window about each resonance, in rising x. The resonance is the first line of its fit."""
    search = _Search(x, z, has_phase)
    for _ in range(4):
        if not search.add_lines():
            break
    windows = search.confirm()
    # The phase turns the same way through every true resonance.
    sense = sum(np.sign(w.lines[0, WIDTH]) / (abs(w.lines[0, WIDTH]) + 0.01) for w in windows)
    windows = [w for w in windows if not has_phase or w.lines[0, WIDTH] * sense > 0]
    return sorted(windows, key=lambda window: window.lines[0, CENTRE])


class _Search:
    def __init__(self, x: np.ndarray, z: np.ndarray, has_phase: bool) -> None:
        self.x, self.z, self.has_phase = x, z, has_phase
        self.turns = cable_turns(x, z) if has_phase else 0.0
        self.lines = np.empty((0, 5))
        self.smooth = z.astype(complex)  # the fitted background, where there is a fit
        self.rejected: list[tuple[float, float]] = []

    def add_lines(self) -> bool:
        """One pass over what the lines so far leave unexplained. Returns whether it found any."""
        known = len(self.lines)
        for centre, width in _proposals(self.x, self._remainder(), self.has_phase):
            if len(self.rejected) >= _MOST_REJECTED + 2 * len(self.lines):
                break
            # What lies beside a new line is looked at again in the next pass, without that line.
            new = self.lines[known:]
            beside = np.abs(new[:, CENTRE] - centre) < 2 * (np.abs(new[:, WIDTH]) + abs(width))
            tried = any(
                abs(c - centre) < abs(width) and 0.6 < abs(w / width) < 1.7
                for c, w in self.rejected
            )
            full = len(self.lines) >= _MOST_LINES
            if not (beside.any() or tried or full or self._try(centre, width)):
                self.rejected.append((centre, width))
        return len(self.lines) > known

    def confirm(self) -> list[Window]:
        """Fit each line in a full window, the widest first, and drop those that fail there."""
        windows: list[Window] = []
        self.lines = self.lines[np.argsort(np.abs(self.lines[:, WIDTH]))]
        for line in reversed(range(len(self.lines))):
            centre, width, *dip, _ = self.lines[line]
            window, near, x, z = self._window(centre, width, _REACH, 1000)
            window = replace(window, fit=allow_ripple(x, z, refine(x, z, window.fit)))
            # A line that grows wider or far deeper here is only bending with the background.
            grown = abs(window.lines[0, WIDTH] / width) > 2.5 or (
                np.hypot(*window.lines[0, DIP_RE:KERR]) > 3 * np.hypot(*dip)
                and np.hypot(*dip) < 1.5
            )
            if not grown and self._is_plausible(window) and _is_needed(x, z, window.fit):
                self.lines[line] = window.lines[0]
                windows.append(window)
                continue
            self.lines = np.delete(self.lines, line, axis=0)
            if near.max() > line:  # it was fitted beside a line that is already confirmed
                return self.confirm()
        return windows

    def _remainder(self) -> np.ndarray:
        """The trace without the cable and the lines. Deep in a dip, the noise is not blown up."""
        factor = np.ones(self.x.size, complex)
        for line in self.lines:
            factor *= Resonances(line[None], np.array([1, 0j]), self.has_phase)(self.x)
        size = np.abs(factor)
        rest = (self.z - self.smooth * factor) * factor.conj() / (size * np.maximum(size, 0.7))
        return np.nan_to_num(self.smooth + rest) * np.exp(2j * np.pi * self.turns * self.x)

    def _window(
        self, centre: float, width: float, linewidths: float, points: int
    ) -> tuple[Window, np.ndarray, np.ndarray, np.ndarray]:
        """A start for the lines near a place, nearest first; their indices; the window's x, z."""
        reach = linewidths * abs(width)
        centres, widths = self.lines[:, CENTRE], np.abs(self.lines[:, WIDTH])
        margins = np.minimum(2 * widths, reach)
        # Seen from a narrow line, a far wider one is background.
        near = np.flatnonzero(
            (np.abs(centres - centre) < reach + margins) & (widths < 6 * abs(width))
        )
        near = near[np.argsort(np.abs(centres[near] - centre))][:8]
        low = (centres - margins)[near].min(initial=centre - reach)
        high = (centres + margins)[near].max(initial=centre + reach)
        start, at, stop = np.searchsorted(self.x, [low, centre, high])
        rows = slice(
            max(min(start, at - int(2 * linewidths)), 0), max(stop, at + int(2 * linewidths))
        )
        x = self.x[rows]
        middle, span = (x[0] + x[-1]) / 2, x[-1] - x[0] or 1.0
        # A long window is averaged down, without the cable, as far as its narrowest line allows.
        finest = widths[near].min(initial=abs(width)) / span * x.size / 20
        size = max(int(min(x.size / points, finest)), x.size // (8 * points) + 1)
        level = _binned(self.z[rows] * np.exp(2j * np.pi * self.turns * x), size)
        x = _binned(x, size)
        x, z = (x - middle) / span, level * np.exp(-2j * np.pi * self.turns * x)
        lines = (self.lines[near] - [middle, 0, 0, 0, 0]) / [span, span, 1, 1, 1]
        terms = np.array([1, -2j * np.pi * self.turns * span, 0])
        fit = Resonances(lines, terms, self.has_phase)
        terms[0] = np.vdot(known := fit(x), z) / np.vdot(known, known)
        return Window(rows, middle, span, fit), near, x, z

    def _try(self, centre: float, width: float) -> bool:
        """Add a line if a quick fit in a short window finds one."""
        for _ in range(3):
            window, near, x, z = self._window(centre, width, 3.5, 100)
            place = (centre - window.middle) / window.span
            fit = refine(x, z, with_line(x, z, window.fit, place, width / window.span))
            window = replace(window, fit=fit)
            change = abs(window.lines[0, WIDTH] / width)
            if not (abs(fit.lines[0, CENTRE]) < 0.5 and 0.05 < change < 5):
                return False
            centre, width = window.lines[0, :2]
            if 0.5 < change < 1.6:
                break
        if not (change < 1.6 and self._is_plausible(window) and _gain(x, z, fit) > LEAST_GAIN / 2):
            return False
        if _wave_misfit(x, z, fit) < fit.misfit(x, z):
            return False
        # This window is too coarse to improve a narrower line.
        alike = 1.5 * np.abs(self.lines[near, WIDTH]) > abs(width)
        self.lines[near[alike]] = window.lines[1:][alike]
        self.lines = np.vstack([self.lines, window.lines[0]])
        self.smooth[window.rows] = fit.smooth((self.x[window.rows] - window.middle) / window.span)
        return True

    def _is_plausible(self, window: Window) -> bool:
        lines = window.lines
        centres, widths = lines[:, CENTRE], np.abs(lines[:, WIDTH])
        depths = np.hypot(lines[:, DIP_RE], lines[:, DIP_IM])
        apart = np.abs(centres[1:] - centres[0]) / np.maximum(widths[1:], widths[0])
        # A strong line is never quite a Lorentzian, and its flaws are not resonators.
        flaw = (apart < 0.5) | ((apart < 3) & (depths[0] < 0.1 * depths[1:].clip(max=2)))
        return bool(
            np.isfinite(window.fit.parameters).all()
            and abs(window.fit.lines[0, CENTRE]) < 0.5
            and widths[0] < _WIDEST
            and np.sum(np.abs(self.x[window.rows] - centres[0]) < 1.5 * widths[0]) >= 2
            and not (flaw & (widths[1:] < 8 * widths[0])).any()
        )


def lone_points(z: np.ndarray) -> np.ndarray:
    """Where one point's magnitude leaps far from its two neighbours', which agree."""
    size = np.abs(z)
    leap = np.abs(size[1:-1] - (size[:-2] + size[2:]) / 2)
    is_lone = leap > np.maximum(3 * np.abs(size[:-2] - size[2:]), 12 * np.median(leap))
    return 1 + np.flatnonzero(is_lone & (leap > 0.1 * np.median(size)))


def _gain(x: np.ndarray, z: np.ndarray, fit: Resonances) -> float:
    """The chi-squared of the first line that the rest of the model could not take over."""
    model, others = fit(x), replace(fit, lines=fit.lines[1:])
    line, matrix = fit.rows(model - others(x)), fit.rows(others.jacobian(x))
    if not (np.isfinite(line).all() and np.isfinite(matrix).all()):
        return 0.0
    basis = np.linalg.qr(matrix)[0]
    own = line - basis @ (basis.T @ line)
    return float(own @ own) / variance(line.size - fit.fitted.sum(), z - model)


def _wave_misfit(x: np.ndarray, z: np.ndarray, fit: Resonances) -> float:
    """The least misfit with one sinusoidal ripple in place of the first line."""
    others = replace(fit, lines=fit.lines[1:])(x)
    phases = 2 * np.pi * np.arange(0.5, 4, 0.125)[:, None] * x
    shapes = np.stack(np.broadcast_arrays(1.0, x, x**2, np.cos(phases), np.sin(phases)), axis=-1)
    bases = np.linalg.qr(np.nan_to_num(others)[:, None] * shapes)[0]
    return float(np.vdot(z, z).real - (np.abs(z.conj() @ bases) ** 2).sum(axis=1).max())


def _is_needed(x: np.ndarray, z: np.ndarray, fit: Resonances) -> bool:
    """Whether neither noise, ripple nor a neighbour's Kerr shift will do for the first line."""
    if not (_gain(x, z, fit) > LEAST_GAIN and _stands_out(x, z, fit)):
        return False
    others = fit.lines[1:]
    apart = np.abs((others[:, CENTRE] - fit.lines[0, CENTRE]) / others[:, WIDTH])
    if not (apart < 2).any():
        return True
    without = refine(x, z, replace(fit, lines=others).with_terms(2))
    pulled = allow_ripple(x, z, allow_kerr(x, z, without, int(apart.argmin())))
    noise = variance(fit.rows(z).size - fit.fitted.sum(), z - fit(x))
    return (
        pulled.misfit(x, z) - fit.misfit(x, z)
    ) / noise > fit.cost - pulled.cost + LEAST_GAIN / 2


def _binned(values: np.ndarray, size: int) -> np.ndarray:
    return values[: values.size // size * size].reshape(-1, size).mean(axis=1)


def _stands_out(x: np.ndarray, z: np.ndarray, fit: Resonances) -> bool:
    """Whether the first line is far larger than the ripple and the misfit around it."""
    centre, width, dip_re, dip_im, _ = fit.lines[0]
    near = np.abs(x - centre) < 3 * abs(width)
    if near.sum() < 4:
        return False
    offset, smooth = x[near] - centre, fit.smooth(x[near])
    level = smooth * np.exp(-1j * np.polyfit(offset, np.unwrap(np.angle(smooth)), 1)[0] * offset)
    basis = np.linalg.qr(np.vander(offset, 3))[0]
    ripple = rms(level - basis @ (basis.T @ level))
    residual = (z - fit(x))[near]
    misfit = np.sqrt(max(rms(residual) ** 2 - rms(np.diff(residual)) ** 2, 0))
    return bool(np.hypot(dip_re, dip_im) * rms(smooth) > 8 * max(ripple, misfit))


def _proposals(x: np.ndarray, z: np.ndarray, has_phase: bool) -> list[tuple[float, float]]:
    """Centres and widths at which a line stands out from a parabola, the clearest first."""
    noise = max(np.median(np.abs(np.diff(z, 2)) ** 2) / 4, 1e-8 * np.median(np.abs(z)) ** 2)
    lines, waves = _filters()
    half, found = _FILTER_BINS // 2, []
    for size in (2**k for k in range((x.size // _FILTER_BINS).bit_length())):
        places = _binned(x, size)
        windows = sliding_window_view(_binned(z, size), _FILTER_BINS)
        # Near an end of the sweep the window stays, and the line moves within it.
        ends = (windows[0] @ lines[:half], windows[-1] @ lines[half + 1 :])
        gains = np.abs(np.vstack([ends[0], windows @ lines[half], ends[1]])) ** 2
        # A magnitude overlaps half of a complex line.
        gain, steps = gains.max(axis=1) * (1 if has_phase else 2), np.gradient(places)
        highest = gain >= sliding_window_view(np.pad(gain, 1), 3).max(axis=1)
        peaks = np.flatnonzero(
            highest & (gain * size > (12 if has_phase else 24) * noise) & (steps > 0)
        )
        about = windows[np.clip(peaks - half, 0, len(windows) - 1)]
        wave = (np.abs(np.einsum("pb,wbk->pwk", about, waves, optimize=True)) ** 2).sum(axis=2)
        for k, ratio in zip(peaks, gain[peaks] / wave.max(axis=1), strict=True):
            if ratio > 0.8:
                width = _FILTER_WIDTHS[gains[k].argmax()] * steps[k]
                found.append((min(ratio, 1.5) ** 4 * gain[k] * size, places[k], width))
    return [(centre, width) for _, centre, width in sorted(found, reverse=True)[:5000]]


@cache
def _filters() -> tuple[np.ndarray, np.ndarray]:
    """Unit shapes less their parabola: lines (centre, bin, width) and ripples (period, bin, 2)."""
    bins = np.arange(_FILTER_BINS)
    smooth = np.linalg.qr(np.vander(bins, 3))[0]
    rest = np.eye(bins.size) - smooth @ smooth.T
    lines = rest @ (1 / (1 - 2j * (bins - bins[:, None])[..., None] / _FILTER_WIDTHS))
    phases = 2 * np.pi * np.arange(0.5, 6, 0.25)[:, None] * bins / bins.size
    waves = np.linalg.qr(rest @ np.stack([np.cos(phases), np.sin(phases)], axis=-1))[0]
    return lines / np.linalg.norm(lines, axis=1, keepdims=True), waves
