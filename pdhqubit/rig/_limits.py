"""The check of a whole sweep against the safety limits, before anything is switched on."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from pdhqubit._errors import InputError
from pdhqubit.pulses import Pulse, Request
from pdhqubit.rig._demodulation import check_demodulation, demodulation_for
from pdhqubit.rig._faults import RequestError
from pdhqubit.rig._power import Line, amplitude, decibels, digitizer_volts, headroom, spurs
from pdhqubit.rig._request_checks import check_bands, check_form, check_rearming
from pdhqubit.rig._wiring import Wiring


@dataclass(frozen=True)
class Levels:
    """The generators' levels in dBm. They stay put for a whole run, since leakage follows them."""

    readout: float
    drive: float


def check_limits(requests: Iterable[Request], wiring: Wiring) -> Levels:
    """Refuse what is unsafe or cannot work, and choose the lowest levels that serve."""
    checked: list[tuple[Request, _Peaks]] = []
    resolved = set()
    for index, request in enumerate(requests):
        try:
            check_form(request)
            demodulation = demodulation_for(request, wiring)
            check_rearming(request, demodulation, wiring)
            check_bands(request, demodulation, wiring)
            checked.append((request, _Peaks.of(request)))
            # Before the tones' check: a power over the limit is the more important news.
            _check_power(*checked[-1], None, wiring)
            if (key := (demodulation.slots, demodulation.window)) not in resolved:
                check_demodulation(demodulation)
                resolved.add(key)
        except InputError as error:
            raise RequestError(str(error), index) from None
    levels = Levels(
        *(_level(line, [p for _, p in checked], wiring) for line in ("readout", "drive"))
    )
    for index, (request, peaks) in enumerate(checked):
        try:
            _check_power(request, peaks, levels, wiring)
        except InputError as error:
            raise RequestError(str(error), index) from None
    return levels


def check_at_levels(request: Request, levels: Levels, wiring: Wiring) -> None:
    """The limits again, with the leakage of generators that are set for stronger pulses."""
    _check_power(request, _Peaks.of(request), levels, wiring)


@dataclass(frozen=True)
class _Peaks:
    """A request's largest amplitudes at the fridge's input, in √mW."""

    readout: float
    drive: float
    both: float

    @classmethod
    def of(cls, request: Request) -> "_Peaks":
        shots = {id(shot): shot for shot in request.shots}.values()
        crests = [(_crest(s.readout), _crest(s.drive), _crest(s.readout + s.drive)) for s in shots]
        return cls(*map(max, zip(*crests, strict=True)))


def _crest(pulses: Sequence[Pulse]) -> float:
    steps = []
    for pulse in pulses:
        size = sum(amplitude(tone.power) for tone in pulse.tones)
        # An injected delay may move a pulse either way. Pulses that only touch do not add.
        start = pulse.start + min(pulse.delay, 0)
        end = pulse.start + max(pulse.delay, 0) + pulse.duration - 1e-12
        if end > start:
            steps += [(start, size), (end, -size)]
    crest = total = 0.0
    for _, step in sorted(steps):
        total += step
        crest = max(crest, total)
    return crest


def _check_power(request: Request, peaks: _Peaks, levels: Levels | None, wiring: Wiring) -> None:
    """Without `levels`, the pulses alone. With them, leakage and images add to the crest."""
    added = dict.fromkeys(("readout", "drive"), 0.0)
    lines: list[Line] = ["readout"] if request.drive_frequency is None else ["readout", "drive"]
    for line in lines if levels else ():
        leakage, image = spurs(wiring, line, request.mixers)
        full_scale = amplitude(getattr(levels, line) - wiring.attenuation(line))
        added[line] = leakage * full_scale + image * getattr(peaks, line)
    pulses = "the pulses, with the generators' leakage," if levels else "the pulses"
    cure = "Lower the powers in the settings."
    if sum(added.values()) > peaks.both / 4:
        cure = "Lower min_generator_level, or add attenuation."
    if (power := decibels(peaks.both + sum(added.values()))) > wiring.max_fridge_power + 1e-9:
        raise InputError(
            f"max_fridge_power: {pulses} peak at {power:.{2 if levels else 1}f} dBm, over the "
            f"limit of {wiring.max_fridge_power:g} dBm. {cure}"
        )
    power = decibels(peaks.readout + added["readout"])
    if (volts := digitizer_volts(power, wiring)) > wiring.max_digitizer_input:
        raise InputError(
            f"max_digitizer_input: at {power:.1f} dBm {pulses} would put {volts:.3g} V on the "
            f"digitizer, over the limit of {wiring.max_digitizer_input:g} V. {cure}"
        )
    for line in () if levels else lines:
        _check_iq_amplitude(line, decibels(getattr(peaks, line)), wiring)


def _check_iq_amplitude(line: Line, peak: float, wiring: Wiring) -> None:
    excess = peak + wiring.attenuation(line) + headroom(wiring, line) - wiring.max_generator_level
    if excess > 0:
        raise InputError(
            f"max_iq_amplitude: at max_generator_level the {line} pulses need "
            f"{wiring.max_iq_amplitude * amplitude(excess):.3g} V, over the limit of "
            f"{wiring.max_iq_amplitude:g} V. Lower the powers in the settings."
        )


def _level(line: Line, peaks: list[_Peaks], wiring: Wiring) -> float:
    peak = decibels(max((getattr(each, line) for each in peaks), default=0.0))
    needed = peak + wiring.attenuation(line) + headroom(wiring, line)
    level = math.ceil(max(needed, wiring.min_generator_level) * 10) / 10
    return min(level, wiring.max_generator_level)
