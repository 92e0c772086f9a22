"""Follow the tones' common phase by pooling the sidebands of neighbouring shots.

Nothing here sees the carrier or the prepared state.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dtbtrs

_SIGNIFICANT = 4.0  # standard errors
_MIN_COHERENCE = 0.85  # between the sidebands: 16 degrees RMS of differential phase
_GLITCH = 6.0  # times the median amplitude, which noise never reaches
_GAP = 8.0  # in usual steps between shots
_OWN_FREQUENCY_SHOTS = 200  # a shorter stretch takes the frequency offset of the whole run


@dataclass(frozen=True, eq=False)
class Tracking:
    """`reference` is each shot's common phase as a unit phasor, up to one constant.

    `frequency_offset` is in cycles per unit of time, and aliased if it is beyond half the shot
    rate; it is None where neighbours share no phase. `pooled_shots` is the typical weight of an
    estimate, counting the shot's own sidebands as one.
    """

    reference: np.ndarray
    frequency_offset: float | None
    pooled_shots: float
    stretches: int


class NotTrackable(Exception):
    """The sidebands give no phase reference. The message says why."""


def track(lower: np.ndarray, upper: np.ndarray, time: np.ndarray, block: np.ndarray) -> Tracking:
    """Estimate the common phase of each shot, pooling within blocks and never across a gap."""
    pilot, noise = _combine(lower, upper)
    order = _time_order(time, block)
    pilot, time = pilot[order], time[order] - time.min()
    stretch = _stretches(time, block[order])
    joined, stretches = np.diff(stretch) == 0, int(stretch[-1]) + 1

    pooled, frequency, weight = pilot, None, 1.0
    if joined.any():
        step = float(np.median(np.diff(time)[joined]))
        angle = _frequencies(pilot, time, stretch, step)
        typical = float(np.median(angle))
        angle *= 2 * np.pi * time
        steps = np.where(joined, np.diff(time) / step, np.inf)
        del time, stretch  # at a million shots a state, each array is 16 or 32 MB
        pilot *= np.exp(-1j * angle)
        pooled, weight = _pool(pilot, steps, noise)
        pooled *= np.exp(1j * angle)
        frequency = typical if weight > 1 else None

    reference = np.empty_like(pooled)
    reference[order] = np.exp(1j * np.angle(pooled))
    return Tracking(reference, frequency, weight, stretches)


def _combine(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, float]:
    """Add the sidebands in phase: one pilot tone a shot, and its noise variance per quadrature."""
    sidebands = np.array([lower, upper], dtype=complex)
    sidebands /= np.median(np.abs(sidebands), axis=1).max() or 1.0
    sidebands[:, np.abs(sidebands).max(axis=0) > _GLITCH] = 0
    beat = sidebands[1] * sidebands[0].conj()
    steady = abs(beat.mean())
    # Each tone's amplitude to the fourth power, free of its Gaussian noise, less its error.
    power = np.abs(sidebands) ** 2
    mean = power.mean(axis=1, keepdims=True)
    error = (4 * mean * power - power**2).std(axis=1) / np.sqrt(beat.size)
    fourth = np.maximum(2 * mean[:, 0] ** 2 - np.mean(power**2, axis=1) - 2 * error, 0)
    if steady < _MIN_COHERENCE * fourth.prod() ** 0.25:
        raise NotTrackable(
            "the phase between the two sidebands varies, as it does under timing errors"
        )
    if steady <= _SIGNIFICANT * beat.std() / np.sqrt(beat.size):
        raise NotTrackable("the sidebands are too weak, or keep no steady phase between them")
    _, vectors = np.linalg.eigh(np.einsum("ik,jk->ij", sidebands, sidebands.conj()))
    # The convention: the pilot has the upper sideband's phase.
    vectors = vectors.conj() * np.exp(1j * np.angle(vectors[1]))
    rest, pilot = np.einsum("ij,ik->jk", vectors, sidebands)
    return pilot, float(np.mean(np.abs(rest) ** 2) / 2)


def _time_order(time: np.ndarray, block: np.ndarray) -> np.ndarray:
    # Mostly rising stamps are in order already: a step back is then a clock that restarted.
    if np.mean(np.diff(time) > 0) > 0.9 and np.mean(block[1:] == block[:-1]) > 0.9:
        return np.arange(time.size)
    return np.lexsort((time, block))


def _stretches(time: np.ndarray, block: np.ndarray) -> np.ndarray:
    """Number the runs of shots that no new block, gap or restarted clock interrupts."""
    steps = np.diff(time)
    joined = (block[1:] == block[:-1]) & (steps > 0)
    if joined.any():
        joined &= steps <= _GAP * np.quantile(steps[joined], 0.75)
    return np.concatenate([[0], np.cumsum(~joined)])


def _frequencies(
    pilot: np.ndarray, time: np.ndarray, stretch: np.ndarray, step: float
) -> np.ndarray:
    """Each shot's frequency offset, which a retune may change."""
    frequencies = np.full(time.size, _frequency(pilot, time, stretch, step) or 0.0)
    bounds = np.searchsorted(stretch, np.arange(stretch[-1] + 2))
    if bounds.size > 2:
        for k in np.flatnonzero(np.diff(bounds) >= _OWN_FREQUENCY_SHOTS):
            part = slice(bounds[k], bounds[k + 1])
            own = _frequency(pilot[part], time[part], stretch[part], step)
            if own is not None:
                frequencies[part] = own
    return frequencies


def _frequency(
    pilot: np.ndarray, time: np.ndarray, stretch: np.ndarray, step: float
) -> float | None:
    """Search between neighbours, then refine at ever longer lags while the phase holds."""
    frequency, lag = None, 1
    while lag < pilot.size and (pairs := stretch[lag:] == stretch[:-lag]).any():
        beats = (pilot[lag:] * pilot[:-lag].conj())[pairs]
        delays = (time[lag:] - time[:-lag])[pairs]
        guess = _search(beats, delays, step) if frequency is None else frequency
        total = np.sum(beats * np.exp(-2j * np.pi * guess * delays))
        # Pairs that overlap share their phase noise, so long lags count for less.
        error = np.sqrt(np.sum(np.abs(beats) ** 2) * max(1, lag / 8) / 2)
        if (abs(total) if frequency is None else total.real) <= _SIGNIFICANT * error:
            break
        frequency = float(guess + np.angle(total) / (2 * np.pi * delays.mean()))
        lag *= 2
    return frequency


def _search(beats: np.ndarray, delays: np.ndarray, step: float) -> float:
    """The best frequency on a grid. Uneven stamps tell aliases apart, so it spans several."""
    resolution = step / 64
    bins = np.rint(delays / resolution).astype(np.intp) % 2048
    by_delay = np.bincount(bins, beats.real, 2048) + 1j * np.bincount(bins, beats.imag, 2048)
    grid = np.fft.fftfreq(2048, resolution)
    # Of aliases that fit alike, the slight tilt picks the one nearest zero.
    score = np.fft.fft(by_delay).real * (1 - 0.01 * np.abs(grid) * step)
    return float(grid[np.argmax(np.where(np.abs(grid) * step <= 4, score, -np.inf))])


def _pool(pilot: np.ndarray, steps: np.ndarray, noise: float) -> tuple[np.ndarray, float]:
    """Add to each pilot as much of its neighbours as helps. Also gives the typical total weight.

    The reach is the one at which the neighbours alone best predict a shot. With the shot's own
    pilot in that test, no pooling would always win.
    """
    reaches = 2.0 ** np.arange(-1, np.log2(pilot.size))
    scores = [
        np.sum((pilot * _unit(_neighbours(pilot, steps, reach)).conj()).real) for reach in reaches
    ]
    if max(scores) <= _SIGNIFICANT * np.sqrt(np.sum(np.abs(pilot) ** 2) / 2):
        return pilot, 1.0
    reach = reaches[np.argmax(scores)]
    weight = float(np.median(_neighbours(np.ones_like(pilot), steps, reach).real))
    others = _neighbours(pilot, steps, reach)

    # Phase that is new in each shot shows as misses beyond the noise; neighbours then count less.
    misses = np.mean((pilot * _unit(others).conj()).imag[others != 0] ** 2) - noise
    gain = np.sum((pilot * others.conj()).real) / np.sum(np.abs(others) ** 2)
    share = float(np.clip(gain * noise / misses, 0, 1)) if misses > 0 else 1.0
    return pilot + share * others, 1 + share * weight


def _neighbours(pilot: np.ndarray, steps: np.ndarray, reach: float) -> np.ndarray:
    """For each shot, the sum of all others, fading exponentially: the best for a random walk."""
    # s[k] = pilot[k] + decay[k - 1] s[k - 1] is a bidiagonal system; its transpose runs backwards.
    bands = np.ones((2, pilot.size), order="F")
    bands[1, :-1] = -np.exp(-steps / reach)
    parts = pilot.view(float).reshape(-1, 2)
    total = np.zeros((pilot.size, 2))
    for way in "NT":
        total += dtbtrs(bands, parts, uplo="L", trans=way, diag="U")[0]
        total -= parts
    return total.view(complex)[:, 0]


def _unit(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(np.abs(values), 1e-30)
