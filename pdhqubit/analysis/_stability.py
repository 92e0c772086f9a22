"""Slope, scatter and Allan deviation of a phase that was sampled in separate stretches."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np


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


def common_slope(series: Sequence[Sequence[Stretch]]) -> tuple[float | None, float | None]:
    """The slope (degrees a second) that simultaneous series share, and its error.

    What a line leaves over is a slow wander, which has a slope of its own. The error takes that
    wander as a random walk of the size seen, common to all series, and adds the points' own noise.
    """
    stretches = [stretch for one in series for stretch in one if stretch.span > 0]
    if not stretches:
        return None, None
    total = sum(stretch.span for stretch in stretches)
    slope = white = walk = excess = expected = 0.0
    for stretch in stretches:
        n, share = stretch.time.size, stretch.span / total
        time = stretch.time - stretch.time.mean()
        weights = time / np.sum(time**2)
        own = np.sum(weights * stretch.phase)
        slope += share * own
        white += share**2 * np.sum((weights * stretch.error) ** 2)
        # For unit diffusion: a random walk's variance of slope, and residual sum of squares.
        walk += share**2 * np.sum(np.cumsum(weights)[:-1] ** 2 * np.diff(time))
        expected += stretch.span / (n - 1) * (n**2 - 4) / 15
        excess += np.sum(stretch.detrended(own).phase ** 2) - (n - 2) * np.mean(stretch.error**2)
    if expected == 0:
        return float(slope), None
    sharing = sum(any(stretch.span > 0 for stretch in one) for one in series)
    return float(slope), float(np.sqrt(white + sharing * walk * max(excess, 0) / expected))


def scatter(stretches: Iterable[Stretch]) -> tuple[float | None, float | None, float | None]:
    """The RMS about each stretch's mean, its error, and the RMS that the points' errors explain."""
    usable = [stretch.detrended() for stretch in stretches if stretch.time.size > 1]
    if not usable:
        return None, None, None
    freedom = sum(stretch.time.size - 1 for stretch in usable)
    rms = np.sqrt(sum(np.sum(stretch.phase**2) for stretch in usable) / freedom)
    noise = np.sqrt(np.mean(np.concatenate([stretch.error for stretch in usable]) ** 2))
    return float(rms), float(rms / np.sqrt(2 * freedom)), float(noise)


def allan_deviation(
    stretches: Iterable[Stretch], interval: float, copies: int = 1
) -> dict[str, list[float]]:
    """Overlapping Allan deviation of the phase itself, in degrees, at octaves of the interval.

    It is the RMS change between neighbouring averages over tau, divided by root 2. Only runs of
    evenly spaced points contribute, so a missed interval ends one as a gap does. The error
    allows for the stretches being `copies` views of the same wander.
    """
    import allantools

    sums: dict[int, np.ndarray] = {}
    for stretch in stretches:
        breaks = np.flatnonzero(np.abs(np.diff(stretch.time) - interval) > interval / 2) + 1
        for run in np.split(stretch.phase, breaks):
            if run.size < 3:
                continue
            octaves = 2.0 ** np.arange(int(np.log2(run.size / 3)) + 1)
            # To allantools, a quantity that is averaged rather than accumulated is a "frequency".
            taus, deviations, _, pairs = allantools.oadev(run, data_type="freq", taus=octaves)
            for tau, deviation, count in zip(taus, deviations, pairs, strict=True):
                terms = np.array([count * deviation**2, count, run.size / tau - 1])
                sums[round(tau)] = sums.get(round(tau), 0) + terms
    squares, counts, independent = np.reshape([sums[tau] for tau in sorted(sums)], (-1, 3)).T
    deviations = np.sqrt(squares / counts)
    return {
        "tau_s": [tau * interval for tau in sorted(sums)],
        "deviation_deg": deviations.tolist(),
        "deviation_deg_err": (deviations / np.sqrt(2 * independent / copies)).tolist(),
    }
