"""Default powers for the experiments, from those of a tuned readout."""

import math

import numpy as np

from pdhqubit.config import Config, Qubit

# No default takes a pulse's peak above this many dBm, which the shipped stations allow.
_HIGHEST_PEAK = -6.0
# A long pulse, or a repeated one, gets this many dB fewer photons than the tuned readout.
_MARGIN = 2.0


def tuned(qubit: Qubit, *names: str) -> dict[str, float]:
    """Those of the qubit's values that the config gives."""
    return {name: value for name in names if (value := getattr(qubit, name)) is not None}


def gentle_power(config: Config, qubit: Qubit, frequency: float | None = None) -> float | None:
    """A tone's power in dBm that fills the resonator a little less than the tuned carrier does.

    The tone is as long as the readout, at `frequency`. Without one it is on resonance, and of any
    length. None if the config has no `carrier_power`.
    """
    if qubit.carrier_power is None:
        return None
    duration = config.readout.duration
    own = 1.0 if frequency is None else _filling(qubit, frequency, duration)
    ratio = _filling(qubit, qubit.carrier, duration) / own
    return round(qubit.carrier_power + 10 * math.log10(ratio) - _MARGIN, 1)


def _filling(qubit: Qubit, frequency: float, duration: float) -> float:
    """The peak photon number in g or e, over that of a long tone on resonance."""
    resonances = qubit.resonator_frequency + np.array([[0], [qubit.dispersive_shift]])
    poles = 2j * (resonances - frequency) / qubit.linewidth - 1
    times = np.linspace(0, min(np.pi * qubit.linewidth * duration, 10), 500)
    return float(np.max(abs(np.expm1(poles * times) / poles) ** 2))


def peak(*powers: float) -> float:
    """In dBm, where tones of these powers add in phase."""
    return 20 * math.log10(sum(10 ** (power / 20) for power in powers))


def highest_sideband(carrier: float) -> float:
    """The strongest pair of sidebands that a default may put beside this carrier, in whole dBm."""
    room = max(10 ** (_HIGHEST_PEAK / 20) - 10 ** (carrier / 20), 10 ** (_HIGHEST_PEAK / 20) / 3)
    return float(math.floor(20 * math.log10(room / 2)))
