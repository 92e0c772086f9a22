"""What an experiment asks of the rig, in the sample's terms: frequencies, powers and times."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pdhqubit.config import Mixers
from pdhqubit.pulses._weights import Weights

# Each record begins this long before its pulse is due at the digitizer.
RECORD_LEAD = 100e-9


@dataclass(frozen=True)
class Tone:
    frequency: float
    power: float  # dBm at the fridge's input
    # Radians. On the readout line it is the phase at the start of the pulse. On the drive line
    # it is the phase at the shot's time zero, so that pulses of one frequency share one frame.
    phase: float = 0.0


@dataclass(frozen=True)
class Pulse:
    start: float  # seconds into the shot
    duration: float
    tones: tuple[Tone, ...]
    edge: float = 0.0  # cosine rise and fall, inside the duration; half of it gives sin²
    delay: float = 0.0  # an injected timing error: the wave moves, and its trigger does not
    shape: tuple[complex, ...] = ()  # in place of the edges: evenly spaced values, none above 1

    @property
    def end(self) -> float:
        return self.start + self.delay + self.duration

    def envelope(self, samples: int) -> NDArray[np.inexact]:
        """At the middles of so many equal steps. Its size never passes 1."""
        middle = (np.arange(samples) + 0.5) / samples
        if self.shape:
            given = (np.arange(len(self.shape)) + 0.5) / len(self.shape)
            return np.asarray(np.interp(middle, given, self.shape))
        if self.edge == 0:
            return np.ones(samples)
        from_end = np.minimum(middle, 1 - middle) * self.duration
        return np.sin(np.pi / 2 * np.minimum(from_end / self.edge, 1)) ** 2


@dataclass(frozen=True)
class Record:
    """One digitizer record, and the names under which its tones are stored.

    Behind a square-law detector the frequencies are those of the beats, and what is stored is
    the PDH signal.
    """

    start: float  # that of the pulse being recorded
    tones: tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Shot:
    readout: tuple[Pulse, ...]
    records: tuple[Record, ...]
    drive: tuple[Pulse, ...] = ()
    labels: tuple[tuple[str, float], ...] = ()  # stored with each shot, as ("prepared", 1)


@dataclass(frozen=True)
class Window:
    """Which part of each record is integrated; times count from the pulse's arrival.

    A carrier that is recorded with its two sidebands takes the `weights` that are nearest to it in
    frequency. Other tones, and all tones if there are no weights, count evenly through the window.
    """

    start: float
    length: float
    record_end: float
    time_of_flight: float
    weights: tuple[Weights, ...] = ()


@dataclass(frozen=True)
class Request:
    """`shots`, played in order `repeats` times. They all have the same tone and label names."""

    shots: tuple[Shot, ...]
    repeats: int
    period: float  # rounded up to whole microseconds
    window: Window
    readout_frequency: float  # of the generator
    drive_frequency: float | None = None  # of the generator; None keeps it off
    intermediate_frequency: float | None = None  # generator less LO; None takes the station's
    mixers: Mixers = Mixers()  # noqa: RUF009 (frozen)
    digitizer_delay: float = 0.0  # an injected timing error, hidden from the demodulator
    locked: bool = True  # False puts the readout generator on its internal reference
    jpa: bool = True

    @property
    def whole_period(self) -> float:
        """The period as played. In whole microseconds, an IF of whole MHz makes whole turns."""
        return math.ceil(round(self.period * 1e6, 6)) / 1e6

    @property
    def count(self) -> int:
        return len(self.shots) * self.repeats

    @property
    def tone_names(self) -> tuple[str, ...]:
        return tuple(name for record in self.shots[0].records for name, _ in record.tones)

    @property
    def label_names(self) -> tuple[str, ...]:
        return tuple(name for name, _ in self.shots[0].labels)
