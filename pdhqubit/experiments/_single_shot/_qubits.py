"""The qubits that one pulse reads: one of them, or all that the config lists."""

import math
import operator
from functools import reduce
from typing import Any

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.config import Qubit, with_unit
from pdhqubit.engine import Setup, rack_limits
from pdhqubit.pulses import (
    Channel,
    PulseSequence,
    Remedy,
    Unworkable,
    broad_pulses,
    combinations,
    drive_frequency,
    drive_starts,
    hertz,
    plan_tones,
)


def prefixes(setup: Setup) -> dict[str, str]:
    """What each qubit's columns begin with."""
    if reads_several(setup):
        return {name: f"{name}_" for name in setup.config.qubits}
    return {setup.qubit_name: ""}


def one_round(setup: Setup, **shape: Any) -> list[PulseSequence]:
    """Sequences with every qubit as often in g as in e. `shape` goes to `measure`."""
    names, empty = prefixes(setup), PulseSequence()
    starts = drive_starts({name: setup.config.qubits[name] for name in names})

    def readout(herald: bool) -> PulseSequence:
        each = (
            empty.measure(
                herald=herald,
                qubit=channel.name,
                carrier_power=channel.carrier_power,
                sideband_power=channel.sideband_power,
                modulation_frequency=channel.modulation,
                **shape,
            )
            for channel in channels_of(setup)
        )
        return reduce(operator.or_, each)

    def preparation(name: str, state: int) -> PulseSequence:
        turned = empty.wait(starts[name]).rotate(state * math.pi, qubit=name)
        return turned.label(**{names[name] + "prepared": state})

    before, after = readout(herald=True) if setup.settings.herald else empty, readout(herald=False)
    return [
        before + reduce(operator.or_, map(preparation, names, states)) + after
        for states in combinations(len(names)).tolist()
    ]


def reads_several(setup: Setup) -> bool:
    return setup.settings.qubit is None and len(setup.config.qubits) > 1


def channels_of(setup: Setup) -> list[Channel]:
    settings, several = setup.settings, reads_several(setup)
    return [
        Channel(
            name,
            (qubit.resonator_frequency, qubit.resonator_frequency + qubit.dispersive_shift),
            qubit.linewidth,
            qubit.carrier,
            (several and qubit.modulation_frequency) or settings.modulation_frequency,
            _power(setup, qubit, "carrier_power"),
            _power(setup, qubit, "sideband_power"),
        )
        for name, qubit in setup.config.qubits.items()
        if name in prefixes(setup)
    ]


def _usual(setup: Setup, name: str) -> float:
    """What a setting is when nobody gives it."""
    model = type(setup.settings)
    defaults = model.defaults_from(setup.config, setup.config.qubit(None)[1])
    return defaults.get(name, model.model_fields[name].default)


def _power(setup: Setup, qubit: Qubit, name: str) -> float:
    """The qubit's own from the config, unless the setting gives one for all."""
    own, common = getattr(qubit, name), getattr(setup.settings, name)
    if not reads_several(setup) or common != _usual(setup, name):
        return common
    # What is safe for the first qubit says nothing about one that has not been tuned.
    return min(common, type(setup.settings).model_fields[name].default) if own is None else own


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


def check_together(setup: Setup) -> None:
    """Refuse qubits that cannot be read together, and give options that would work."""
    _check_settings(setup)
    qubits, channels, problems, cures = setup.config.qubits, channels_of(setup), [], []
    try:
        plan_tones(channels, rack_limits(channels, setup.config, setup.wiring))
    except Unworkable as refusal:
        problems.append(f"the tones cannot share a pulse: {refusal}")
        if refusal.remedy is None:
            raise _cannot_read_together(problems[0], setup) from None
        cures += _options(refusal.remedy, setup)
    if broad := broad_pulses(qubits):
        problems.append(broad[0])
        if broad[1] is None:
            raise _cannot_read_together(broad[0], setup)
        qubits = qubits | broad[1]
        for name, qubit in broad[1].items():
            cures.append(f"--set qubits.{name}.pi_duration={_typed(qubit.pi_duration, 's')}")
            cures.append(f"--set qubits.{name}.pi_power={_typed(qubit.pi_power, 'dBm')}")
    band = setup.wiring.capabilities.drive.iq_bandwidth
    if drive_frequency(qubits, band) is None:
        span = np.ptp([qubit.frequency for qubit in qubits.values()])
        raise _cannot_read_together(
            f"they span {hertz(span)}, and the drive generator cannot reach them all within "
            f"±{hertz(band)} with its leakage and images clear of them",
            setup,
        )
    if problems:
        raise InputError(f"qubits: {problems[0]}. This works: {' '.join(cures)}")


def _cannot_read_together(problem: str, setup: Setup) -> InputError:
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
