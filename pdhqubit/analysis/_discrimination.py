"""Tell g from e by one quantity: a complex or real signal, or a phase."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter1d

from pdhqubit.analysis._circular import circular_mean, wrap
from pdhqubit.analysis._separation import Clouds, fit_clouds, moments, robust_width

MIN_SHOTS = 10
_FOLDS = 5
_BINS = 512


@dataclass(frozen=True)
class Boundary:
    """A rule that assigns shots to g or e.

    A signal is projected on the direction `axis` (radians), and is e above the one cut. A phase
    is measured from `axis`, and is e on the arc counter-clockwise from the first cut to the second.
    """

    axis: float
    cuts: tuple[float, ...]
    circular: bool

    def project(self, values: np.ndarray) -> np.ndarray:
        return _project(values, self.axis, self.circular)

    def excited(self, values: np.ndarray) -> np.ndarray:
        along = self.project(values)
        if not self.circular:
            return along > self.cuts[0]
        start, stop = self.cuts
        return (along - start) % (2 * np.pi) < (stop - start) % (2 * np.pi)


@dataclass(frozen=True, eq=False)
class Discrimination:
    """How well one quantity tells the states apart. Fidelity is the mean of p(g|g) and p(e|e).

    `assigned` is each shot's outcome (True for e) by a boundary fitted without it, and `fidelity`
    scores those. `boundary` is fitted to all shots. The rest is computed when first asked for.
    """

    values: np.ndarray
    prepared: np.ndarray
    assigned: np.ndarray
    boundary: Boundary

    @cached_property
    def correct(self) -> tuple[float, float]:
        """p(g|g) and p(e|e)."""
        ground, excited = self.assigned[~self.prepared], self.assigned[self.prepared]
        return float(1 - ground.mean()), float(excited.mean())

    @property
    def fidelity(self) -> float:
        return sum(self.correct) / 2

    @property
    def fidelity_err(self) -> float:
        counts = np.bincount(self.prepared)
        # Laplace's rule keeps the error of a flawless sample above zero.
        p = (np.array(self.correct) * counts + 1) / (counts + 2)
        return float(np.sqrt(np.sum(p * (1 - p) / counts)) / 2)

    @cached_property
    def projected(self) -> tuple[np.ndarray, np.ndarray]:
        """The shots prepared in g and in e along the axis, sorted."""
        along = self.boundary.project(self.values)
        return np.sort(along[~self.prepared]), np.sort(along[self.prepared])

    @cached_property
    def in_sample_fidelity(self) -> float:
        """The paper's measure: the best threshold, scored on the shots that chose it."""
        cuts = np.concatenate(self.projected)
        ground, excited = (np.searchsorted(x, cuts, "right") / x.size for x in self.projected)
        lead = ground - excited
        return float(1 + (np.ptp(lead) if self.boundary.circular else lead.max())) / 2

    @cached_property
    def clouds(self) -> Clouds:
        """The states' own separation and noise, which wrong states do not shrink."""
        return fit_clouds(*self.projected, circular=self.boundary.circular)

    @cached_property
    def centroids(self) -> Clouds:
        """The preparations' means: drawn together by wrong states, but linear in any signal."""
        return moments(*self.projected)


def discriminate(
    values: ArrayLike, prepared: ArrayLike, *, circular: bool = False
) -> Discrimination:
    """Cross-validate a threshold on finite `values`, with `MIN_SHOTS` of each state (0 g, 1 e).

    The axis joins the two centroids, as in the paper. With `circular`, values are in radians.
    """
    values = np.asarray(values, dtype=float if circular else complex)
    excited = np.asarray(prepared) == 1
    states = np.flatnonzero(~excited), np.flatnonzero(excited)
    if min(state.size for state in states) < MIN_SHOTS:
        raise ValueError(f"telling g from e takes at least {MIN_SHOTS} shots of each")

    clipped = values if circular else _clip_outliers(values)
    both = [clipped[state] for state in states]
    axis = _bisector(*both) if circular else _direction(*both)
    along = [np.sort(_project(x, axis, circular)) for x in both]
    # Smoothing steadies the threshold, which otherwise follows single shots.
    smoothing = min(robust_width(x) for x in along) * min(x.size for x in along) ** -0.2

    def fit(ground: np.ndarray, excited: np.ndarray) -> Boundary:
        # A phase's origin only places the bins, so the folds may share it.
        angle = axis if circular else _direction(ground, excited)
        projected = (_project(x, angle, circular) for x in (ground, excited))
        return Boundary(angle, _cuts(*projected, smoothing=smoothing, circular=circular), circular)

    # Shuffled, always alike: any regular dealing falls into step with some beat note.
    shuffle = np.random.default_rng(0).permutation
    folds = [shuffle(state.size) % _FOLDS for state in states]
    assigned = np.empty(values.size, dtype=bool)
    for k in range(_FOLDS):
        held_out = np.concatenate([s[fold == k] for s, fold in zip(states, folds, strict=True)])
        boundary = fit(*(x[fold != k] for x, fold in zip(both, folds, strict=True)))
        assigned[held_out] = boundary.excited(values[held_out])
    return Discrimination(values, excited, assigned, fit(*both))


def _project(values: np.ndarray, axis: float, circular: bool) -> np.ndarray:
    return wrap(values - axis) if circular else (values * np.exp(-1j * axis)).real


def _direction(ground: np.ndarray, excited: np.ndarray) -> float:
    return float(np.angle(excited.mean() - ground.mean()))


def _bisector(ground: np.ndarray, excited: np.ndarray) -> float:
    return circular_mean([circular_mean(ground), circular_mean(excited)])


def _clip_outliers(values: np.ndarray) -> np.ndarray:
    """Draw the wildest shots in, so that a glitch turns no axis and stretches no histogram."""
    centre = complex(np.median(values.real), np.median(values.imag))
    distance = np.abs(values - centre)
    limit = 2 * np.sort(distance)[-max(values.size // 200, MIN_SHOTS // 2)]
    wild = distance > limit
    clipped = values.copy()
    clipped[wild] = centre + (values[wild] - centre) * (limit / distance[wild])
    return clipped


def _cuts(
    ground: np.ndarray, excited: np.ndarray, *, smoothing: float, circular: bool
) -> tuple[float, ...]:
    low, high = min(ground.min(), excited.min()), max(ground.max(), excited.max())
    if circular:
        low, high = -np.pi, np.pi
    step = (high - low) / _BINS
    if step == 0:
        return (float(high),)

    def shares(x: np.ndarray) -> np.ndarray:
        bins = np.minimum(((x - low) / step).astype(np.intp), _BINS - 1)
        return np.bincount(bins, minlength=_BINS) / x.size

    surplus = gaussian_filter1d(
        shares(ground) - shares(excited),
        max(smoothing / step, 0.1),
        mode="wrap" if circular else "constant",
    )
    lead = np.cumsum(surplus)
    tie = 0.5 / max(ground.size, excited.size)
    tops = (
        [_plateau_centre(lead, tie), _plateau_centre(-lead, tie)]
        if circular
        else [_plateau_centre(lead, tie)]
    )
    return tuple(float(low + (top + 1) * step) for top in tops)


def _plateau_centre(score: np.ndarray, tie: float) -> int:
    """The middle of the plateau at the maximum, which on a circle may straddle the ends."""
    start = int(score.argmin())
    level = np.flatnonzero(np.roll(score, -start) >= score.max() - tie)
    return int(level[level.size // 2] + start) % score.size
