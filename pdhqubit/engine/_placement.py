"""Where the generators and the LO go, so that their leakage and images meet no tone or qubit."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.config import Config, with_unit
from pdhqubit.pulses import Channel, RackLimits, Remedy, Unworkable, drive_frequency, plan_tones
from pdhqubit.rig import Wiring

# The drive generator sits above the qubit. Its leakage and images then lie on the side away from
# the e-f transition.
_DRIVE_OFFSET = 100e6
_DRIVE_STEP = 80e6  # it moves in such steps, so that a sweep of detuning seldom retunes it


def drive_generator(qubits: Sequence[str], highest: float, config: Config, wiring: Wiring) -> float:
    """For these qubits' drives, of which `highest` is the highest tone."""
    driven = {name: config.qubits[name] for name in qubits}
    if len(driven) == 1:
        own = driven[qubits[0]].frequency
        return own + _DRIVE_OFFSET + _DRIVE_STEP * round((highest - own) / _DRIVE_STEP)
    if (frequency := drive_frequency(driven, wiring.capabilities.drive.iq_bandwidth)) is None:
        span = np.ptp([qubit.frequency for qubit in driven.values()])
        raise InputError(
            f"qubits: {', '.join(driven)} span {with_unit(span, 'Hz', 4)}, and one generator "
            "cannot drive them all with its leakage and images clear of them. Drive fewer."
        )
    return frequency


def readout_tuning(channels: Sequence[Channel], config: Config, wiring: Wiring) -> dict[str, Any]:
    """The fields of a request that reads several qubits."""
    limits = rack_limits(channels, config, wiring)
    try:
        return dict(_tuning(tuple(channels), limits))
    except Unworkable as refusal:
        raise InputError(
            f"qubits: the tones cannot share a pulse: {refusal}. {_cure(refusal.remedy)}"
        ) from None


def rack_limits(channels: Sequence[Channel], config: Config, wiring: Wiring) -> RackLimits:
    fixes = [config.precompensation_for(channel.modulation, True) for channel in channels]
    boost = max(0, *(gain for fix in fixes for gain in (fix.lower_gain, fix.upper_gain)))
    return RackLimits(
        window=config.readout.window_length,
        generator_band=wiring.capabilities.readout.iq_bandwidth,
        digitizer_bands=wiring.capabilities.digitizer.bandwidths,
        sample_rate=wiring.sample_rate,
        paired=wiring.paired,
        square_law=wiring.square_law,
        ceiling=wiring.strongest_recorded_power(config.mixers) - boost,
    )


@lru_cache(maxsize=32)
def _tuning(channels: tuple[Channel, ...], limits: RackLimits) -> dict[str, Any]:
    plan = plan_tones(channels, limits)
    intermediate = None if plan.lo is None else plan.generator - plan.lo
    return {"readout_frequency": plan.generator, "intermediate_frequency": intermediate}


def _cure(remedy: Remedy | None) -> str:
    if remedy is None:
        return "Read fewer at once."
    changes = [
        f"qubits.{name}.modulation_frequency = {with_unit(frequency, 'Hz')}"
        for name, frequency in remedy.modulations.items()
    ]
    if remedy.weaken:
        changes.append(f"every tone {remedy.weaken:g} dB weaker")
    if remedy.sample_rate:
        changes.append(f"rig.sample_rate = {with_unit(remedy.sample_rate, 'S/s')}")
    return f"This works: {', '.join(changes)}."
