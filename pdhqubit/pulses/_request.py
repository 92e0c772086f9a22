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
    """One frequency in a pulse.

    Attributes:
        frequency: Hz.
        power: dBm at the fridge's input.
        phase: Radians. On the readout line it holds at the start of the pulse. On the drive line
            it holds at the shot's time zero, so that pulses of one frequency share one frame.
    """

    frequency: float
    power: float
    phase: float = 0.0


@dataclass(frozen=True)
class Pulse:
    """Tones under one envelope.

    Attributes:
        start: Seconds into the shot.
        duration: Seconds.
        tones: Their fields add.
        edge: Seconds of cosine rise and fall, inside the duration. Half of it gives sin².
        delay: Seconds of injected timing error: the wave moves, and its trigger does not.
        shape: In place of the edges: evenly spaced values, none above 1 in size.
    """

    start: float
    duration: float
    tones: tuple[Tone, ...]
    edge: float = 0.0
    delay: float = 0.0
    shape: tuple[complex, ...] = ()

    @property
    def end(self) -> float:
        """Seconds into the shot, the delay included."""
        return self.start + self.delay + self.duration

    def envelope(self, samples: int) -> NDArray[np.inexact]:
        """At the middles of `samples` equal steps. Its size never passes 1."""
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

    Attributes:
        start: Of the pulse being recorded, in seconds into the shot.
        tones: Each one's name, and its frequency in Hz.
    """

    start: float
    tones: tuple[tuple[str, float], ...]


@dataclass(frozen=True)
class Shot:
    """What a `PulseSequence` becomes, once the config has been filled in.

    Attributes:
        readout: The pulses on the readout line.
        records: Each needs a trigger, 100 ns before its start.
        drive: The pulses on the drive line.
        labels: Names and numbers that are stored with it, as `("prepared", 1)`.
    """

    readout: tuple[Pulse, ...]
    records: tuple[Record, ...]
    drive: tuple[Pulse, ...] = ()
    labels: tuple[tuple[str, float], ...] = ()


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
    """What one point asks of the rig. `Setup.request` makes it.

    Attributes:
        shots: Played in this order. All have the same tone and label names.
        repeats: How often.
        period: Seconds from one shot to the next. See `whole_period`.
        window: Which part of each record is integrated.
        readout_frequency: Of the readout generator, in Hz.
        drive_frequency: Of the drive generator, in Hz. None keeps it off.
        intermediate_frequency: Readout generator minus LO, in Hz. None takes the station's.
        mixers: The config's corrections.
        digitizer_delay: Seconds of injected timing error, hidden from the demodulator.
        locked: False puts the readout generator on its internal reference.
        jpa: Whether the JPA is on.
    """

    shots: tuple[Shot, ...]
    repeats: int
    period: float
    window: Window
    readout_frequency: float
    drive_frequency: float | None = None
    intermediate_frequency: float | None = None
    mixers: Mixers = Mixers()  # noqa: RUF009 (frozen)
    digitizer_delay: float = 0.0
    locked: bool = True
    jpa: bool = True

    @property
    def whole_period(self) -> float:
        """The period as played. In whole microseconds, an IF of whole MHz makes whole turns."""
        return math.ceil(round(self.period * 1e6, 6)) / 1e6

    @property
    def count(self) -> int:
        """Of all the shots that it plays."""
        return len(self.shots) * self.repeats

    @property
    def tone_names(self) -> tuple[str, ...]:
        """Of one shot's recorded tones."""
        return tuple(name for record in self.shots[0].records for name, _ in record.tones)

    @property
    def label_names(self) -> tuple[str, ...]:
        """Of one shot's labels."""
        return tuple(name for name, _ in self.shots[0].labels)
