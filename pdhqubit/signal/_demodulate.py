"""Records in, complex tones out."""

import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdhqubit._errors import InputError
from pdhqubit.signal._tones import as_frequencies, as_numbers, as_rate, projection

_CONVERTED_AT_ONCE = 1 << 21  # samples, for records that cannot be read in place
_MAX_TABLES = 256
_MAX_TABLE_BYTES = 64 << 20

_tables: dict[tuple, tuple[NDArray, NDArray]] = {}  # least recently used first
_tables_lock = threading.Lock()


def demodulate(
    records: ArrayLike | tuple[ArrayLike, ArrayLike],
    sample_rate: float,
    frequencies: ArrayLike,
    *,
    weights: ArrayLike | None = None,
) -> NDArray[np.complex128]:
    """Fit the listed tones and a DC offset to each record, by least squares.

    `A cos(2 pi f t + p)` on one channel, or `A exp(i (2 pi f t + p))` on a pair, gives
    `A exp(i p)`, whether or not the window holds whole cycles. Time starts at the first sample.

    Args:
        records: (shots, samples) of int16 or float, or a pair `(i, q)` of such arrays.
        sample_rate: In Hz.
        frequencies: The tones, in Hz. They may be negative.
        weights: Complex (tones, samples) envelopes, for matched filtering. Tone k is then
            fitted as `A weights[k] exp(2 pi i f t)`.

    Returns:
        Complex (shots, tones) amplitudes, in the units of the records.

    Raises:
        ValueError: If a tone is past Nyquist, or cannot be told from DC, another tone or, on
            one channel, an image.
    """
    channels = as_channels(records)
    shots, samples = channels[0].shape
    tones, rate = as_frequencies(frequencies), as_rate(sample_rate)
    envelopes = None if weights is None else _as_envelopes(weights, len(tones), samples)
    sample = _sample_type(channels)
    table, scales = _table(tones, rate, samples, len(channels) == 2, envelopes, sample)

    from pdhqubit.signal._project import project

    out = np.empty((shots, len(tones)), np.complex128)
    if all(_readable(channel, sample) for channel in channels):
        project(channels, table, scales, out)
        return out
    step = max(1, _CONVERTED_AT_ONCE // samples)
    for start in range(0, shots, step):
        part = slice(start, start + step)
        converted: list[NDArray] = [np.ascontiguousarray(c[part], sample) for c in channels]
        project(converted, table, scales, out[part])
    return out


def as_channels(records: Any) -> list[NDArray]:
    """One real (shots, samples) array, or two for I and Q."""
    if not _is_pair(records):
        array = as_numbers(records, "records")
        channels = [array.real, array.imag] if array.dtype.kind == "c" else [array]
    elif len(records) == 2:
        channels = [as_numbers(channel, "records", real=True) for channel in records]
    else:
        raise InputError(f"records has {len(records)} channels; give one array or a pair (i, q).")
    if channels[0].shape != channels[-1].shape:
        raise InputError(
            f"records has i of shape {channels[0].shape} and q of shape {channels[1].shape}; "
            "give both the same (shots, samples)."
        )
    if channels[0].ndim != 2:
        raise InputError(
            f"records has shape {channels[0].shape}; give (shots, samples), which for a single "
            "record is record[None], or a tuple (i, q) of two such arrays."
        )
    return channels


def _is_pair(records: Any) -> bool:
    """A tuple always lists channels; a list does if it holds tables rather than records."""
    if isinstance(records, list) and records:
        return as_numbers(records[0], "records").ndim == 2
    return isinstance(records, tuple)


def _as_envelopes(weights: ArrayLike, tones: int, samples: int) -> NDArray:
    envelopes = as_numbers(weights, "weights")
    if envelopes.shape != (tones, samples):
        raise InputError(
            f"weights has shape {envelopes.shape}; give (tones, samples) = {(tones, samples)}, "
            "with a row of ones for a steady tone."
        )
    return envelopes.astype(np.complex128, copy=False)


def _sample_type(channels: list[NDArray]) -> type:
    """The narrowest type with a kernel that holds every sample exactly."""
    for candidate in (np.int16, np.float32):
        if all(np.can_cast(channel.dtype, candidate) for channel in channels):
            return candidate
    return np.float64


def _readable(channel: NDArray, sample: type) -> bool:
    return channel.dtype == sample and channel.strides[1] == channel.itemsize


def _table(
    tones: tuple[float, ...],
    rate: float,
    samples: int,
    paired: bool,
    envelopes: NDArray | None,
    sample: type,
) -> tuple[NDArray, NDArray]:
    """The packed projection, remembered because a run repeats a few settings many times."""
    key = (tones, rate, samples, paired, sample, b"" if envelopes is None else envelopes.tobytes())
    with _tables_lock:
        if key in _tables:
            _tables[key] = _tables.pop(key)
            return _tables[key]
        matrix, model = projection(tones, rate, samples, paired, envelopes)

        from pdhqubit.signal._packing import pack

        _tables[key] = pack(matrix, model, paired, sample)
        while len(_tables) > _MAX_TABLES or (len(_tables) > 1 and _held() > _MAX_TABLE_BYTES):
            del _tables[next(iter(_tables))]
        return _tables[key]


def _held() -> int:
    return sum(len(key[-1]) + table.nbytes for key, (table, _) in _tables.items())
