"""Scatter and Allan deviation of a phase that was sampled in separate stretches."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pdhqubit.analysis._allan import pooled_allan_deviation


@dataclass(frozen=True, eq=False)
class Stretch:
    """A phase without a break: seconds, degrees, and each point's standard error."""

    time: np.ndarray
    phase: np.ndarray
    error: np.ndarray

    @property
    def span(self) -> float:
        return float(self.time[-1] - self.time[0])

    def detrended(self, slope: float = 0.0) -> "Stretch":
        """The phase about the line of this slope through its mean."""
        line = self.phase.mean() + slope * (self.time - self.time.mean())
        return Stretch(self.time, self.phase - line, self.error)


def scatter(stretches: Iterable[Stretch]) -> tuple[float | None, float | None, float | None]:
    """The RMS about each stretch's mean, its error, and the RMS that the points' errors explain."""
    usable = [stretch.detrended() for stretch in stretches if stretch.time.size > 1]
    if not usable:
        return None, None, None
    freedom = sum(stretch.time.size - 1 for stretch in usable)
    rms = np.sqrt(sum(np.sum(stretch.phase**2) for stretch in usable) / freedom)
    noise = np.sqrt(np.mean(np.concatenate([stretch.error for stretch in usable]) ** 2))
    return float(rms), float(rms / np.sqrt(2 * freedom)), float(noise)


def phase_allan_deviation(
    stretches: Iterable[Stretch], interval: float, copies: int = 1
) -> dict[str, list[float]]:
    """Overlapping Allan deviation of the phase itself, in degrees, at octaves of the interval.

    It is the RMS change between neighbouring averages over tau, divided by root 2. Only runs of
    evenly spaced points contribute, so a missed interval ends one as a gap does. The error
    allows for the stretches being `copies` views of the same wander.
    """
    runs = [
        run
        for one in stretches
        for run in np.split(
            one.phase, np.flatnonzero(np.abs(np.diff(one.time) - interval) > interval / 2) + 1
        )
    ]
    found = pooled_allan_deviation(runs, interval)
    return {
        "tau_s": found["tau_s"].tolist(),
        "deviation_deg": found["deviation"].tolist(),
        "deviation_deg_err": (found["deviation_err"] * np.sqrt(copies)).tolist(),
    }
