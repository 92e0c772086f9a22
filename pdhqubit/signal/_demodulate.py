"""Records in, complex tones out."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pdhqubit.signal._tones import as_frequencies, as_numbers, as_rate, projection


def demodulate(
    records: ArrayLike | tuple[ArrayLike, ArrayLike],
    sample_rate: float,
    frequencies: ArrayLike,
    *,
    weights: ArrayLike | None = None,
) -> NDArray[np.complex128]:
    """Fit the listed tones and a DC offset to each record; return (shots, tones) amplitudes."""
    paired = isinstance(records, tuple)
    if isinstance(records, tuple):
        data = np.asarray(records[0]) + 1j * np.asarray(records[1])
    else:
        data = as_numbers(records, "records", real=True)
    envelopes = None if weights is None else as_numbers(weights, "weights")
    tones, rate = as_frequencies(frequencies), as_rate(sample_rate)
    return data @ projection(tones, rate, data.shape[1], paired, envelopes).T
