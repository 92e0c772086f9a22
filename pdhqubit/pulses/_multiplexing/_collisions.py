"""What can spoil a tone when several qubits share a pulse. Frequencies are in Hz throughout."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pdhqubit.config import with_unit

TOLERATED = 0.05  # of a tone's amplitude; half of one shot's noise at the paper's powers
# Third-order products are sized for the worst amplifier that anyone would use: one that the
# tones' total power compresses by 1 dB.
_COMPRESSION = 1 - 10 ** (-1 / 20)
_GUARD = 2.0  # cycles of two tones' difference in the window
_BEAT_GUARD = 3.0  # the same for a square-law detector's other beats, which are not fitted


@dataclass(frozen=True)
class Channel:
    """One qubit's resonator and three tones."""

    name: str
    resonances: tuple[float, float]  # in g and in e
    linewidth: float
    carrier: float
    modulation: float
    carrier_power: float  # dBm
    sideband_power: float


@dataclass(frozen=True)
class Comb:
    """All of the channels' tones, side by side."""

    channels: tuple[Channel, ...]
    owner: NDArray[np.intp]
    side: NDArray[np.intp]  # -1 lower, 0 carrier, 1 upper
    frequency: NDArray[np.float64]
    amplitude: NDArray[np.float64]  # √mW

    @classmethod
    def of(cls, channels: Sequence[Channel], modulated: int | None = None) -> "Comb":
        """With `modulated`, only that many channels have their sidebands yet."""
        rows = [
            (k, side, c.carrier + side * c.modulation, _amplitude(c, side))
            for k, c in enumerate(channels)
            for side in ((-1, 0, 1) if modulated is None or k < modulated else (0,))
        ]
        return cls(tuple(channels), *map(np.array, zip(*rows, strict=True)))

    def name(self, tone: int) -> str:
        kind = ("lower sideband", "carrier", "upper sideband")[self.side[tone] + 1]
        return f"{self.channels[self.owner[tone]].name}'s {kind}"


def guard(window: float) -> float:
    """The least distance between a tone and anything else that the digitizer sees."""
    return _GUARD / window


def crowding(comb: Comb, window: float) -> str | None:
    apart = np.abs(np.subtract.outer(comb.frequency, comb.frequency))
    np.fill_diagonal(apart, np.inf)
    one, other = divmod(int(apart.argmin()), len(apart))
    if apart[one, other] >= guard(window):
        return None
    return (
        f"{comb.name(one)} is {hertz(apart[one, other])} from {comb.name(other)}, and the window "
        f"needs {hertz(guard(window))}"
    )


def tone_near_other_resonator(comb: Comb) -> str | None:
    """A tone near another qubit's resonator carries that qubit's state."""
    for number, channel in enumerate(comb.channels):
        g, e = (1 / (1 + 2j * (comb.frequency - f) / channel.linewidth) for f in channel.resonances)
        change = np.abs(g - e) * (comb.owner != number)
        if change.max() > TOLERATED:
            tone = int(change.argmax())
            distance = min(abs(comb.frequency[tone] - f) for f in channel.resonances)
            return f"{comb.name(tone)} is {hertz(distance)} from {channel.name}'s resonator"
    return None


def stray_beat(comb: Comb, window: float) -> str | None:
    """A square-law detector beats every tone with every other."""
    one, other = np.triu_indices(len(comb.frequency), 1)
    beats = np.abs(comb.frequency[one] - comb.frequency[other])
    for number in np.unique(comb.owner[comb.side != 0]):
        channel = comb.channels[number]
        own = (comb.owner[one] == number) & (comb.owner[other] == number)
        apart = np.where(own, np.inf, np.abs(beats - channel.modulation))
        if apart[pair := int(apart.argmin())] < _BEAT_GUARD / window:
            return (
                f"{comb.name(one[pair])} and {comb.name(other[pair])} beat "
                f"{hertz(apart[pair])} from {channel.name}'s modulation frequency"
            )
    return None


def third_order(comb: Comb, window: float, movable_only: bool = False) -> NDArray[np.float64]:
    """For each tone, the RMS sum of the products f1 + f2 - f3 that leak into it, over itself.

    Left out are plain compression (f3 is f1 or f2) and a qubit's products on its own tones, which
    it has when read alone. No modulation frequency moves the carriers' products off a carrier.
    """
    count = len(comb.frequency)
    a, b, c = np.indices((count,) * 3).reshape(3, -1)
    kept = (a <= b) & (c != a) & (c != b)
    a, b, c = a[kept], b[kept], c[kept]
    total = sum(_amplitude(channel, side) ** 2 for channel in comb.channels for side in (-1, 0, 1))
    sizes = comb.amplitude[a] * comb.amplitude[b] * comb.amplitude[c] * np.where(a == b, 1, 2)
    products = comb.frequency[a] + comb.frequency[b] - comb.frequency[c]
    # A flat window passes a stray tone by a sinc, whose envelope is one over this.
    tones, strays = (
        (np.pi * window * (f - comb.frequency[0])).astype(np.float32)
        for f in (comb.frequency, products)
    )
    passed = 1 / np.maximum((tones[:, None] - strays) ** 2, 1)
    alone = np.flatnonzero((comb.owner[a] == comb.owner[b]) & (comb.owner[b] == comb.owner[c]))
    passed[:, alone] *= comb.owner[:, None] != comb.owner[a[alone]]
    if movable_only:
        carrier = comb.side == 0
        passed[np.ix_(carrier, carrier[a] & carrier[b] & carrier[c])] = 0
    power = np.einsum("tp,p->t", passed, ((sizes / total) ** 2).astype(np.float32))
    return _COMPRESSION * np.sqrt(power) / comb.amplitude


def intermodulation(comb: Comb, window: float, movable_only: bool = False) -> str | None:
    shares = third_order(comb, window, movable_only)
    if shares.max() <= TOLERATED:
        return None
    return (
        f"third-order products fall on {comb.name(int(shares.argmax()))}, at "
        f"{20 * math.log10(shares.max()):.0f} dBc if the amplifier is compressed by 1 dB"
    )


def hertz(frequency: float) -> str:
    return with_unit(round(float(frequency), -3), "Hz", 4)


def _amplitude(channel: Channel, side: int) -> float:
    return 10 ** ((channel.sideband_power if side else channel.carrier_power) / 20)
