"""Matched weights, worked out from the resonator and the pulse, so that no trace is needed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pdhqubit.config import Qubit


@dataclass(frozen=True)
class Weights:
    """The readout that one qubit's weights are matched to. Times count from the pulse's arrival.

    Args:
        carrier: The carrier's frequency, in Hz.
        resonance: The resonator's frequency with the qubit in g, in Hz.
        shift: f_r(e) − f_r(g), in Hz.
        linewidth: The resonator's full width, in Hz.
        duration: Of the pulse, in seconds.
        edge: Its cosine rise and fall, in seconds, inside the duration.
        dip_depth: 1 − S21 on resonance. It sets only the size of what g and e share.
    """

    carrier: float
    resonance: float
    shift: float
    linewidth: float
    duration: float
    edge: float
    dip_depth: float = 0.9

    @classmethod
    def of(cls, qubit: Qubit, carrier: float, duration: float, edge: float) -> "Weights":
        """For the config's `qubit`."""
        resonator = qubit.resonator_frequency, qubit.dispersive_shift, qubit.linewidth
        return cls(carrier, *resonator, duration, edge, qubit.dip_depth or cls.dip_depth)

    def pulse(self, time: NDArray) -> NDArray[np.float64]:
        """The pulse's envelope, which is also the weight of a sideband."""
        from_end = np.minimum(time, self.duration - time)
        if self.edge == 0:
            return (from_end > 0).astype(float)
        return np.asarray(np.sin(np.pi / 2 * np.clip(from_end / self.edge, 0, 1)) ** 2)

    def fields(self, time: NDArray, offset: float = 0.0) -> NDArray[np.complex128]:
        """(g and e, times): the field that a tone, `offset` Hz from the carrier, puts in the
        resonator. It is in the carrier's frame, and a long resonant pulse settles at 1."""
        detuning = self.resonance + np.array([[0.0], [self.shift]]) - self.carrier
        pole = 2j * np.pi * detuning - np.pi * self.linewidth
        turn, fall = 2j * np.pi * offset, self.duration - self.edge

        def driven(rate: complex, start: float, end: float) -> NDArray:
            """By exp(rate (t − start)) times the tone, between these two times."""
            since = np.maximum(time - start, 0)
            lasted = np.minimum(since, end - start)
            built = np.exp((rate + turn) * lasted + pole * (since - lasted)) - np.exp(pole * since)
            return np.asarray(built * np.exp(turn * start) / (rate + turn - pole))

        field = driven(0, self.edge, fall)
        for start, sign in ((0.0, -1), (fall, 1)) if self.edge else ():
            rate, span = 1j * np.pi / self.edge, (start, start + self.edge)
            field += driven(0, *span) / 2 + sign * (driven(rate, *span) + driven(-rate, *span)) / 4
        return np.asarray(np.pi * self.linewidth * field)

    def outputs(self, time: NDArray) -> NDArray[np.complex128]:
        """(g and e, times): the carrier behind the resonator, for an incident one of 1."""
        return np.asarray(self.pulse(time) - self.dip_depth * self.fields(time))

    def of_carrier(self, time: NDArray) -> NDArray[np.complex128]:
        """The difference between the carrier in e and in g, at an RMS of 1.

        It is turned so that the states part in the quadrature that the PDH signal reads.
        """
        g, e = self.outputs(time)
        difference, middle = e - g, (e + g) / 2
        weights = 1j * difference
        if np.sum(weights.real * self.pulse(time)) < 0:
            weights = -weights
        # The ring-down cancels the part that g and e share. They would then lie half a turn apart,
        # where the scissors phase cannot tell them apart, so keep them within a quarter of a turn.
        shared, half = np.sum(weights.conj() * middle), np.sum(np.abs(difference) ** 2) / 2
        missing = np.sqrt(max(half**2 - shared.imag**2, 0)) - shared.real
        weights = weights + max(missing, 0) * middle / max(np.sum(np.abs(middle) ** 2), 1e-300)
        parted = np.sum(weights.conj() * difference)
        weights *= np.exp(1j * np.angle(parted / (1j if parted.imag > 0 else -1j)))
        return _normalised(weights)

    def of_beat(self, time: NDArray) -> NDArray[np.complex128]:
        """The same behind a square-law detector, whose beat ends with the sidebands."""
        g, e = self.fields(time)
        weights = self.pulse(time) * (e - g).imag
        return _normalised(weights * (1 if weights.sum() > 0 else -1))


def _normalised(weights: NDArray) -> NDArray[np.complex128]:
    return np.asarray(weights / (np.sqrt(np.mean(np.abs(weights) ** 2)) or 1), complex)
