"""The two resonances of a hanger, from square pulses read with the qubit prepared in g and in e.

The pulse need not settle: the model has the ring-up, and the decay of e during it.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdhqubit.analysis import TOO_FEW, Estimate, Fit, best_start, fit_model, floored_errors

ALIKE = "g and e look alike"
BEYOND = "a resonance lies beyond the sweep's end"
# What the shares of e usually are, and how far they stray. Any fair measurement outweighs this.
_USUAL = {"warm": (0.03, 0.1), "excited": (0.9, 0.2)}
_DISPERSIVE = 15e6  # across a wider sweep the lines' phase is not straight
_SCATTER_MODEL = 0.05  # of the largest scatter that a mixture can give; the model is no truer


class States(NamedTuple):
    """Each is (points, 2), for the preparations g and e."""

    mean: np.ndarray
    sigma: np.ndarray  # of the mean, in each quadrature
    scatter: np.ndarray  # mean of the shots' squared complex deviations; noise adds nothing to it
    shots: np.ndarray


@dataclass(frozen=True)
class RingUp:
    """The mean field in the resonator between `start` and `end`; it settles at 1 on resonance."""

    start: float
    end: float
    t1: float

    def in_g(self, detuning: np.ndarray, linewidth: float) -> np.ndarray:
        """`detuning` is the tone less g's resonance."""
        pole = _pole(detuning, linewidth)
        return np.pi * linewidth * (self._mean(pole) - 1) / pole

    def added_by_e(self, detuning: np.ndarray, linewidth: float, shift: float) -> np.ndarray:
        """It obeys dx/dt = g x + (e - g) a, with `a` the field of the shots still in e."""
        g, e = _pole(detuning, linewidth), _pole(detuning - shift, linewidth)
        decay = np.array(-1 / self.t1 + 0j)

        def driven_by(rate: np.ndarray) -> np.ndarray:
            return (self._mean(rate) - self._mean(g)) / (rate - g)

        return (e - g) * np.pi * linewidth / e * (driven_by(e + decay) - driven_by(decay))

    @property
    def unevenness(self) -> float:
        """Mean square over squared mean, of the share of the window that a shot spends in e."""
        u = (self.end - self.start) / self.t1
        mean, square = -np.expm1(-u) / u, 2 * (-np.expm1(-u) - u * np.exp(-u)) / u**2
        return float(np.exp(self.start / self.t1) * square / mean**2)

    def _mean(self, rate: np.ndarray) -> np.ndarray:
        span = rate * (self.end - self.start)
        return np.exp(rate * self.start) * np.expm1(span) / span


def _pole(detuning: np.ndarray, linewidth: float) -> np.ndarray:
    return -np.pi * linewidth - 2j * np.pi * detuning


def find_shift(detuning: np.ndarray, states: States, ring: RingUp, linewidth: float) -> Fit:
    """A rough `shift`, from a sweep about g's resonance that may step over e's dip."""
    difference, noise = _difference(states)
    shift, _ = _best_shift(detuning, difference, ring, linewidth)
    shape = ring.added_by_e(detuning, linewidth, shift) / noise
    gain = abs(np.vdot(shape, difference / noise)) ** 2 / np.vdot(shape, shape).real
    return Fit({"shift": Estimate(shift, linewidth)}).unless(not gain > 80, ALIKE)


def fit_resonances(
    frequency: np.ndarray,
    states: States,
    ring: RingUp,
    linewidth: float,
    anchor: float,
    with_scatter: bool,
) -> Fit:
    """`place`, `shift`, `linewidth` and `excited`. `place` is g's resonance plus `anchor` shifts.

    `linewidth` is a first guess. Both preparations may be mixtures of the two states. If the shift
    is small against the linewidth, the means give only its product with the share of e. The shots'
    scatter along the line from g to e tells the two apart, and is fitted too `with_scatter`.
    """
    if frequency.size < 8:
        return TOO_FEW
    centre, span = frequency.mean(), np.ptp(frequency)

    def parts(at: np.ndarray, p: dict[str, float]) -> tuple[np.ndarray, np.ndarray]:
        """The tone with the qubit in g, and what a qubit prepared in e adds to it."""
        detuning, width = at - p["place"] + anchor * p["shift"], abs(p["linewidth"])
        x = (at - centre) / span
        phase = p["phase"] + p["tilt"] * x + p.get("bend", 0) * x**2
        lines = p["gain"] * np.exp(p.get("slope", 0) * x + 1j * phase)
        dip = lines * p["dip"] * np.exp(1j * p["asymmetry"])
        in_g = lines - dip * ring.in_g(detuning, width)
        return in_g[:, None], -(dip * ring.added_by_e(detuning, width, p["shift"]))[:, None]

    def model(at: np.ndarray, **p: float) -> np.ndarray:
        in_g, added = parts(at, p)
        return in_g + added * [p["warm"], p["excited"]]

    def scatter(**p: float) -> np.ndarray:
        shares = np.array([p["warm"], p["excited"]])
        expected = parts(frequency, p)[1] ** 2 * shares * (ring.unevenness - shares)
        usual = [(p[name] - value) / width for name, (value, width) in _USUAL.items()]
        return np.append((expected - states.scatter) / scatter_sigma, usual)

    difference, noise = _difference(states)
    if np.sum(np.abs(difference / noise) ** 2) < 4 * frequency.size + 50:
        return Fit(problem=ALIKE)
    start = _start(frequency, states.mean, ring, linewidth, anchor)
    data = frequency, states.mean, states.sigma, ALIKE
    if with_scatter:
        # The larger of the two states' noise, since a few stray shots make most of the scatter.
        variance = 2 * (states.sigma**2 * states.shots).max(axis=1, keepdims=True)
        strays = np.abs(difference[:, None]) ** 2 * 0.25
        scatter_sigma = np.hypot(
            np.hypot(variance, strays) / np.sqrt(states.shots), _SCATTER_MODEL * strays
        )
        start["slope"] = (0.0, 1.0)
        if span > _DISPERSIVE:
            start["bend"] = (0.0, 1.0)
        fit = fit_model(model, start, *data, scatter)
    else:
        fit = fit_model(model, start, *data)
    shift, excited = fit["shift"], fit["excited"]
    ends = fit["place"].value + shift.value * (np.array([0, 1]) - anchor)
    return (
        fit.unless(ends.min() < frequency[0] or ends.max() > frequency[-1], BEYOND)
        .unless(not fit["warm"].value < excited.value < 1.5, "the model does not fit the data")
        .unless(shift.error > 0.2 * abs(shift.value), "the shift is too small to resolve")
    )


def _difference(states: States) -> tuple[np.ndarray, np.ndarray]:
    return states.mean[:, 1] - states.mean[:, 0], np.hypot(
        *floored_errors(states.sigma, states.mean).T
    )


def _places(at: np.ndarray, linewidth: float) -> np.ndarray:
    return np.linspace(at[0], at[-1], min(max(3 * at.size, int(4 * np.ptp(at) / linewidth)), 2000))


def _best_shift(
    detuning: np.ndarray, difference: np.ndarray, ring: RingUp, linewidth: float
) -> tuple[float, complex]:
    shifts = _places(detuning, linewidth)
    (shift,), factor = best_start(
        lambda at, shift: ring.added_by_e(at, linewidth, shift),
        shifts[np.abs(shifts) > linewidth / 20, None],
        detuning,
        difference,
    )
    return float(shift), factor


def _start(
    frequency: np.ndarray, s21: np.ndarray, ring: RingUp, linewidth: float, anchor: float
) -> dict[str, tuple[float, float]]:
    """First g's resonance from g alone, then e's from the difference."""

    def less_mean(at: np.ndarray, resonance: float) -> np.ndarray:
        field = ring.in_g(at - resonance, linewidth)
        return field - field.mean()

    g, places = s21[:, 0], _places(frequency, linewidth)
    (resonance,), depth = best_start(less_mean, places[:, None], frequency, g - g.mean())
    lines = g.mean() - depth * ring.in_g(frequency - resonance, linewidth).mean()
    shift, added = _best_shift(frequency - resonance, s21[:, 1] - g, ring, linewidth)
    excited = min(abs(added / depth), 1.0)
    if abs(shift) < linewidth / 2:  # only the product has shown
        excited = _USUAL["excited"][0]
        shift *= (added / depth).real / excited
    return {
        "place": (resonance + anchor * shift, linewidth),
        "shift": (shift, linewidth),
        "linewidth": (linewidth, linewidth),
        "warm": (0.0, 1.0),
        "excited": (excited, 1.0),
        "dip": (abs(depth / lines), 1.0),
        "asymmetry": (np.angle(-depth / lines), 1.0),
        "gain": (abs(lines), abs(lines)),
        "phase": (np.angle(lines), 1.0),
        "tilt": (0.0, 1.0),
    }
