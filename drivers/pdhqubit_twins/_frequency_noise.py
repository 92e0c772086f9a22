"""How a resonator's frequency moves: drift, flicker, and one two-level fluctuator."""

import math

import numpy as np

from pdhqubit_twins._truth import QubitTruth

# Relaxations with equal variances and evenly spaced log lifetimes add up to 1/f, here within 1 %.
_RATIO = math.sqrt(10)
_LIFETIMES = 1e-6 * _RATIO ** np.arange(27)  # s, up to 1e7


class FrequencyNoise:
    """One resonator's. Its processes run on between playbacks, which must come in order."""

    def __init__(self, flicker: np.random.Generator, fluctuator: np.random.Generator) -> None:
        self._flicker, self._fluctuator = flicker, fluctuator
        self._relaxations = flicker.standard_normal(len(_LIFETIMES))
        self._side = 1.0 if fluctuator.random() < 0.5 else -1.0
        self._reached = 0.0

    def mean(self, qubit: QubitTruth, start: float, end: float) -> float:
        """Hz above `resonator_frequency`, averaged between these seconds since seeding."""
        pause, length = max(start - self._reached, 0.0), max(end - start, 1e-9)
        self._reached = end
        offset = qubit.resonator_drift * (start + end) / 2
        if qubit.resonator_flicker:
            size = qubit.resonator_frequency * math.sqrt(qubit.resonator_flicker * math.log(_RATIO))
            self._relax(pause)
            offset += size * self._relax(length)
        if qubit.fluctuator_shift:
            offset += (
                qubit.fluctuator_shift / 2 * self._switch(qubit.fluctuator_rate, pause, length)
            )
        return offset

    def _relax(self, seconds: float) -> float:
        """Move the Ornstein-Uhlenbeck processes on, and draw the mean of their sum on the way."""
        x, first = seconds / _LIFETIMES + 1e-300, self._relaxations
        kicks = self._flicker.standard_normal((2, len(x)))
        last = self._relaxations = first * np.exp(-x) + np.sqrt(-np.expm1(-2 * x)) * kicks[0]
        weight = np.tanh(x / 2) / x
        variance = np.where(x < 1e-3, x / 6, 2 * (1 - 2 * weight) / x)  # given both ends
        return float(np.sum(weight * (first + last) + np.sqrt(variance) * kicks[1]))

    def _switch(self, rate: float, pause: float, length: float) -> float:
        """The mean of a telegraph signal of ±1."""
        random = self._fluctuator
        if random.random() < -math.expm1(-2 * rate * pause) / 2:
            self._side = -self._side
        switches = np.sort(random.random(random.poisson(rate * length)))
        stays = np.diff(switches, prepend=0, append=1)
        mean = self._side * (stays[::2].sum() - stays[1::2].sum())
        self._side *= (-1) ** len(switches)
        return float(mean)
