"""The mean tones of a step's stored points, with their errors."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.engine import NUMBER, Point, Section, Setup
from pdhqubit.experiments.calibration._shared._tuning import side_offset, tone
from pdhqubit.pulses import Request
from pdhqubit.storage import Column, StoredRun

# A search may sweep several times, each time nearer. Only the last round is fitted.
ROUND = Column("round", "Round of the search")


def mean_tones(shots: xr.Dataset, *_: Any) -> Mapping[str, complex]:
    """A summary of each tone's mean, and of its size under `NAME_size`."""
    means = {str(name): item.values.mean() for name, item in shots.items()}
    return means | {f"{name}_size": abs(mean) for name, mean in means.items()}


@dataclass(frozen=True)
class Means:
    """One tone's mean in each point, with the variance and pseudo-variance of that mean."""

    mean: np.ndarray
    variance: np.ndarray
    pseudo: np.ndarray
    count: np.ndarray  # of shots

    @classmethod
    def of(cls, groups: Iterable[np.ndarray]) -> "Means":
        rows = []
        for shots in groups:
            mean, pairs = shots.mean(dtype=complex), shots.size * (shots.size - 1)
            scatter = shots - mean
            moments = np.sum(np.abs(scatter) ** 2) / pairs, np.sum(scatter**2) / pairs
            rows.append((mean, *moments, shots.size))
        mean, variance, pseudo, count = np.array(rows, complex).reshape(-1, 4).T
        return cls(mean, variance.real, pseudo, count.real)

    @property
    def sigma(self) -> np.ndarray:
        """In each quadrature."""
        return np.sqrt(self.variance / 2)

    def variance_along(self, direction: np.ndarray | complex) -> np.ndarray:
        return np.abs(self.variance + (self.pseudo * np.conj(direction) ** 2).real) / 2


@dataclass(frozen=True)
class Sweep:
    """The points of a section's last round."""

    summary: xr.Dataset
    shots: list[dict[str, np.ndarray]]  # of each point, by column

    @classmethod
    def read(cls, run: StoredRun, section: str, which: int | None = None) -> "Sweep":
        """`which` names a round other than the last."""
        summary = run.summary(section)
        start, stop = 0, run.count(section)
        if stop and ROUND.name in summary:
            rounds = summary[ROUND.name].values
            inside = np.flatnonzero(rounds == (rounds[-1] if which is None else which))
            start, stop = (int(inside[0]), int(inside[-1]) + 1) if inside.size else (0, 0)
        shots = [
            {str(name): item.values for name, item in point.data_vars.items()}
            for point in run.each_point(section, start, stop)
        ]
        return cls(summary.isel(index=slice(start, stop)), shots)

    def __getitem__(self, column: str) -> np.ndarray:
        return self.summary[column].values

    def at(self, axis: str) -> np.ndarray:
        """The axis's values, rising, each once."""
        return np.unique(self[axis])

    def means(
        self,
        axis: str | None = None,
        name: str = "carrier",
        turns: np.ndarray | None = None,
        **labels: float,
    ) -> Means:
        """Of the shots that have these labels. Points at one place on the `axis` are pooled.

        `turns` are phase factors, one for each point.
        """
        chosen = []
        for index, shots in enumerate(self.shots):
            keep = np.ones(shots[name].size, bool)
            for label, value in labels.items():
                keep &= shots[label] == value
            chosen.append(shots[name][keep] * (1 if turns is None else turns[index]))
        if axis is None:
            return Means.of(chosen)
        places = self[axis]
        rows = (np.flatnonzero(places == place) for place in np.unique(places))
        return Means.of(np.concatenate([chosen[k] for k in row]) for row in rows)


# The generators' phase jumps when a run is resumed. A reference ties the two parts together.
REFERENCES = Section("reference", (NUMBER,), (Column("carrier", "Carrier", "V", True),), mean_tones)


def phase_reference(setup: Setup, like: Request, power: float) -> Point:
    """It shares the tuning of the request `like`, so that a search plays the two together."""
    if not (setup.settings.search or setup.wiring.capabilities.digitizer.time_stamps):
        raise InputError(
            "search: this digitizer has no time stamps, so the phase is lost between points that "
            "are played apart. Leave search on."
        )
    generator = like.readout_frequency
    sequence = tone(like.window.record_end, generator + side_offset(setup.wiring), power)
    shots = setup.request(sequence, like.repeats, generator, window=like.window).shots
    return Point(REFERENCES.name, {}, replace(like, shots=shots))


def rotations(run: StoredRun, sweep: Sweep) -> np.ndarray:
    """For each point, the factor that takes its segment's phase out."""
    references = run.summary(REFERENCES.name)
    angles = np.angle(references["carrier"].values)
    phases = dict(zip(references["segment"].values, angles, strict=True))
    return np.exp(-1j * np.array([phases.get(segment, 0.0) for segment in sweep["segment"]]))
