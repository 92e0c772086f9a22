"""What three tones bring back from a hanger resonator through real lines."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pdhqubit.signal import pdh_signal

_SIDES = np.array([[-1], [0], [1]])


class Parameters(NamedTuple):
    """Each is of order 1 or less. The lines' terms are polynomials in a tone's frequency."""

    offset: float = 0.0  # of the resonance from the expected one, in expected linewidths
    log_width: float = 0.0  # of the linewidth over the expected one
    depth: float = 0.7
    asymmetry: float = 0.0  # radians
    excited: float = 0.02  # share of the shots in e
    shift: float = 1.0  # the dispersive shift over the expected one
    # Each tone's own gain and phase hold the mixers' leakage and images, and any delay.
    log_gain: float = 0.0
    log_lower: float = 0.0
    log_upper: float = 0.0
    rotation: float = 0.0  # of the PDH signal, radians
    bend: float = 0.0  # of both sidebands' phase from the carrier's
    tilt: float = 0.0
    bow: float = 0.0
    cubic: float = 0.0
    quartic: float = 0.0
    dispersion: float = 0.0
    third_order: float = 0.0


# How far each may plausibly be from its default. These loose ties settle only what the data
# leave open, such as the depth against the gain behind a square-law detector.
SPREADS = Parameters(
    np.inf, 3, 0.5, 0.5, 0.1, 0.2, np.inf, 1, 1, np.inf, 1, 0.5, 0.5, 0.2, 0.2, 3, 1
)


@dataclass(frozen=True)
class SweepModel:
    """The sweep as it was planned, in Hz and seconds."""

    resonator_frequency: float
    linewidth: float
    dispersive_shift: float
    modulation_frequency: float
    window: tuple[float, float]  # start and length, from the pulse's arrival

    def resonance(self, p: Parameters) -> tuple[float, float]:
        """Frequency and linewidth."""
        return (
            self.resonator_frequency + p.offset * self.linewidth,
            self.linewidth * float(np.exp(np.clip(p.log_width, -10, 10))),
        )

    def transmission(self, p: Parameters, carriers: np.ndarray) -> np.ndarray:
        """Past the resonator, as (tones, points)."""
        centre, width = self.resonance(p)
        detuning = carriers - centre + _SIDES * self.modulation_frequency
        ground = self._filling(detuning, width)
        excited = self._filling(detuning - p.shift * self.dispersive_shift, width)
        return 1 - p.depth * np.exp(1j * p.asymmetry) * (ground + p.excited * (excited - ground))

    def tones(self, p: Parameters, carriers: np.ndarray) -> np.ndarray:
        """Lower, carrier and upper, but for a phase that they share."""
        reach = 4 * self.modulation_frequency
        x = (carriers - self.resonator_frequency + _SIDES * self.modulation_frequency) / reach
        size = p.log_gain + np.array([[p.log_lower], [0], [p.log_upper]])
        size = size + x * (p.tilt + x * (p.bow + x * (p.cubic + x * p.quartic)))
        phase = np.array([[np.pi + p.bend + p.rotation], [0], [p.bend - p.rotation]])
        phase = phase + x * x * (p.dispersion + x * p.third_order)
        return np.exp(np.clip(size, -30, 30) + 1j * phase) * self.transmission(p, carriers)

    def pdh(self, p: Parameters, carriers: np.ndarray) -> np.ndarray:
        return pdh_signal(*self.tones(p, carriers))

    def _filling(self, detuning: np.ndarray, width: float) -> np.ndarray:
        """The resonator's field over the window, less what is left of its ring-up."""
        start, length = self.window
        rate = np.pi * (width + 2j * detuning)
        transient = np.exp(-rate * start) * (1 - np.exp(-rate * length)) / (rate * length)
        return np.pi * width / rate * (1 - transient)
