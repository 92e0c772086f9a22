"""The qubits that one pulse reads: one of them, or all that the config lists."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.config import Qubit, with_unit
from pdhqubit.engine import Setup
from pdhqubit.experiments._shared._pulses import Probe, readout_shot, rotation, three_tones
from pdhqubit.pulses import (
    Channel,
    Line,
    Remedy,
    Shot,
    Tone,
    TonePlan,
    Unworkable,
    broad_pulses,
    combinations,
    drive_frequency,
    drive_starts,
    hertz,
    plan_tones,
    quietest_phases,
)
from pdhqubit.rig import DIGITIZER_BANDWIDTH, IQ_BANDWIDTH, IQ_FULL_SCALE, Wiring, digitizer_volts


@dataclass(frozen=True)
class Register:
    qubits: dict[str, Qubit]  # by the prefix of their columns
    probes: list[Probe]
    generator: float
    tuning: dict[str, Any] = field(default_factory=dict)  # further fields of the request
    notes: dict[str, float] = field(default_factory=dict)  # of the plan, for the summary

    def shots(self, duration: float, **options: float) -> list[Shot]:
        """One round, with every qubit as often in g as in e. Options are `delay` and labels."""
        starts = drive_starts(self.qubits)
        pulses = [rotation(qubit, start=starts[prefix]) for prefix, qubit in self.qubits.items()]
        return [
            readout_shot(
                self.probes,
                duration,
                drive=[pulse for pulse, state in zip(pulses, row, strict=True) if state],
                after=max(pulse.end for pulse in pulses),
                **{p + "prepared": state for p, state in zip(self.qubits, row, strict=True)},
                **options,
            )
            for row in combinations(len(pulses)).tolist()
        ]


def reads_several(setup: Setup) -> bool:
    return setup.settings.qubit is None and len(setup.config.qubits) > 1


def channels_of(setup: Setup) -> list[Channel]:
    settings = setup.settings
    return [
        Channel(
            name,
            (qubit.resonator_frequency, qubit.resonator_frequency + qubit.dispersive_shift),
            qubit.linewidth,
            qubit.carrier,
            qubit.modulation_frequency or settings.modulation_frequency,
            _power(setup, qubit, "carrier_power"),
            _power(setup, qubit, "sideband_power"),
        )
        for name, qubit in setup.config.qubits.items()
    ]


def _usual(setup: Setup, name: str) -> float:
    """What a setting is when nobody gives it."""
    model = type(setup.settings)
    defaults = model.defaults_from(setup.config, setup.config.qubit(None)[1])
    return defaults.get(name, model.model_fields[name].default)


def _power(setup: Setup, qubit: Qubit, name: str) -> float:
    """The qubit's own from the config, unless the setting gives one for all."""
    own, common = getattr(qubit, name), getattr(setup.settings, name)
    return common if own is None or common != _usual(setup, name) else own


def register_of(setup: Setup) -> Register:
    """Refuses qubits that cannot be read together, and says what would work."""
    settings, config = setup.settings, setup.config
    if not reads_several(setup):
        _, qubit = config.qubit(settings.qubit)
        carrier = Tone(qubit.carrier, settings.carrier_power)
        probe = three_tones(setup, carrier, settings.modulation_frequency, settings.sideband_power)
        return Register({"": qubit}, [probe], qubit.carrier)
    _check_settings(setup)
    channels = channels_of(setup)
    plan, drive = _plans(setup, channels)
    probes, crest_factor = _quiet_probes(setup, channels)
    tuning = {"drive_frequency": drive}
    notes = {"generator_frequency": plan.generator, "drive_frequency": drive}
    if plan.lo is not None:
        tuning["intermediate_frequency"] = plan.generator - plan.lo
        notes["lo_frequency"] = plan.lo
    qubits = {f"{name}_": qubit for name, qubit in config.qubits.items()}
    return Register(qubits, probes, plan.generator, tuning, notes | {"crest_factor": crest_factor})


def _check_settings(setup: Setup) -> None:
    settings, qubits = setup.settings, setup.config.qubits
    if len({name.lower() for name in qubits}) < len(qubits):
        raise InputError("qubits: two names differ only in case, as columns cannot. Rename one.")
    usual = _usual(setup, "modulation_frequency")
    overruled = all(qubit.modulation_frequency for qubit in qubits.values())
    if overruled and settings.modulation_frequency != usual:
        raise InputError(
            "modulation_frequency: read together, each qubit has its own from the config. Change "
            f"those, as in --set qubits.{next(iter(qubits))}.modulation_frequency="
            f"{_typed(settings.modulation_frequency, 'Hz')}."
        )


def _plans(setup: Setup, channels: list[Channel]) -> tuple[TonePlan, float]:
    """The readout's plan, and the drive generator's frequency."""
    qubits, problems, cures = setup.config.qubits, [], []
    try:
        plan = plan_tones(channels, _line(setup, channels))
    except Unworkable as refusal:
        problems.append(f"the tones cannot share a pulse: {refusal}")
        if refusal.remedy is None:
            raise _hopeless(problems[0], setup) from None
        cures += _options(refusal.remedy, setup)
    if broad := broad_pulses(qubits):
        problems.append(broad[0])
        if broad[1] is None:
            raise _hopeless(broad[0], setup)
        qubits = qubits | broad[1]
        for name, qubit in broad[1].items():
            cures.append(f"--set qubits.{name}.pi_duration={_typed(qubit.pi_duration, 's')}")
            cures.append(f"--set qubits.{name}.pi_power={_typed(qubit.pi_power, 'dBm')}")
    if (drive := drive_frequency(qubits, IQ_BANDWIDTH)) is None:
        span = np.ptp([qubit.frequency for qubit in qubits.values()])
        raise _hopeless(
            f"they span {hertz(span)}, and the drive generator cannot reach them all within "
            f"±{hertz(IQ_BANDWIDTH)} with its leakage and images clear of them",
            setup,
        )
    if problems:
        raise InputError(f"qubits: {problems[0]}. This works: {' '.join(cures)}")
    return plan, drive


def _hopeless(problem: str, setup: Setup) -> InputError:
    first = next(iter(setup.config.qubits))
    return InputError(
        f"qubits: {problem}. Leave some out of the config, or read one at a time. "
        f"This works: --set qubit={first}"
    )


def _options(remedy: Remedy, setup: Setup) -> list[str]:
    options = [
        f"--set qubits.{name}.modulation_frequency={_typed(frequency, 'Hz')}"
        for name, frequency in remedy.modulations.items()
    ]
    qubits = setup.config.qubits
    if options and all(
        q.modulation_frequency or n in remedy.modulations for n, q in qubits.items()
    ):
        usual = _usual(setup, "modulation_frequency")
        if setup.settings.modulation_frequency != usual:  # no qubit would be left to use it
            options.append(f"--set modulation_frequency={_typed(usual, 'Hz')}")
    for key in ("carrier_power", "sideband_power") if remedy.weaken else ():
        powers = {f"qubits.{name}.{key}": _power(setup, q, key) for name, q in qubits.items()}
        if set(powers.values()) == {getattr(setup.settings, key)}:
            powers = {key: getattr(setup.settings, key)}
        options += [f"--set {k}={_typed(p - remedy.weaken, 'dBm')}" for k, p in powers.items()]
    if remedy.sample_rate:
        options.append(f"--param rig.sample_rate={_typed(remedy.sample_rate, 'S/s')}")
    return options


def _typed(value: float, unit: str) -> str:
    return with_unit(value, unit).replace(" ", "")


def _line(setup: Setup, channels: list[Channel]) -> Line:
    wiring, config = setup.wiring, setup.config
    fixes = [config.precompensation_for(channel.modulation, True) for channel in channels]
    boost = max(0, *(gain for fix in fixes for gain in (fix.lower_gain, fix.upper_gain)))
    return Line(
        window=config.readout.window_length,
        generator_band=IQ_BANDWIDTH,
        digitizer_bands=DIGITIZER_BANDWIDTH,
        sample_rate=wiring.sample_rate,
        paired=wiring.paired,
        square_law=wiring.square_law,
        ceiling=_ceiling(wiring) - boost,
    )


def _ceiling(wiring: Wiring) -> float:
    """The highest peak, in dBm, that passes the limits and does not clip the digitizer."""
    backed_off = 20 * math.log10(wiring.max_iq_amplitude / IQ_FULL_SCALE)
    generator = wiring.max_generator_level + backed_off - wiring.readout_attenuation
    volts = min(wiring.max_digitizer_input, wiring.digitizer_range / 2)
    digitizer = (10 if wiring.square_law else 20) * math.log10(volts / digitizer_volts(0, wiring))
    return min(wiring.max_fridge_power, generator, digitizer)


def _quiet_probes(setup: Setup, channels: list[Channel]) -> tuple[list[Probe], float]:
    probes = [
        three_tones(
            setup,
            Tone(c.carrier, c.carrier_power),
            c.modulation,
            c.sideband_power,
            prefix=f"{c.name}_",
        )
        for c in channels
    ]
    frequencies, powers, phases = np.transpose(
        [[(tone.frequency, tone.power, tone.phase) for tone in probe.tones] for probe in probes],
        (2, 0, 1),
    )
    fields = 10 ** (powers / 20) * np.exp(1j * phases)
    turns, crest_factor = quietest_phases(frequencies, fields, setup.config.readout.duration)
    return [
        replace(probe, tones=tuple(replace(tone, phase=tone.phase + turn) for tone in probe.tones))
        for probe, turn in zip(probes, turns.tolist(), strict=True)
    ], crest_factor
