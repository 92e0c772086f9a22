"""The check of a whole sweep against the safety limits, before anything is switched on."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pdhqubit._errors import InputError
from pdhqubit.config import with_unit
from pdhqubit.pulses import Pulse, Request
from pdhqubit.rig._demodulation import check_demodulation, demodulation_for
from pdhqubit.rig._waveforms import TABLE_ENTRIES, busy_time, period
from pdhqubit.rig._wiring import DIGITIZER_BANDWIDTH, IQ_FULL_SCALE, Wiring

IQ_BANDWIDTH = 500e6  # either side of an SGS100A's frequency, in wideband mode
_REARM_TIME = 2e-6  # between records; well above the card's own figure
_MAX_SHOTS_A_POINT = 4_000_000


@dataclass(frozen=True)
class Levels:
    """The generators' levels in dBm. They stay put for a whole run, since leakage follows them."""

    readout: float
    drive: float


def check_limits(requests: Iterable[Request], wiring: Wiring) -> Levels:
    """Refuse what is unsafe or cannot work, and choose the lowest levels that serve."""
    readout = drive = both = -math.inf
    demodulations = set()
    for request in requests:
        _check_timing(request)
        _check_bands(request, wiring)
        demodulations.add(demodulation_for(request, wiring))
        for shot in request.shots:
            readout = max(readout, peak_power(shot.readout))
            drive = max(drive, peak_power(shot.drive))
            both = max(both, peak_power(shot.readout + shot.drive))
    _check_fridge(both, wiring)
    _check_digitizer(readout, wiring)
    for demodulation in {(r.slots, r.window): r for r in demodulations}.values():
        check_demodulation(demodulation)
    return Levels(
        readout=_level("readout", readout + wiring.readout_attenuation, wiring),
        drive=_level("drive", drive + wiring.drive_attenuation, wiring),
    )


def peak_power(pulses: Sequence[Pulse]) -> float:
    """dBm at the crest, where all the tones of overlapping pulses may add in phase."""
    amplitude = max(
        (
            sum(
                10 ** (tone.power / 20)
                for other in pulses
                if other.start <= pulse.start < other.end - 1e-12
                for tone in other.tones
            )
            for pulse in pulses
        ),
        default=0.0,
    )
    return 20 * math.log10(amplitude) if amplitude else -math.inf


def digitizer_volts(power: float, wiring: Wiring) -> float:
    """The peak that an envelope of `power` dBm at the fridge is expected to give."""
    extra = power - wiring.output_gain_power if wiring.square_law else 0.0
    return math.sqrt(2 * 50 * 1e-3) * 10 ** ((power + wiring.output_gain + extra) / 20)


def _check_fridge(power: float, wiring: Wiring) -> None:
    if power > wiring.max_fridge_power + 1e-9:
        raise InputError(
            f"max_fridge_power: the pulses peak at {power:.1f} dBm, over the limit of "
            f"{wiring.max_fridge_power:g} dBm. Lower the powers in the settings."
        )


def _check_digitizer(power: float, wiring: Wiring) -> None:
    volts = digitizer_volts(power, wiring)
    if volts > wiring.max_digitizer_input:
        raise InputError(
            f"max_digitizer_input: pulses of {power:.1f} dBm would put {volts:.3g} V on the "
            f"digitizer, over the limit of {wiring.max_digitizer_input:g} V. Lower the powers "
            "in the settings."
        )


def _level(line: str, peak: float, wiring: Wiring) -> float:
    needed = peak + 20 * math.log10(IQ_FULL_SCALE / wiring.max_iq_amplitude)
    if needed > wiring.max_generator_level:
        volts = IQ_FULL_SCALE * 10 ** ((peak - wiring.max_generator_level) / 20)
        raise InputError(
            f"max_iq_amplitude: at max_generator_level the {line} pulses need {volts:.3g} V, over "
            f"the limit of {wiring.max_iq_amplitude:g} V. Lower the powers in the settings."
        )
    level = math.ceil(max(needed, wiring.min_generator_level) * 10) / 10
    return min(level, wiring.max_generator_level)


def _check_timing(request: Request) -> None:
    window = request.window
    if request.count > _MAX_SHOTS_A_POINT:
        raise InputError(
            f"shots: {request.count} in one point is over the limit of {_MAX_SHOTS_A_POINT}. "
            "Take fewer."
        )
    if sum(max(len(shot.readout), len(shot.drive)) for shot in request.shots) > TABLE_ENTRIES:
        raise InputError(
            f"the AWG's command table holds {TABLE_ENTRIES} pulses. Interleave fewer kinds of shot."
        )
    recording = window.time_of_flight + request.digitizer_delay + window.record_end + _REARM_TIME
    starts = [record.start for shot in request.shots for record in shot.records]
    needed = max(busy_time(request), max(starts) - min(starts) + recording)
    if needed > period(request):
        raise InputError(
            f"shot_period: a shot takes {with_unit(needed, 's', 3)}, longer than "
            f"{with_unit(request.period, 's')}. Lengthen readout.shot_period in the config."
        )


def _check_bands(request: Request, wiring: Wiring) -> None:
    for shot in request.shots:
        for line, pulses, generator in (
            ("readout", shot.readout, request.readout_frequency),
            ("drive", shot.drive, request.drive_frequency or 0.0),
        ):
            offsets = [abs(tone.frequency - generator) for p in pulses for tone in p.tones]
            if max(offsets, default=0) > IQ_BANDWIDTH:
                raise InputError(
                    f"a {line} tone is {with_unit(max(offsets), 'Hz', 4)} from its generator, "
                    f"whose IQ band ends at {with_unit(IQ_BANDWIDTH, 'Hz')}. Bring it closer."
                )
    band = DIGITIZER_BANDWIDTH[wiring.sample_rate]
    for name, frequency in {
        tone for slot in demodulation_for(request, wiring).slots for tone in slot
    }:
        if abs(frequency) > band:
            raise InputError(
                f"sample_rate: the tone '{name}' would reach the digitizer at "
                f"{with_unit(frequency, 'Hz', 4)}, and its band ends at {with_unit(band, 'Hz')}. "
                "Raise the rate, or lower intermediate_frequency or the modulation frequency."
            )
