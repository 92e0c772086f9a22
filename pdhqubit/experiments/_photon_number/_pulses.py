"""The three kinds of point. Each is complete in itself, so none needs another's phase."""

import math
from typing import NamedTuple

import numpy as np

from pdhqubit.config import Qubit
from pdhqubit.engine import Point, Setup
from pdhqubit.experiments._shared._preparation import prepare
from pdhqubit.pulses import PulseSequence, Request, Tone, Window

DARK = -200.0  # dBm: a pulse that opens the gate, and brings nothing else
NOISE = -1  # the label `prepared` of a record with no tone
_SPARE = 100e-9  # between the window and the pulse's end, for an error in the time of flight
_OFFSETS = 3 * np.sinh(np.linspace(-2.3, 2.3, 17)) / np.sinh(2.3)  # linewidths from a resonance


class Timing(NamedTuple):
    """Seconds, all from the config's qubit."""

    readout: float
    window_start: float
    window_length: float
    probe: float
    ring_down: float  # from the probe to the second π/2 pulse

    @classmethod
    def of(cls, qubit: Qubit) -> "Timing":
        readout = round(float(np.clip(1.5 / qubit.linewidth, 1.5e-6, 50e-6)), 7)
        start = round(0.25 * readout, 7)
        pair = max(min(1 / qubit.linewidth, (qubit.t2 or qubit.t1) / 2), 0.6e-6)
        probe, ring_down = round(0.4 * pair, 8), round(0.6 * pair, 8)
        return cls(readout, start, readout - start - _SPARE, probe, ring_down)


def clearest_carrier(qubit: Qubit) -> float:
    """Where the fields of g and e differ most: midway, or near g once the two lines part."""
    shift = qubit.dispersive_shift
    apart = math.sqrt(max(shift**2 - qubit.linewidth**2, 0))
    return round(qubit.resonator_frequency + (shift - math.copysign(apart, shift)) / 2, -2)


def readout_point(setup: Setup, power: float) -> Point:
    """Does this power tell g from e?"""
    carrier = clearest_carrier(setup.qubit)
    shots = [prepare(setup, state) + _read(setup, carrier, power) for state in (0, 1)]
    return Point("readout", {"power": power}, _request(setup, shots, [carrier]))


def spectrum_point(setup: Setup, qubit: Qubit, power: float) -> Point:
    """The resonator in g and in e, around where `qubit` has it; and the amplifier's noise."""
    wiring, middle = setup.wiring, qubit.resonator_frequency + qubit.dispersive_shift / 2
    frequency = abs(wiring.intermediate_frequency)
    reach = min(0.9 * frequency, wiring.digitizer_bandwidth - frequency)
    offsets = np.add.outer(
        qubit.dispersive_shift * np.array([-0.5, 0.5]), qubit.linewidth * _OFFSETS
    )
    tones = np.round(middle + offsets.ravel().clip(-reach, reach), -2).tolist()
    steps = [(tone, power, state) for tone in tones for state in (0, 1)]
    steps += [(tones[0], DARK, NOISE)] * 6
    origin = setup.qubit.resonator_frequency
    shots = [
        (prepare(setup, state) + _read(setup, tone, strength)).label(
            prepared=state, detuning=tone - origin
        )
        for tone, strength, state in steps
    ]
    return Point("spectrum", {}, _request(setup, shots, tones), {"power": power})


def ramsey_point(setup: Setup, probe: Tone, readout: Tone) -> Point:
    """A fringe of four phases with the probe and another without, beside g and e."""
    timing = Timing.of(setup.qubit)
    starts = [prepare(setup, state) for state in (0, 1)]
    for strength in (probe.power, DARK):
        probed = PulseSequence().x90().probe(timing.probe, [(probe.frequency, strength)])
        starts += [probed.wait(timing.ring_down).x90(turn * math.pi / 2) for turn in range(4)]
    read = _read(setup, readout.frequency, readout.power)
    shots = [(start + read).label(step=step) for step, start in enumerate(starts)]
    request = _request(setup, shots, [probe.frequency, readout.frequency])
    notes = {"probe_frequency": probe.frequency, "readout_power": readout.power}
    return Point("ramsey", {"power": probe.power}, request, notes)


def _read(setup: Setup, frequency: float, power: float) -> PulseSequence:
    duration = Timing.of(setup.qubit).readout
    return PulseSequence().probe(duration, [(frequency, power)], record={"carrier": frequency})


def _request(setup: Setup, shots: list[PulseSequence], tones: list[float]) -> Request:
    """The generator stands aside: its leakage could rival the probe, which is very weak."""
    timing, middle = Timing.of(setup.qubit), round((min(tones) + max(tones)) / 2, -6)
    aside = round(max(tones) - middle + 10e6, -6)
    end = timing.window_start + timing.window_length
    return setup.request(
        shots,
        setup.settings.shots,
        middle + aside,
        intermediate_frequency=setup.wiring.intermediate_frequency + aside,
        window=Window(
            timing.window_start, timing.window_length, end, setup.config.readout.time_of_flight
        ),
    )
