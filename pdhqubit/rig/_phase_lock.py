"""No query tells whether an SGS100A is locked, so the tones' phase has to."""

import numpy as np
from numpy.typing import NDArray

_OVER_NOISE = 40  # noise alone passes this in one spectrum in a thousand million
_OVER_STEADY = 4


def is_turning(tones: NDArray[np.complexfloating]) -> bool:
    """Whether (shots, tones) of identical shots hold a line that is clear, and not at rest."""
    if len(tones) < 32:
        return False
    spectrum = (np.abs(np.fft.fft(tones, axis=0)) ** 2).sum(axis=1)
    line = spectrum[1:].max()
    return bool(line > _OVER_NOISE * np.median(spectrum) and line > _OVER_STEADY * spectrum[0])
