"""Tones and requests for a sample that is only roughly known, and the means that they give."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.engine import NUMBER, Point, Section, Setup
from pdhqubit.experiments._shared._pulses import one_tone, readout_shot, request
from pdhqubit.pulses import Request, Shot, Tone, Window
from pdhqubit.rig import DIGITIZER_BANDWIDTH, Wiring
from pdhqubit.storage import Column, StoredRun

SWEEP_POWER = -48.0  # dBm; a tone on resonance ionises the paper's qubit from about -43
_CLEARANCE = 20e6  # between a strong tone and where the config has a resonator
_SPARE_TIME = 10e-6  # in a shot, for the digitizer to rearm and the resonator to empty
_REST = 8  # lifetimes between the shots of a driven qubit


def need_heterodyne(wiring: Wiring, name: str) -> None:
    if wiring.square_law:
        raise InputError(
            f"{name}: this needs each tone's own amplitude and phase, which a square-law detector "
            "does not give. Run it on a station with heterodyne detection."
        )


def whole_megahertz(wiring: Wiring) -> float:
    """An IF at which a tone's mirror image, too, has the same phase in every shot."""
    return round(wiring.intermediate_frequency, -6)


def iq_reach(wiring: Wiring) -> float:
    """How far a tone may be from its generator, on either side, and still be digitized."""
    middle = abs(wiring.intermediate_frequency)
    return min(0.9 * middle, DIGITIZER_BANDWIDTH[wiring.sample_rate] - middle)


def side_offset(wiring: Wiring) -> float:
    """The paper's modulation frequency, or what the IF leaves room for."""
    return 30e6 if wiring.square_law else min(30e6, iq_reach(wiring) * 2 / 3)


def clear_frequency(setup: Setup) -> float:
    """The nearest generator frequency above the resonator with no resonator by it or its sides."""
    own = setup.config.qubit(setup.settings.qubit)[1].resonator_frequency
    resonators = np.array([qubit.resonator_frequency for qubit in setup.config.qubits.values()])
    room = side_offset(setup.wiring) + _CLEARANCE
    tried = (round(own, -6) + step * 5e6 for step in itertools.count())
    return next(frequency for frequency in tried if np.abs(resonators - frequency).min() >= room)


def step_request(
    setup: Setup, shots: Sequence[Shot], generator: float, busy: float = 0.0, **changes: Any
) -> Request:
    """The config's shot period is lengthened if the pulses, `busy` or the qubit's T1 need it."""
    readout, (_, qubit) = setup.config.readout, setup.config.qubit(setup.settings.qubit)
    busy = max(busy, *(pulse.end for shot in shots for pulse in shot.readout))
    rest = _REST * qubit.t1 if any(shot.drive for shot in shots) else 0.0
    period = max(readout.shot_period, busy + max(rest, readout.time_of_flight + _SPARE_TIME))
    return request(setup.config, shots, setup.settings.shots, generator, period=period, **changes)


def window(setup: Setup, start: float, length: float) -> Window:
    return Window(start, length, start + length, setup.config.readout.time_of_flight)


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

    @classmethod
    def of(cls, groups: Iterator[np.ndarray]) -> "Means":
        rows = []
        for shots in groups:
            mean, pairs = shots.mean(dtype=complex), shots.size * (shots.size - 1)
            scatter = shots - mean
            rows.append((mean, np.sum(np.abs(scatter) ** 2) / pairs, np.sum(scatter**2) / pairs))
        mean, variance, pseudo = np.array(rows, complex).reshape(-1, 3).T
        return cls(mean, variance.real, pseudo)

    @property
    def sigma(self) -> np.ndarray:
        """In each quadrature."""
        return np.sqrt(self.variance / 2)

    def variance_along(self, direction: np.ndarray) -> np.ndarray:
        return np.abs(self.variance + (self.pseudo * direction.conj() ** 2).real) / 2


def read_means(run: StoredRun, section: str, tone: str = "carrier", **labels: float) -> Means:
    """Of the shots that have these labels."""

    def chosen(shots: xr.Dataset) -> np.ndarray:
        keep = np.ones(shots.sizes["shot"], bool)
        for label, value in labels.items():
            keep &= shots[label].values == value
        return shots[tone].values[keep]

    return Means.of(map(chosen, run.each_point(section)))


# The generators' phase jumps when a run is resumed. A reference ties the two parts together.
REFERENCES = Section("reference", (NUMBER,), (Column("carrier", "Carrier", "V", True),), mean_tones)


def phase_reference(setup: Setup, generator: float, power: float) -> Point:
    tone = Tone(generator + side_offset(setup.wiring), power)
    shot = readout_shot([one_tone(tone)], setup.config.readout.duration)
    return Point(REFERENCES.name, {}, step_request(setup, [shot], generator))


def rotations(run: StoredRun, section: str) -> np.ndarray:
    """For each point, the factor that takes its segment's phase out."""
    segments = run.summary(REFERENCES.name)["segment"].values
    phases = dict(zip(segments, np.angle(read_means(run, REFERENCES.name).mean), strict=True))
    own = run.summary(section)["segment"].values
    return np.exp(-1j * np.array([phases.get(segment, 0.0) for segment in own]))
