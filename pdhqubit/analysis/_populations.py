"""Populations from shots, scaled so that the references of g and e read 0 and 1.

Each shot is projected on the line from g's mean to e's. The mean of that is linear in the
population at any signal-to-noise ratio, and needs no threshold.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdhqubit.analysis._discrimination import MIN_SHOTS, discriminate
from pdhqubit.analysis._tracking import NotTrackable, track
from pdhqubit.pulses import Reading
from pdhqubit.signal import TONES, pdh_signal, scissors_phase

_RESOLVED = 5.0  # standard errors between g and e; noise passes this 4 times in a million
_COHERENT = 0.5  # share of the sidebands' beat that their own means must keep

Shots = Mapping[Any, Any]


class Unreadable(Exception):
    """The message says why there is no population."""


@dataclass(frozen=True)
class Scaled:
    """One reading's shots, with g's mean at 0 and e's at 1."""

    points: np.ndarray  # (points, shots)
    kept: np.ndarray  # the same shape: whether the heralds found g
    g: np.ndarray
    e: np.ndarray
    separation: float  # between g's mean and e's, in the signal's own unit

    def excited(self) -> np.ndarray:
        """Each shot's state, by the threshold that best tells the references apart."""
        return _is_excited(self.points, self.g, self.e)

    def populations(self) -> dict[str, np.ndarray]:
        """`population_err` includes `reference_err`, which points that share references share."""
        counts = np.where((kept := self.kept.sum(axis=1)) > 1, kept, np.nan)
        mean = (self.points * self.kept).sum(axis=1) / counts
        spread = ((self.points - mean[:, None]) ** 2 * self.kept).sum(axis=1) / (counts - 1)
        common = (1 - mean) ** 2 * _variance_of_mean(self.g) + mean**2 * _variance_of_mean(self.e)
        return {
            "population": mean,
            "population_err": np.sqrt(spread / counts + common),
            "reference_err": np.sqrt(common),
        }


def scaled_shots(
    points: Sequence[Shots], references: Sequence[Shots], readings: Sequence[Reading], method: str
) -> list[Scaled | Unreadable]:
    """For each reading, in order. A herald's result selects the shots of all that are no heralds.

    The references have the labels of `reference_sequences`.
    """
    if not references:
        return [Unreadable("the references are missing")] * len(readings)
    size = sum(len(shots["time"]) for shots in points)

    def column(name: str, fill: float | None = None) -> np.ndarray:
        own = [np.full(size, fill)] if fill is not None else [shots[name] for shots in points]
        return np.concatenate([*own, *(shots[name] for shots in references)])

    record, excited = column("record", -1), column("excited", -1)
    is_point, kept = np.arange(record.size) < size, np.ones(record.size, bool)
    found: dict[int, Scaled | Unreadable] = {}
    for index, reading in sorted(enumerate(readings), key=lambda item: not item[1].herald):
        played = (
            is_point | (record == reading.record) | (reading.herald & (record > reading.record))
        )
        own = kept & (record == reading.record)
        try:
            signal = _signal(column, reading, played, method, "carrier" in _names(points, reading))
            x, separation = _project(signal, own & (excited == -1), own & (excited == index))
        except Unreadable as problem:
            if reading.herald:
                return [Unreadable(f"at the herald, {problem}")] * len(readings)
            found[index] = problem
            continue
        g, e = x[own & (excited == -1)], x[own & (excited == index)]
        rows, selected = (values[:size].reshape(len(points), -1) for values in (x, kept))
        found[index] = Scaled(rows, selected | reading.herald, g, e, separation)
        if reading.herald:
            kept &= ~(_is_excited(x, g, e) & played & (record != reading.record))
    return [found[index] for index in range(len(readings))]


def _names(points: Sequence[Shots], reading: Reading) -> list[str]:
    return [tone for tone in TONES if reading.prefix + tone in points[0]]


def _signal(
    column: Any, reading: Reading, played: np.ndarray, method: str, apart: bool
) -> np.ndarray:
    """One complex number a shot. `apart` is False behind a square-law detector."""
    if not apart:
        return column(reading.prefix + "pdh").astype(complex)
    lower, carrier, upper = (column(reading.prefix + tone).astype(complex) for tone in TONES)
    if method == "pdh":
        return np.asarray(pdh_signal(lower, carrier, upper))
    if method == "scissors":
        return np.exp(1j * scissors_phase(lower, carrier, upper))
    if method == "heterodyne":
        _check_phase(lower[played], upper[played])
        return carrier
    time = column("time") + (column(f"start_{reading.record}") if reading.record else 0.0)
    order = np.flatnonzero(played)[np.argsort(time[played])]
    try:
        tracking = track(lower[order], upper[order], time[order], np.zeros(order.size))
    except NotTrackable as reason:
        raise Unreadable(f"tracked readout does not apply: {reason}. Use pdh") from None
    carrier[order] *= tracking.reference.conj()
    return carrier


def _check_phase(lower: np.ndarray, upper: np.ndarray) -> None:
    """The sidebands' beat ignores the common phase. Their own means vanish if it wanders."""
    beat = upper * lower.conj()
    is_clear = abs(beat.mean()) ** 2 > _RESOLVED**2 * _variance_of_mean(beat)
    if is_clear and abs(upper.mean() * lower.mean()) < _COHERENT * abs(beat.mean()):
        raise Unreadable(
            "heterodyne readout has lost its phase. Lock the generators, or read out by pdh, "
            "scissors or tracked"
        )


def _project(signal: np.ndarray, g: np.ndarray, e: np.ndarray) -> tuple[np.ndarray, float]:
    if min(g.sum(), e.sum()) < MIN_SHOTS:
        raise Unreadable(f"fewer than {MIN_SHOTS} reference shots are left. Take more shots")
    origin = signal[g].mean()
    step = signal[e].mean() - origin
    x = ((signal - origin) / (step or np.inf)).real
    if not step or _RESOLVED**2 * (_variance_of_mean(x[g]) + _variance_of_mean(x[e])) > 1:
        raise Unreadable(
            "the references of g and e cannot be told apart. Check the pi pulse and the readout, "
            "or take more shots"
        )
    return x, float(abs(step))


def _is_excited(x: np.ndarray, g: np.ndarray, e: np.ndarray) -> np.ndarray:
    prepared = np.arange(g.size + e.size) >= g.size
    return discriminate(np.concatenate([g, e]), prepared).boundary.excited(x)


def _variance_of_mean(values: np.ndarray) -> float:
    return float(np.var(values, ddof=1) / values.size)
