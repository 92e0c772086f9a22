"""Phases that run on between acquisitions: the generators', and the path length's."""

from collections.abc import Mapping
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from pdhqubit_twins._faults import GENERATORS
from pdhqubit_twins._signals import GeneratorState
from pdhqubit_twins._truth import Truth

_SHOT = 200e-6  # s, the time over which phase diffusion is quoted
# Each crystal is off by its own amount, so two free generators never agree.
_CRYSTAL = {"readout": 1.0, "drive": 0.6, "lo": -0.7}
# Short beside two hours, so that the wander adds under 5 µHz to the drift's slope.
_WANDER_PERIODS = np.array([2300.0, 1100.0, 470.0])
_WANDER_SHARES = np.array([0.55, 0.3, 0.15])


def stream(seed: int, purpose: str, *counters: int) -> np.random.Generator:
    """Random numbers that depend on these arguments and on nothing that ran before."""
    words = [seed, int.from_bytes(purpose.encode(), "little"), *counters]
    return np.random.default_rng([word % 2**128 for word in words])


def true_frequency(role: str, state: GeneratorState, truth: Truth) -> Fraction:
    error = truth.lo_frequency_error if role == "lo" else 0.0
    if not state.external_reference:
        error += _CRYSTAL[role] * truth.unlocked_frequency_error
    return Fraction(state.frequency) + Fraction(error)


class Oscillators:
    def __init__(self, seed: int, generators: Mapping[str, GeneratorState]) -> None:
        self._seed = seed
        self._retunes = {role: state.retunes for role, state in generators.items()}
        self._walked = dict.fromkeys(GENERATORS, (0.0, 0.0))  # time, cycles
        self._walks = {role: stream(seed, f"walk {role}") for role in GENERATORS}
        random = stream(seed, "wander")
        self._wander_periods = _WANDER_PERIODS * random.uniform(0.9, 1.1, 3)
        self._wander_starts = random.random(3)

    def cycles(
        self,
        role: str,
        state: GeneratorState,
        truth: Truth,
        start: Fraction,
        times: NDArray[np.float64],
    ) -> NDArray[np.float64]:
        """A generator's phase at `start + times`, less its true frequency times `times`."""
        retunes = state.retunes - self._retunes.get(role, 0)
        fixed = float(true_frequency(role, state, truth) * start % 1)
        fixed += stream(self._seed, role, retunes).random() + state.phase / 360
        if state.external_reference:
            return np.full(len(times), fixed)
        return fixed + self._walk(role, float(start) + times, truth.unlocked_phase_diffusion)

    def _walk(self, role: str, times: NDArray[np.float64], degrees: float) -> NDArray[np.float64]:
        then, cycles = self._walked[role]
        shots = np.diff(times, prepend=then).clip(0) / _SHOT
        steps = degrees / 360 * np.sqrt(shots) * self._walks[role].standard_normal(len(times))
        walk = cycles + np.cumsum(steps)
        self._walked[role] = (times[-1], walk[-1] % 1)
        return walk

    def path_delay(self, truth: Truth, times: NDArray[np.float64]) -> NDArray[np.float64]:
        """Seconds by which the lines have wandered."""
        turns = times / self._wander_periods[:, None] + self._wander_starts[:, None]
        angles = (2 * np.pi * (turns - np.floor(turns))).astype(np.float32)
        shape = (np.sin(angles) * _WANDER_SHARES[:, None]).sum(axis=0)
        return shape * truth.wander / 360 / truth.jpa_frequency
