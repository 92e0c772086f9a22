"""Default powers for the experiments, from those of a tuned readout."""

import math

from pdhqubit.analysis import peak_photons
from pdhqubit.config import Config, Qubit

# No default takes a pulse's peak above this many dBm, which the shipped stations allow.
HIGHEST_PEAK = -6.2
# A long pulse, or a repeated one, gets this many dB fewer photons than the tuned readout.
MARGIN = 2.0


def tuned(qubit: Qubit, *names: str) -> dict[str, float]:
    """Those of the qubit's values that the config gives."""
    return {name: value for name in names if (value := getattr(qubit, name)) is not None}


def equivalent_power(
    config: Config, qubit: Qubit, frequency: float, duration: float, edge: float = 0.0
) -> float:
    """The dBm at which a tone gives as many photons, at its peak, as the tuned carrier does."""
    scaled, readout = qubit.model_copy(update={"input_loss": 0.0}), config.readout  # it cancels
    carrier = (qubit.carrier, qubit.carrier_power)
    usual = peak_photons(scaled, [carrier], readout.duration, readout.edge)
    own = peak_photons(scaled, [(frequency, 0.0)], duration, edge)
    assert usual and own
    return round(10 * math.log10(usual / own), 1)


def resonant_power(config: Config, qubit: Qubit) -> float | None:
    """In dBm, for a long tone that crosses the resonator. None before any tune-up."""
    if qubit.carrier_power is None:
        return qubit.probe_power
    settled = 3 / qubit.linewidth
    return round(equivalent_power(config, qubit, qubit.resonator_frequency, settled) - MARGIN, 1)


def peak(*powers: float) -> float:
    """In dBm, where tones of these powers add in phase."""
    return 20 * math.log10(sum(10 ** (power / 20) for power in powers))


def highest_sideband(carrier: float) -> float:
    """The strongest pair of sidebands that a default may put beside this carrier, to half a dBm."""
    room = max(10 ** (HIGHEST_PEAK / 20) - 10 ** (carrier / 20), 10 ** (HIGHEST_PEAK / 20) / 3)
    return math.floor(40 * math.log10(room / 2)) / 2
