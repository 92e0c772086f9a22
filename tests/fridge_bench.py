"""Drives the simulated fridge directly, with hand-made playbacks and no instrument twins."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pdhqubit_twins._fridge import Fridge
from pdhqubit_twins._rack import find_rack
from pdhqubit_twins._signals import CaptureSetup, CorePlayback, GeneratorState, Playback, Wave

AWG_RATE = 2.4e9
IF = 50e6
MIDWAY = 6.7725e9 - 1.189e6 / 2
PERIOD = 200e-6
READOUT_AT = 2e-6  # in a shot; the readout wave starts here, and its pulse 100 ns later
IDEAL = {
    "noise": 0,
    "leakage_i": 0,
    "leakage_q": 0,
    "image_gain": 0,
    "image_phase": 0,
    "compression": 0,
    "dispersion": 0,
    "wander": 0,
    "jpa_tilt": 0,
    "jpa_bandwidth": 1e12,
    "mixer_gain": 0,
    "mixer_phase": 0,
    "mixer_offset_i": 0,
    "mixer_offset_q": 0,
    "lo_frequency_error": 0,
}
PERFECT = {
    "t1": 1e3,
    "t2": 2e3,
    "thermal_population": 0,
    "preparation_error": 0,
    "critical_photons": 1e12,
}

_names = itertools.count()


def samples(seconds):
    return round(seconds * AWG_RATE)


def tones(duration, *parts, edge=0.0):
    """√mW at the fridge's input, from (Hz, dBm) or (Hz, dBm, radians)."""
    t = np.arange(samples(duration)) / AWG_RATE
    field = sum(10 ** (p[1] / 20) * np.exp(1j * (2 * np.pi * p[0] * t + sum(p[2:]))) for p in parts)
    if edge:
        field = field * np.sin(np.pi / 2 * np.clip(np.minimum(t, duration - t) / edge, 0, 1)) ** 2
    return field


def pdh(carrier=-42, sideband=-45, modulation=30e6, duration=2e-6, offset=0.0):
    lower, upper = (offset - modulation, sideband, np.pi), (offset + modulation, sideband)
    return tones(duration, lower, (offset, carrier), upper)


def pi_pulse(share=1.0, offset=-100e6):
    return share * tones(100e-9, (offset, -20), edge=50e-9)


def wave(field, full_scale, *, lead=100e-9, late=0, trigger=True):
    """The gate is open throughout, and the trigger marker rises at the start."""
    before = samples(lead) + late
    size = -(-(samples(lead) + len(field) + 96) // 16) * 16
    volts = np.zeros((2, size), np.float32)
    scaled = 0.5 * field / 10 ** (full_scale / 20)
    volts[:, before : before + len(field)] = scaled.real, scaled.imag
    markers = np.ones((2, size), bool)
    markers[1] = trigger & (np.arange(size) < 96)
    return Wave(volts, markers)


def core(shots, repeats, period=PERIOD):
    """`shots` is a list of shots, each a list of (seconds, wave), and is played `repeats` times."""
    waves = list({id(w): w for shot in shots for _, w in shot}.values())
    index = [waves.index(w) for shot in shots for _, w in shot]
    start = [k * samples(period) + samples(at) for k, shot in enumerate(shots) for at, _ in shot]
    cycle = len(shots) * samples(period)
    starts = np.add.outer(cycle * np.arange(repeats), np.array(start, np.int64)).ravel()
    return CorePlayback(
        tuple(waves), np.tile(np.array(index, np.int64), repeats), starts, cycle * repeats
    )


class Bench:
    """A fridge with three generators set as the rig sets them. Levels are at the fridge's input."""

    def __init__(self, qubits=None, detection="heterodyne", **parameters):
        self.fridge = Fridge(f"bench{next(_names)}", qubits, detection)
        rack = find_rack(self.fridge.name)
        self.physics = rack.physics
        on = GeneratorState(output=True, external_reference=True)
        modulated = replace(on, iq_enabled=True, wideband=True, gate="high")
        self.readout = rack.generators["readout"] = replace(modulated, level=-36 + 20)
        self.drive = rack.generators["drive"] = replace(modulated, frequency=6.068e9, level=1)
        self.lo = rack.generators["lo"] = replace(on, level=13)
        self.tune(MIDWAY)
        self.awg_locked = True
        self.setup = CaptureSetup(
            250e6, 600, 1, 300e-9, "External1", 0.7, True, (True, True), (2.5, 2.5), (0, 0), True
        )
        for name, value in parameters.items():
            self.fridge.parameters[name].set(value)

    def tune(self, frequency):
        self.readout.frequency, self.lo.frequency = frequency, frequency - IF
        self.readout.retunes += 1
        self.lo.retunes += 1

    def readout_wave(self, field, **options):
        return wave(field, self.readout.level + self.readout.crest_factor - 20, **options)

    def drive_wave(self, field):
        return wave(field, self.drive.level - 20, trigger=False)

    def playback(self, readout, drive=None):
        return Playback(AWG_RATE, (drive, readout), self.awg_locked)

    def acquire(self, playback, records, **setup):
        self.physics.arm(replace(self.setup, records=records, **setup))
        self.physics.play(playback)
        return self.physics.collect(100.0)

    def sequence(self, field, repeats, drives=(None,), period=PERIOD):
        """One shot for each of `drives`, which end as the readout's gate opens."""
        pulse = self.readout_wave(field)
        waves = [None if d is None else self.drive_wave(d) for d in drives]
        at = max([READOUT_AT] + [w.volts.shape[1] / AWG_RATE for w in waves if w])
        shots = [[(at + 40e-9 - w.volts.shape[1] / AWG_RATE, w)] if w else [] for w in waves]
        readout = core([[(at, pulse)]], repeats * len(drives), period)
        return self.playback(readout, core(shots, repeats, period))

    def shots(self, field, repeats=1, drives=(None,), period=PERIOD, **setup):
        playback = self.sequence(field, repeats, drives, period)
        return self.acquire(playback, repeats * len(drives), **setup)


def volts(capture):
    return (capture.codes[0] + 1j * capture.codes[1].astype(np.float32)) * (2.5 / 65536)


def baseband(capture, rate=250e6):
    """The records turned back by the IF against their time stamps, and the pulse's own time."""
    since = np.arange(capture.codes[0].shape[1]) / rate
    turned = volts(capture) * np.exp(-2j * np.pi * IF * since)
    turned *= np.exp(-2j * np.pi * (IF * capture.fraction % 1))[:, None]
    return turned, capture.first_sample[:, None] + since - 400e-9


def demodulate(capture, offsets=(0.0,), window=slice(125, 525)):
    """(records, tones) in volts; the window is 0.4 to 2.0 µs of the pulse."""
    offsets = np.array(offsets)
    since = np.arange(window.start, window.stop) / 250e6
    basis = np.exp(-2j * np.pi * since[:, None] * (IF + offsets)) * (2.5 / 65536 / len(since))
    basis = basis.astype(np.complex64)
    z = capture.codes[0][:, window] @ basis + capture.codes[1][:, window] @ (1j * basis)
    cycles = IF * capture.fraction[:, None] + offsets * (capture.first_sample[:, None] - 400e-9)
    return z * np.exp(-2j * np.pi * (cycles % 1))


def fidelity(values):
    """Of alternating g and e, with the best threshold along the line between their means."""
    axis = values[1::2].mean() - values[::2].mean()
    order = np.argsort((values * np.conj(axis)).real)
    return 0.5 + np.cumsum(np.where(order % 2, -1, 1)).max() / len(values)


@pytest.fixture
def bench():
    """Makes benches, and closes their fridges afterwards."""
    made = []

    def make(*arguments, **parameters):
        made.append(Bench(*arguments, **parameters))
        return made[-1]

    yield make
    for each in made:
        each.fridge.close()


@pytest.fixture
def ideal(bench):
    """Makes benches with no noise, no flaw and a qubit that stays as it is put."""

    def make(qubit=(), **parameters):
        return bench({"q1": PERFECT | dict(qubit)}, **IDEAL | parameters)

    return make


def peak_volts(dbm):
    """At the digitizer, of a tone that passes the resonator by."""
    return np.sqrt(2 * 50 * 10 ** ((dbm + 21 - 30) / 10))


def s21(frequency, level=0, resonator=6.7725e9):
    return 1 - 0.9 / (1 + 2j * (frequency - resonator + level * 1.189e6) / 594e3)
