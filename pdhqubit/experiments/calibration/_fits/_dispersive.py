"""The two resonances of a hanger, from square pulses read with the qubit prepared in g and in e.

The pulse need not settle: the model has the ring-up, and the decay of e during it.
"""

from dataclasses import dataclass

import numpy as np

from pdhqubit.analysis import TOO_FEW, Fit, best_start, fit_model, trusted

_ALIKE = "g and e look alike"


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

    def _mean(self, rate: np.ndarray) -> np.ndarray:
        span = rate * (self.end - self.start)
        return np.exp(rate * self.start) * np.expm1(span) / span


def _pole(detuning: np.ndarray, linewidth: float) -> np.ndarray:
    return -np.pi * linewidth - 2j * np.pi * detuning


def fit_resonances(
    frequency: np.ndarray, s21: np.ndarray, sigma: np.ndarray, ring: RingUp, linewidth: float
) -> Fit:
    """`middle`, `shift`, `linewidth` and `excited`, from (points, 2) means in g and in e.

    `linewidth` is a first guess. Both preparations may be mixtures of the two states.
    """
    if frequency.size < 8:
        return TOO_FEW
    centre, span = frequency.mean(), np.ptp(frequency)

    def model(at: np.ndarray, **p: float) -> np.ndarray:
        detuning, width = at - p["middle"] + p["shift"] / 2, abs(p["linewidth"])
        added = np.outer(ring.added_by_e(detuning, width, p["shift"]), [p["warm"], p["excited"]])
        field = ring.in_g(detuning, width)[:, None] + added
        lines = p["gain"] * np.exp(1j * (p["phase"] + p["tilt"] * (at - centre) / span))
        return lines[:, None] * (1 - p["dip"] * np.exp(1j * p["asymmetry"]) * field)

    difference = s21[:, 1] - s21[:, 0]
    noise = np.hypot(*trusted(sigma, s21).T)
    if np.sum(np.abs(difference / noise) ** 2) < 4 * frequency.size + 50:
        return Fit(problem=_ALIKE)
    fit = fit_model(model, _start(frequency, s21, ring, linewidth), frequency, s21, sigma, _ALIKE)
    middle, shift, excited = fit["middle"], fit["shift"], fit["excited"]
    outside = abs(middle.value - centre) + abs(shift.value) / 2 > span / 2
    return (
        fit.unless(outside, "a resonance lies beyond the sweep's end")
        .unless(not fit["warm"].value < excited.value < 1.5, "the model does not fit the data")
        .unless(shift.error > 0.2 * abs(shift.value), "the shift is too small to resolve")
    )


def _start(
    frequency: np.ndarray, s21: np.ndarray, ring: RingUp, linewidth: float
) -> dict[str, tuple[float, float]]:
    """First g's resonance from g alone, then e's from the difference."""

    def less_mean(at: np.ndarray, resonance: float) -> np.ndarray:
        field = ring.in_g(at - resonance, linewidth)
        return field - field.mean()

    places = np.linspace(frequency[0], frequency[-1], 3 * frequency.size)
    g = s21[:, 0]
    (resonance,), depth = best_start(less_mean, places[:, None], frequency, g - g.mean())
    lines = g.mean() - depth * ring.in_g(frequency - resonance, linewidth).mean()
    (shift,), added = best_start(
        lambda at, shift: ring.added_by_e(at - resonance, linewidth, shift),
        (places[places != resonance] - resonance)[:, None],
        frequency,
        s21[:, 1] - g,
    )
    return {
        "middle": (resonance + shift / 2, linewidth),
        "shift": (shift, linewidth),
        "linewidth": (linewidth, linewidth),
        "warm": (0.0, 1.0),
        "excited": (min(abs(added / depth), 1.0), 1.0),
        "dip": (abs(depth / lines), 1.0),
        "asymmetry": (np.angle(-depth / lines), 1.0),
        "gain": (abs(lines), abs(lines)),
        "phase": (np.angle(lines), 1.0),
        "tilt": (0.0, 1.0),
    }
