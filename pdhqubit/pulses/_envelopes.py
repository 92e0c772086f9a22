"""The shapes of drive pulses."""

import math
from functools import lru_cache

import numpy as np

_POINTS = 256  # between them the shape is interpolated, to 3e-5 of its peak
_USUAL_ANHARMONICITY = -200e6


@lru_cache(maxsize=256)
def gaussian(
    duration: float, drag: float, anharmonicity: float | None
) -> tuple[tuple[complex, ...], float]:
    """Samples that end at zero and do not pass 1, and the dB by which that scaled them down."""
    x = 4 * ((np.arange(_POINTS) + 0.5) / _POINTS - 0.5)  # in units of sigma
    bell, floor = np.exp(-(x**2) / 2), math.exp(-2)
    slope = -x * bell * 4 / duration
    # With this quadrature the spectrum is zero one anharmonicity from the tone.
    quadrature = drag * slope / (2 * np.pi * (anharmonicity or _USUAL_ANHARMONICITY))
    shape = (bell - floor + 1j * quadrature) / (1 - floor)
    peak = max(float(np.abs(shape).max()), 1.0)
    return tuple((shape / peak).tolist()), 20 * math.log10(peak)
