"""How a pulse's power, and the generators' leakage, relate to a station's limits."""

import math
from typing import TYPE_CHECKING, Literal

from pdhqubit.config import Mixers

if TYPE_CHECKING:
    from pdhqubit.rig._wiring import Wiring

Line = Literal["readout", "drive"]

_LEVEL_STEP = 0.1  # dB, to which the generators' levels are rounded up
_NO_CORRECTIONS = Mixers()
# The drive generator's own corrections are not known in advance, so the limits assume the largest.
_LARGEST_CORRECTIONS = Mixers(leakage_i=5, leakage_q=5, up_gain_imbalance=1, up_quadrature_error=8)


def amplitude(power: float) -> float:
    """In √mW, for a `power` in dBm."""
    return 10 ** (min(power, 1000) / 20)


def decibels(size: float) -> float:
    """In dBm, for an amplitude in √mW."""
    return 20 * math.log10(size) if size > 0 else -math.inf


def digitizer_volts(power: float, wiring: "Wiring") -> float:
    """The peak in V that an envelope of `power` dBm at the fridge is expected to give."""
    extra = power - wiring.output_gain_power if wiring.square_law else 0.0
    return math.sqrt(2 * 50 * 1e-3) * amplitude(power + wiring.output_gain + extra)


def headroom(wiring: "Wiring", line: Line) -> float:
    """The dB by which the level of the generator of `line` lies above its strongest pulse."""
    full_scale = getattr(wiring.capabilities, line).iq_full_scale
    return 20 * math.log10(full_scale / wiring.max_iq_amplitude)


def spurs(wiring: "Wiring", line: Line, mixers: Mixers) -> tuple[float, float]:
    """The most that the modulator of `line` adds to an amplitude, with the config's `mixers`.

    Returns:
        The leakage as a share of full scale, and the image as a share of the pulse.
    """
    if line == "drive":
        mixers = _LARGEST_CORRECTIONS if wiring.drive_impairments else _NO_CORRECTIONS
    offset = math.hypot(mixers.leakage_i, mixers.leakage_q) / 100
    gain = mixers.up_gain_imbalance * math.log(10) / 40
    image = math.hypot(gain, math.radians(mixers.up_quadrature_error) / 2)
    return getattr(wiring.capabilities, line).leakage + offset, image


def strongest_power(wiring: "Wiring", line: Line, mixers: Mixers) -> float:
    other: Line = "drive" if line == "readout" else "readout"
    limit = amplitude(wiring.max_fridge_power)
    # The other generator leaks most when it is set for the strongest pulse of its own.
    level = (
        wiring.max_fridge_power + wiring.attenuation(other) + headroom(wiring, other) + _LEVEL_STEP
    )
    level = min(max(level, wiring.min_generator_level), wiring.max_generator_level)
    limit -= spurs(wiring, other, mixers)[0] * amplitude(level - wiring.attenuation(other))
    if line == "readout":
        limit = min(limit, amplitude(_power_for(wiring, wiring.max_digitizer_input)))
    return _strongest_under(wiring, limit, line, mixers)


def strongest_recorded_power(wiring: "Wiring", mixers: Mixers) -> float:
    unclipped = amplitude(_power_for(wiring, wiring.digitizer_range / 2))
    strongest = _strongest_under(wiring, unclipped, "readout", mixers)
    return min(strongest, strongest_power(wiring, "readout", mixers))


def _power_for(wiring: "Wiring", volts: float) -> float:
    excess = 20 * math.log10(volts / digitizer_volts(0, wiring))
    return excess / 2 if wiring.square_law else excess


def _strongest_under(wiring: "Wiring", limit: float, line: Line, mixers: Mixers) -> float:
    """The peak whose amplitude, with image and leakage, just stays under `limit`."""
    (leakage, image), loss = spurs(wiring, line, mixers), wiring.attenuation(line)
    peak = min(
        limit / (1 + image + leakage * amplitude(headroom(wiring, line) + _LEVEL_STEP)),
        (limit - leakage * amplitude(wiring.min_generator_level + _LEVEL_STEP - loss))
        / (1 + image),
        amplitude(wiring.max_generator_level - headroom(wiring, line) - loss),
    )
    return decibels(peak) - 1e-6  # rounding must not take it over
