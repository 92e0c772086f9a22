"""The least-squares problem behind demodulation, and the sets of tones that it refuses.

The model is a sum of complex exponentials: the listed tones, then on one channel their
conjugates (a cosine is half a tone and half its image), then DC.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdhqubit._errors import InputError

# A tone is refused when telling it from the others multiplies its noise amplitude by more
# than this. For two tones that is 0.055 cycles of their difference in the window.
MAX_NOISE_GAIN = 10.0


def check_tones(
    frequencies: ArrayLike,
    sample_rate: float,
    samples: int,
    *,
    paired: bool,
    names: Sequence[str] | None = None,
    weights: NDArray | None = None,
) -> None:
    """Raise the InputError that `demodulate` would, calling the tones by `names` if given."""
    projection(as_frequencies(frequencies), as_rate(sample_rate), samples, paired, weights, names)


def as_rate(sample_rate: float) -> float:
    try:
        rate = float(sample_rate)
    except (TypeError, ValueError):
        rate = np.nan
    if not 0 < rate < np.inf:
        raise InputError(f"sample_rate is {sample_rate!r}; give a positive number in Hz.")
    return rate


def as_frequencies(frequencies: ArrayLike) -> tuple[float, ...]:
    values = as_numbers(frequencies, "frequencies", real=True)
    if values.ndim > 1 or values.size == 0:
        raise InputError(f"frequencies has shape {values.shape}; give a list of tones in Hz.")
    return tuple(values.astype(float).ravel().tolist())


def as_numbers(values: ArrayLike, field: str, *, real: bool = False) -> NDArray:
    """`values` as a numeric array, without a copy if it is one."""
    if np.ma.is_masked(values):
        raise InputError(f"{field} has masked values; leave them out or fill them.")
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{field} has rows of unequal length; give a regular array.") from None
    if array.dtype.kind not in ("iuf" if real else "iufc"):
        kind = "real numbers" if real else "numbers"
        raise InputError(f"{field} holds values of type {array.dtype}; give {kind}.")
    return array


def oscillations(frequencies: ArrayLike, sample_rate: float, samples: int) -> NDArray:
    """exp(2 pi i f t) as (tones, samples), with t = 0 at the first sample."""
    cycles = np.outer(np.divide(frequencies, sample_rate), np.arange(samples))
    return np.exp(2j * np.pi * (cycles - np.rint(cycles)))


def projection(
    frequencies: Sequence[float],
    sample_rate: float,
    samples: int,
    paired: bool,
    weights: NDArray | None = None,
    names: Sequence[str] | None = None,
) -> tuple[NDArray, NDArray]:
    """The (tones, samples) matrix that turns a record, or i + 1j q, into amplitudes.

    With it come the model's terms, tones then DC, at an RMS of 1 and without the images.
    """
    tones = len(frequencies)
    labels = _labels(frequencies, names)
    _check_band(frequencies, sample_rate, labels)
    unknowns = (tones if paired else 2 * tones) + 1
    if samples < unknowns:
        raise InputError(
            f"A window of {samples} samples cannot separate {', '.join(labels)} and DC; "
            f"use at least {unknowns} samples."
        )

    waves = oscillations(frequencies, sample_rate, samples)
    sizes = np.ones(tones)
    if weights is not None:
        sizes = _envelope_sizes(weights, labels)
        waves *= weights / sizes[:, None]
    model = np.vstack([waves, *([] if paired else [waves.conj()]), np.ones(samples)])

    # einsum, since the last bits of a BLAS product depend on its thread count.
    overlaps = np.einsum("jn,kn->jk", model.conj(), model) / samples
    values, vectors = np.linalg.eigh(overlaps)
    inverse = np.einsum("jm,km->jk", vectors / np.maximum(values, 1e-14), vectors.conj())
    unresolved = np.flatnonzero(inverse.diagonal()[:tones].real > MAX_NOISE_GAIN**2)
    if unresolved.size:
        raise InputError(_collision(overlaps, unresolved, labels, samples / sample_rate))
    scale = (1 if paired else 2) / (samples * sizes[:, None])
    matrix = np.einsum("kj,jn->kn", scale * inverse[:tones], model.conj())
    return matrix, model[[*range(tones), -1]]


def _labels(frequencies: Sequence[float], names: Sequence[str] | None) -> list[str]:
    if names is None:
        names = [f"tone {k}" for k in range(len(frequencies))]
    return [f"{name} ({_hertz(f)})" for name, f in zip(names, frequencies, strict=True)]


def _hertz(frequency: float) -> str:
    return f"{frequency / 1e6:.9g} MHz" if abs(frequency) >= 1e4 else f"{frequency:.9g} Hz"


def _check_band(frequencies: Sequence[float], sample_rate: float, labels: list[str]) -> None:
    for frequency, label in zip(frequencies, labels, strict=True):
        if not np.isfinite(frequency):
            raise InputError(f"The frequency of {label} is not finite; give a number in Hz.")
        if abs(frequency) >= sample_rate / 2:
            raise InputError(
                f"The frequency of {label} is at or past Nyquist ({_hertz(sample_rate / 2)}); "
                "lower it or raise the sample rate."
            )


def _envelope_sizes(weights: NDArray, labels: list[str]) -> NDArray:
    """The RMS of each envelope."""
    peaks = np.abs(weights).max(axis=1)
    for peak, label in zip(peaks, labels, strict=True):
        if not 0 < peak < np.inf:
            raise InputError(f"The weights of {label} must be finite and not all zero.")
    return peaks * np.sqrt(np.mean(np.abs(weights / peaks[:, None]) ** 2, axis=1))


def _collision(overlaps: NDArray, unresolved: NDArray, labels: list[str], duration: float) -> str:
    """Name the unresolved tone that most resembles another term of the model, and that term."""
    likeness = np.abs(overlaps - np.eye(len(overlaps)))[unresolved].round(9)
    likeness[:, -1] *= 1.02  # a tone on DC meets its image too, but DC is the cause
    row, other = np.unravel_index(likeness.argmax(), likeness.shape)
    tone, image = unresolved[row], other - len(labels)
    cure = "move it or lengthen the window"
    if other == len(overlaps) - 1:
        rival = "DC"
    elif image < 0:
        rival = labels[other]
    elif image == tone:
        rival = "its own image about DC or Nyquist"
    else:
        rival, cure = f"the image of {labels[image]}", "move it or record both I and Q"
    window = f"{duration * 1e6:.4g} µs" if duration < 1e-3 else f"{duration:.4g} s"
    return f"Cannot tell {labels[tone]} from {rival} in a window of {window}; {cure}."
