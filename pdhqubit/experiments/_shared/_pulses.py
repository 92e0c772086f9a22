"""The pulses of the paper: a pi pulse, and a readout of a carrier between two sidebands."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from pdhqubit.config import Config, Precompensation, Qubit
from pdhqubit.engine import Setup
from pdhqubit.pulses import Pulse, Record, Request, Shot, Tone, Window
from pdhqubit.signal import TONES

RING_DOWN = 300e-9  # a record goes on this long after its pulse
_SETTLING = 20e-9  # between the drive and the readout
# The drive generator sits above the qubits. Its leakage and images then lie on the side away
# from their e-f transitions.
_DRIVE_OFFSET = 100e6


@dataclass(frozen=True)
class Probe:
    """The tones that read one qubit, and the names under which they come back."""

    tones: tuple[Tone, ...]
    recorded: tuple[tuple[str, float], ...]


def three_tones(
    setup: Setup,
    carrier: Tone,
    modulation_frequency: float,
    sideband_power: float,
    *,
    jpa: bool = True,
    precompensation: Precompensation | None = None,
    prefix: str = "",
) -> Probe:
    """Recorded as lower, carrier and upper; or, behind a square-law detector, as `pdh`.

    The config's precompensation applies unless another is given.
    """
    jpa = jpa and not setup.wiring.square_law
    fix = precompensation or setup.config.precompensation_for(modulation_frequency, jpa)
    lower = Tone(
        carrier.frequency - modulation_frequency,
        sideband_power + fix.lower_gain,
        carrier.phase + math.pi + math.radians(fix.lower_phase),  # as phase modulation has it
    )
    upper = Tone(
        carrier.frequency + modulation_frequency,
        sideband_power + fix.upper_gain,
        carrier.phase + math.radians(fix.upper_phase),
    )
    tones = (lower, carrier, upper)
    if setup.wiring.square_law:
        return Probe(tones, ((prefix + "pdh", modulation_frequency),))
    names = (prefix + name for name in TONES)
    return Probe(tones, tuple(zip(names, (tone.frequency for tone in tones), strict=True)))


def one_tone(tone: Tone, name: str = "carrier") -> Probe:
    return Probe((tone,), ((name, tone.frequency),))


def rotation(qubit: Qubit, angle: float = math.pi, start: float = 0.0) -> Pulse:
    """The config's pi pulse, scaled in amplitude."""
    tone = Tone(qubit.frequency, qubit.pi_power + 20 * math.log10(angle / math.pi))
    return Pulse(start, qubit.pi_duration, (tone,), edge=qubit.pi_duration / 2)


def readout_shot(
    probes: Sequence[Probe],
    duration: float,
    *,
    drive: Sequence[Pulse] = (),
    after: float = 0.0,
    delay: float = 0.0,
    **labels: float,
) -> Shot:
    """One recorded pulse, just `after` the time kept for the drive, whether or not it plays."""
    start = after + _SETTLING
    tones = tuple(tone for probe in probes for tone in probe.tones)
    record = Record(start, tuple(named for probe in probes for named in probe.recorded))
    pulse = Pulse(start, duration, tones, delay=delay)
    return Shot((pulse,), (record,), tuple(drive), tuple(labels.items()))


def prepared_shot(
    qubit: Qubit, state: int, probe: Probe, duration: float, **options: float
) -> Shot:
    """Prepare g (0) or e (1) and read it. Options are `delay` and further labels."""
    drive = [rotation(qubit)] if state else []
    return readout_shot(
        [probe], duration, drive=drive, after=qubit.pi_duration, prepared=state, **options
    )


def config_window(config: Config) -> Window:
    readout = config.readout
    record_end = readout.duration + RING_DOWN
    return Window(readout.window_start, readout.window_length, record_end, readout.time_of_flight)


def request(
    config: Config, shots: Sequence[Shot], repeats: int, generator: float, **changes: Any
) -> Request:
    """A request with the config's timing and corrections, but for the `changes`."""
    driven = {tone.frequency for shot in shots for pulse in shot.drive for tone in pulse.tones}
    usual = Request(
        shots=tuple(shots),
        repeats=repeats,
        period=config.readout.shot_period,
        window=config_window(config),
        readout_frequency=generator,
        drive_frequency=max(driven) + _DRIVE_OFFSET if driven else None,
        mixers=config.mixers,
    )
    return replace(usual, **changes)
