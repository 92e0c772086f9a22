"""Matched-filter weights for the carrier, learned from the mean records of g and e."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import BSpline

from pdhqubit._errors import InputError
from pdhqubit.signal._demodulate import as_channels
from pdhqubit.signal._tones import as_frequencies, as_rate, check_tones, oscillations

_SPLINE_COUNTS = (1, 2, 3, 4, 5, 6, 8, 11, 16, 23, 32, 45)


def matched_weights(
    ground: Any, excited: Any, sample_rate: float, frequencies: ArrayLike, *, carrier: int = 1
) -> NDArray[np.complex128]:
    """The (tones, samples) `weights` for `demodulate` that best separate g from e in white noise.

    `ground` and `excited` are mean records, each (samples,) or a pair `(i, q)`. The carrier
    must keep its phase between the shots that were averaged. `carrier` is its place in
    `frequencies`; the other tones get weights of 1.

    The carrier's weights follow the smoothed envelope of e minus g. They have an RMS of 1 and
    a real, positive mean, so the noise and the direction from g to e stay as they are without
    weights, and the PDH signal keeps the states in the same quadrature.
    """
    tones, rate = np.array(as_frequencies(frequencies)), as_rate(sample_rate)
    difference = _difference(ground, excited)
    samples, paired = len(difference), np.iscomplexobj(difference)
    check_tones(tones, rate, samples, paired=paired)
    if not 0 <= carrier < len(tones):
        raise InputError(f"carrier is {carrier}; give its place among the {len(tones)} tones.")

    waves = oscillations(tones, rate, samples)
    most = _most_splines(tones / rate, carrier, samples, paired)
    fits = [_fit(difference, waves, carrier, n) for n in _SPLINE_COUNTS if n <= most]
    envelope = min(fits, key=lambda fit: fit[0])[1]

    weights = np.ones(waves.shape, complex)
    size = np.sqrt(np.mean(np.abs(envelope) ** 2))
    if size > 0:
        weights[carrier] = envelope * np.exp(-1j * np.angle(envelope.mean())) / size
    return weights


def _difference(ground: Any, excited: Any) -> NDArray:
    """e minus g at a peak of 1: real for one channel, i + 1j q for a pair."""
    g, e = _mean_record(ground, "ground"), _mean_record(excited, "excited")
    if g.shape != e.shape or g.dtype != e.dtype:
        raise InputError("ground and excited differ in length or channels; use one window.")
    return (e - g) / (np.abs(e - g).max(initial=0) or 1)


def _mean_record(record: Any, field: str) -> NDArray:
    parts = record if isinstance(record, tuple) else (record,)
    if any(np.ndim(part) != 1 or not np.isfinite(part).all() for part in parts):
        raise InputError(f"{field} must be one finite mean record, or a tuple (i, q) of two.")
    rows = tuple(np.asarray(part)[None] for part in parts)
    i, *q = (channel[0].astype(float) for channel in as_channels(rows if rows[1:] else rows[0]))
    return i + 1j * q[0] if q else i


def _most_splines(cycles: NDArray, carrier: int, samples: int, paired: bool) -> float:
    """Enough for a band that reaches half way to the nearest other term, if the samples allow."""
    rivals = np.r_[np.delete(cycles, carrier), 0.0, [] if paired else -cycles]
    gap = np.abs((rivals - cycles[carrier] + 0.5) % 1 - 0.5).min()
    return max(1.0, min(gap * samples, samples / 4 - len(cycles)))


def _fit(difference: NDArray, waves: NDArray, carrier: int, count: int) -> tuple[float, NDArray]:
    """Fit the carrier under `count` splines, with the other tones and DC: (BIC, envelope)."""
    samples = len(difference)
    splines = _splines(count, samples)
    terms = np.vstack([splines * waves[carrier], np.delete(waves, carrier, axis=0)])
    paired = np.iscomplexobj(difference)
    model = np.vstack([*([terms] if paired else [terms.real, -terms.imag]), np.ones(samples)])
    # The terms are nearly orthogonal, so the normal equations lose nothing; einsum keeps the
    # last bits free of BLAS's thread count.
    overlaps = np.einsum("jn,kn->jk", model.conj(), model)
    solution = np.linalg.solve(overlaps, np.einsum("jn,n->j", model.conj(), difference))
    misfit = np.mean(np.abs(difference - np.einsum("j,jn->n", solution, model)) ** 2)
    heights = solution[:count] + (0 if paired else 1j * solution[len(terms) :][:count])
    values = 2 * samples if paired else samples
    # The floor lets the simplest exact fit win when the means hold no noise.
    score = values * np.log(max(misfit, 1e-20)) + 2 * count * np.log(values)
    return score, np.einsum("j,jn->n", heights, splines)


def _splines(count: int, samples: int) -> NDArray:
    """(count, samples) evenly spaced B-splines, cubic if there are enough."""
    degree = min(3, count - 1)
    knots = np.pad(np.linspace(0, 1, count - degree + 1), degree, mode="edge")
    return BSpline(knots, np.eye(count), degree)(np.linspace(0, 1, samples)).T
