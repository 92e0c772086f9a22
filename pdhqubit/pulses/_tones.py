"""The three tones of a PDH readout."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pdhqubit.config import Config, Precompensation
from pdhqubit.pulses._multiplexing._collisions import Channel
from pdhqubit.pulses._multiplexing._tone_plan import lowest_crest_phases
from pdhqubit.pulses._operations import Measure
from pdhqubit.pulses._request import Tone

# The paper's, for a config that gives none.
_USUAL = {"carrier_power": -42.0, "sideband_power": -45.0, "modulation_frequency": 30e6}


def channel_of(measure: Measure, name: str, config: Config) -> Channel:
    """The measurement's own values, or else the qubit's, or else the paper's."""
    qubit = config.qubits[name]

    def value(field: str) -> float:
        given = (getattr(measure, field), getattr(qubit, field), _USUAL[field])
        return next(number for number in given if number is not None)

    return Channel(
        name,
        (qubit.resonator_frequency, qubit.resonator_frequency + qubit.dispersive_shift),
        qubit.linewidth,
        measure.carrier_frequency or qubit.carrier,
        value("modulation_frequency"),
        value("carrier_power"),
        value("sideband_power"),
    )


def three_tones(
    carrier: Tone, modulation_frequency: float, sideband_power: float, fix: Precompensation
) -> tuple[Tone, Tone, Tone]:
    """Lower sideband, carrier and upper sideband, as phase modulation has them.

    Args:
        carrier: The middle tone.
        modulation_frequency: Hz from the carrier to each sideband.
        sideband_power: dBm in each sideband, before `fix`.
        fix: From `config.precompensation_for`.
    """
    lower = Tone(
        carrier.frequency - modulation_frequency,
        sideband_power + fix.lower_gain,
        carrier.phase + math.pi + math.radians(fix.lower_phase),
    )
    upper = Tone(
        carrier.frequency + modulation_frequency,
        sideband_power + fix.upper_gain,
        carrier.phase + math.radians(fix.upper_phase),
    )
    return lower, carrier, upper


def readout_tones(
    channels: Sequence[Channel], config: Config, jpa: bool
) -> tuple[tuple[tuple[Tone, ...], ...], float]:
    """Each channel's three tones, turned to keep the pulse's crest low; and that crest in dB."""
    rows = tuple(
        three_tones(
            Tone(channel.carrier, channel.carrier_power),
            channel.modulation,
            channel.sideband_power,
            config.precompensation_for(channel.modulation, jpa),
        )
        for channel in channels
    )
    return _with_lowest_crest(rows, config.readout.duration) if rows[1:] else (rows, math.nan)


@lru_cache(maxsize=64)
def _with_lowest_crest(
    rows: tuple[tuple[Tone, ...], ...], duration: float
) -> tuple[tuple[tuple[Tone, ...], ...], float]:
    frequencies, powers, phases = np.transpose(
        [[(tone.frequency, tone.power, tone.phase) for tone in row] for row in rows], (2, 0, 1)
    )
    fields = 10 ** (powers / 20) * np.exp(1j * phases)
    turns, crest_factor = lowest_crest_phases(frequencies, fields, duration)
    turned = tuple(
        tuple(replace(tone, phase=tone.phase + turn) for tone in row)
        for row, turn in zip(rows, turns.tolist(), strict=True)
    )
    return turned, crest_factor
