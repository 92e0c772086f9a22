"""The hanger with what surrounds it: neighbours, ripple and a Kerr shift, or with no phase.

Everything here is dimensionless, as in `_hanger`.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy.optimize import least_squares

from pdhqubit.analysis._hanger import Hanger

CENTRE, WIDTH, DIP_RE, DIP_IM, KERR = range(5)
# Chi-squared that each further number in the background must gain.
_PENALTY = 4.0
_MOST_RIPPLE = 24


@dataclass(frozen=True)
class Resonances:
    """z = gain exp(background polynomial) times, for each line, 1 - dip / (1 + 2i y).

    Here y = (x - centre) / width + kerr / (1 + 4 y^2). A `kerr` of 0 is not fitted.
    """

    lines: np.ndarray  # a row of centre, width, dip_re, dip_im, kerr for each resonator
    terms: np.ndarray  # complex: the gain, then the coefficients of `_polynomials`
    has_phase: bool = True
    upper_branch: bool = False  # of a bistable resonator: the sweep's direction decides

    @classmethod
    def of(cls, hanger: Hanger) -> Self:
        gain = complex(hanger.gain_re, hanger.gain_im)
        terms = [gain, hanger.slope - 2j * np.pi * hanger.turns]
        return cls(np.array([[*hanger[:4], 0.0]]), np.array(terms))

    @property
    def hanger(self) -> Hanger:
        """The first line, and the background at x = 0."""
        gain, tilt = self.terms[:2]
        turns = -tilt.imag / (2 * np.pi)
        centre, width, dip_re, dip_im, _ = self.lines[0]
        return Hanger(centre, width, dip_re, dip_im, gain.real, gain.imag, tilt.real, turns)

    @cached_property
    def fitted(self) -> np.ndarray:
        """Which of `parameters` are free."""
        lines = np.ones(self.lines.shape, bool)
        lines[:, KERR] = self.lines[:, KERR] != 0
        return np.concatenate([lines.ravel(), np.tile([True, self.has_phase], self.terms.size)])

    @property
    def parameters(self) -> np.ndarray:
        return np.concatenate([self.lines.ravel(), self.terms.view(float)])

    @property
    def cost(self) -> float:
        """The chi-squared that a model of this size must gain to be worth it."""
        return _PENALTY * float(self.fitted.sum())

    def with_free(self, values: np.ndarray) -> Self:
        parameters = self.parameters
        parameters[self.fitted] = values
        lines, terms = np.split(parameters, [self.lines.size])
        return replace(self, lines=lines.reshape(-1, 5), terms=terms.view(complex))

    def with_terms(self, count: int) -> Self:
        return replace(self, terms=np.pad(self.terms, (0, count))[:count])

    def smooth(self, x: np.ndarray) -> np.ndarray:
        """The transmission with no resonator."""
        return self.terms[0] * np.exp(_polynomials(x, self.terms.size) @ self.terms[1:])

    def factors(self, x: np.ndarray) -> np.ndarray:
        """Each line's own transmission, (lines, points)."""
        dips = self.lines[:, DIP_RE] + 1j * self.lines[:, DIP_IM]
        return 1 - dips[:, None] / (1 + 2j * self._detunings(x))

    def background(self, x: np.ndarray) -> np.ndarray:
        """All but the first line."""
        return replace(self, lines=self.lines[1:])(x)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        z = self.smooth(x) * self.factors(x).prod(axis=0)
        return z if self.has_phase else np.abs(z)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Derivatives by the free parameters, (points, parameters)."""
        smooth, factors = self.smooth(x), self.factors(x)
        z, columns = smooth * factors.prod(axis=0), []
        for k, y in enumerate(self._detunings(x)):
            centre, width, dip_re, dip_im, kerr = self.lines[k]
            by_dip = -smooth * np.delete(factors, k, axis=0).prod(axis=0) / (1 + 2j * y)
            photons = 1 / (1 + 4 * y**2)
            by_y = -2j * by_dip * complex(dip_re, dip_im) / (1 + 2j * y)
            by_y /= 1 + 8 * kerr * y * photons**2
            by_centre = -by_y / width
            columns += [by_centre, by_centre * (x - centre) / width, by_dip, 1j * by_dip]
            columns += [by_y * photons]
        by_terms = np.vstack([z / self.terms[0], z * _polynomials(x, self.terms.size).T])
        by_parts = (by_terms[:, None] * [[1], [1j]]).reshape(-1, x.size)
        matrix = np.vstack([*columns, by_parts])[self.fitted].T
        return matrix if self.has_phase else (matrix * np.exp(-1j * np.angle(z))[:, None]).real

    def misfit(self, x: np.ndarray, z: np.ndarray) -> float:
        return float(np.nan_to_num(np.sum(np.abs(z - self(x)) ** 2), nan=np.inf, posinf=np.inf))

    def rows(self, values: np.ndarray) -> np.ndarray:
        """Residuals or derivatives as real numbers."""
        return np.concatenate([values.real, values.imag]) if self.has_phase else values.real

    def _detunings(self, x: np.ndarray) -> np.ndarray:
        bare = (x - self.lines[:, [CENTRE]]) / self.lines[:, [WIDTH]]
        for k in np.flatnonzero(self.lines[:, KERR]):
            bare[k] = _kerr_detuning(bare[k], self.lines[k, KERR], self.upper_branch)
        return bare


def refine(x: np.ndarray, z: np.ndarray, start: Resonances) -> Resonances:
    """The nearest least-squares fit; the start itself where none can be made."""
    if start.rows(z).size <= start.fitted.sum() or not np.isfinite(start.misfit(x, z)):
        return start
    solution = least_squares(
        lambda p: start.rows(start.with_free(p)(x) - z),
        start.parameters[start.fitted],
        lambda p: start.rows(start.with_free(p).jacobian(x)),
        method="lm",
        x_scale="jac",
        ftol=1e-4,
        max_nfev=20,
    )
    fit = start.with_free(solution.x)
    return fit if fit.misfit(x, z) <= start.misfit(x, z) else start


def allow_ripple(x: np.ndarray, z: np.ndarray, fit: Resonances) -> Resonances:
    """Refit with as many terms in the background as the trace asks for."""
    most = min(_MOST_RIPPLE, x.size // 8)
    for _ in range(4):
        if most <= fit.terms.size:
            break
        residual = fit.rows(z - fit(x))
        matrix = fit.rows(fit.with_terms(most).jacobian(x))
        if not (np.isfinite(matrix).all() and np.isfinite(residual).all()):
            break
        # To first order, each further column takes its own share off the misfit.
        taken = np.cumsum((np.linalg.qr(matrix)[0].T @ residual) ** 2)
        counts = np.arange(fit.fitted.sum(), taken.size + 1, 1 + fit.has_phase)
        left = np.maximum(residual @ residual - taken[counts - 1], 1e-12 * residual.size)
        more = int(np.argmin((residual.size - counts[-1]) * np.log(left) + _PENALTY * counts))
        if not more:
            break
        fit = refine(x, z, fit.with_terms(fit.terms.size + min(more, 8)))
    return fit


def allow_kerr(x: np.ndarray, z: np.ndarray, fit: Resonances, line: int = 0) -> Resonances:
    """The best fit in which one line is pulled by its own photons."""

    def pulled(kerr: float, upper_branch: bool = False) -> Resonances:
        lines = fit.lines.copy()
        lines[line, CENTRE] += (kerr - lines[line, KERR]) * lines[line, WIDTH] * 0.7
        lines[line, KERR] = kerr
        return refine(x, z, replace(fit, lines=lines, upper_branch=upper_branch))

    fits = [pulled(1e-3)]
    if abs(kerr := fits[0].lines[line, KERR]) > 0.6:  # it is bistable from 0.77
        fits += [
            pulled(np.sign(kerr) * size, up) for size in (0.9, 1.5, 2.5) for up in (False, True)
        ]
    return min(fits, key=lambda fit: fit.misfit(x, z))


def with_line(
    x: np.ndarray, z: np.ndarray, fit: Resonances, centre: float, width: float
) -> Resonances:
    """A start with one more line, put first. Its dip and the gain come from a linear fit."""
    known, line = fit(x), 1 / (1 + 2j * (x - centre) / width)
    shapes = [line] if fit.has_phase else [line.real, -line.imag]
    design = known[:, None] * np.column_stack([np.ones_like(x), x - centre, *shapes])
    gain, _, *depth = np.linalg.lstsq(np.nan_to_num(design), z)[0]
    if not fit.has_phase:
        # Beside a bare peak the fitted gain may be below zero, which a magnitude cannot be.
        gain = max(gain.real, 0.05 * abs(depth[0]))
    dip = -(depth[0] if fit.has_phase else complex(depth[0].real, depth[1].real)) / gain
    terms = np.concatenate([[fit.terms[0] * gain], fit.terms[1:]])
    lines = np.vstack([[centre, width, dip.real, dip.imag, 0], fit.lines])
    return replace(fit, lines=lines, terms=terms)


def _polynomials(x: np.ndarray, terms: int) -> np.ndarray:
    """x, then Chebyshev's polynomials less their value and slope at 0, (points, terms - 1).

    Beyond the window they stay level, since nothing is known there.
    """
    x, orders = np.clip(x, -0.5, 0.5)[:, None], np.arange(2, terms)
    tangents = np.cos(orders * np.pi / 2) + 2 * x * orders * np.sin(orders * np.pi / 2)
    return np.hstack([x, np.cos(orders * np.arccos(2 * x)) - tangents])


def _kerr_detuning(bare: np.ndarray, kerr: float, upper_branch: bool) -> np.ndarray:
    """The root y of y = bare + kerr / (1 + 4 y^2), by Cardano's formula."""
    near = np.clip(bare, -100, 100)
    p, q = 1 / 4 - near**2 / 3, -2 * near**3 / 27 - near / 6 - kerr / 4
    u = (-q / 2 - np.copysign(1, q) * np.sqrt(q**2 / 4 + p**3 / 27 + 0j)) ** (1 / 3)
    u = u * np.exp(2j * np.pi / 3 * np.arange(3))[:, None]
    roots = u - p / (3 * u) + near / 3
    real = np.abs(roots.imag) <= np.abs(roots.imag).min(axis=0) + 1e-7
    sign = 1 if upper_branch else -1
    return sign * np.where(real, sign * roots.real, -np.inf).max(axis=0) + bare - near
