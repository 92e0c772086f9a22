"""The transmon: drive, decay, coherence, projection and ionisation. Limits are 4 sigma."""

import numpy as np
import pytest
from scipy.signal import lfilter
from scipy.stats import kstest

import fridge_bench
from fridge_bench import (
    AWG_RATE,
    IDEAL,
    MIDWAY,
    baseband,
    core,
    demodulate,
    fidelity,
    pdh,
    peak_volts,
    pi_pulse,
    s21,
    tones,
)

bench, ideal = fridge_bench.bench, fridge_bench.ideal

SHOTS = 2000
COLD = {"t1": 21e-6, "t2": 3.876e-6}
# A resonator that settles in 30 ns shows the level at once: it passes g and blocks e.
FAST = {"linewidth": 20e6, "dispersive_shift": -100e6, "resonator_frequency": MIDWAY + 100e6}
GLANCE = tones(200e-9, (0, -37))


def excited(capture):
    return np.abs(demodulate(capture, window=slice(40, 45))[:, 0]) < peak_volts(-37) / 2


def share(probability, shots=SHOTS, slack=0.01):
    """`slack` is for the decay between the drive and the look."""
    return pytest.approx(
        probability, abs=4 * np.sqrt(probability * (1 - probability) / shots) + slack
    )


def run(b, drives, looks, period=400e-6):
    """Drives as (seconds, field); `looks` are the times of the readouts."""
    look = b.readout_wave(GLANCE)
    drive = core([[(at, b.drive_wave(field)) for at, field in drives]], SHOTS, period)
    readout = core([[(at, look) for at in looks]], SHOTS, period)
    capture = b.acquire(b.playback(readout, drive), SHOTS * len(looks), record_size=64)
    return excited(capture).reshape(SHOTS, -1)


@pytest.mark.parametrize("turn", [0, 0.3, 0.5, 1])
def test_rabi(ideal, turn):
    b = ideal(FAST | {"t1": 21e-6, "t2": 42e-6})
    assert run(b, [(0, pi_pulse(turn))], [0.12e-6]).mean() == share(np.sin(np.pi * turn / 2) ** 2)


@pytest.mark.parametrize("detuning", [0, 2e6, -5e6])
def test_a_detuned_square_drive(ideal, detuning):
    b = ideal(FAST | {"t1": 21e-6, "t2": 42e-6, "frequency": 5.968e9 + detuning})
    rabi = 100e6 * 10 ** (-30 / 20)
    general = np.hypot(rabi, detuning)
    expected = (rabi / general * np.sin(np.pi * general * 120e-9)) ** 2
    assert run(b, [(0, tones(120e-9, (-100e6, -30)))], [0.14e-6]).mean() == share(expected)


@pytest.mark.parametrize("change", ["drive_rf", "drive_gate", "narrow"])
def test_a_drive_that_does_not_arrive(ideal, change):
    b = ideal(FAST | COLD)
    if change == "narrow":
        b.drive.wideband = False
    else:
        b.fridge.unplugged(change)
    assert not run(b, [(0, pi_pulse())], [0.12e-6]).any()


def test_t1_thermal_population_and_preparation_error(ideal):
    b = ideal(FAST | COLD | {"thermal_population": 0.1, "preparation_error": 0.25})
    seen = run(b, [(5e-6, pi_pulse())], [0, 5.12e-6, 26.12e-6]).mean(axis=0)
    prepared = 0.75 * 0.9 + 0.25 * 0.1
    assert list(seen) == [share(0.1), share(prepared), share(0.1 + (prepared - 0.1) / np.e)]


def test_a_short_period_leaves_population_behind(ideal):
    b = ideal(FAST | COLD)
    seen = run(b, [(0, pi_pulse())], [0.12e-6], period=10e-6).mean()
    assert seen == share(1 / (1 + np.exp(-10 / 21)))


@pytest.mark.parametrize("wait", [1e-6, 2e-6, 2.5e-6, 4e-6])
def test_ramsey(ideal, wait):
    b = ideal(FAST | COLD | {"frequency": 5.968e9 + 0.5e6, "anharmonicity": -1e9})
    seen = run(b, [(0, pi_pulse(0.5)), (wait, pi_pulse(0.5))], [wait + 0.12e-6]).mean()
    # Each pulse's own length adds about 20 ns of precession.
    fringe = np.cos(2 * np.pi * 0.5e6 * (wait + 20e-9)) * np.exp(-wait / 3.876e-6)
    assert seen == share((1 + fringe) / 2)


def test_a_readout_projects(ideal):
    b = ideal(FAST | {"t1": 40e-6, "t2": 80e-6})
    halves = [(0, pi_pulse(0.5)), (1e-6, pi_pulse(0.5))]
    assert run(b, halves, [1.12e-6]).mean() > 0.97
    first, second = run(b, halves, [0.2e-6, 1.2e-6]).T
    assert (first.mean(), second.mean()) == (share(0.5), share(0.5))
    assert np.mean(first == second) == share(0.5)


def test_a_weak_readout_dephases_by_the_difference_of_the_fields(ideal):
    b = ideal(FAST | {"t1": 40e-6, "t2": 80e-6})
    halves = [(0, pi_pulse(0.5)), (1.5e-6, pi_pulse(0.5))]
    faint = b.readout_wave(tones(1e-6, (0, -64)), trigger=False)
    readout = core([[(0.2e-6, faint), (1.62e-6, b.readout_wave(GLANCE))]], SHOTS, 400e-6)
    drive = core([[(at, b.drive_wave(field)) for at, field in halves]], SHOTS, 400e-6)
    seen = excited(b.acquire(b.playback(readout, drive), SHOTS, record_size=64))
    photons = 10 ** ((-64 - 80 - 30) / 10) * 1e-6 / (6.626e-34 * MIDWAY)
    dephasing = 0.9 * photons * abs(1 - 1 / (1 - 10j)) ** 2
    assert seen.mean() == share((1 + np.exp(-dephasing - 1.5 / 80)) / 2)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("detuning", [0, 150e3])
def test_a_long_weak_drive_saturates(ideal, continuous, detuning):
    b = ideal(FAST | COLD | {"frequency": 5.968e9 + detuning})
    drives = [(0, tones(100e-6, (-100e6, -66)))]
    if continuous:
        b.drive.iq_enabled, b.drive.gate, drives = False, "open", []
        b.drive.frequency, b.drive.level = 5.968e9, -46
    saturation = (2 * np.pi * 100e6 * 10 ** (-66 / 20)) ** 2 * 21e-6 * 3.876e-6
    expected = saturation / 2 / (1 + saturation + (2 * np.pi * detuning * 3.876e-6) ** 2)
    assert run(b, drives, [99e-6]).mean() == share(expected)


def test_a_jump_within_a_pulse_rings_over_to_the_other_level(ideal):
    b = ideal({"t1": 3e-6, "t2": 6e-6})
    z, t = baseband(b.shots(tones(30e-6, (0, -44)), 200, (pi_pulse(),), record_size=7500))
    z = z / (z[:, -20:].mean(axis=1, keepdims=True) / s21(MIDWAY))
    z, t = z[:, 40:], t[0, 40:]
    poles = 2j * np.pi * np.array([1, -1]) * 1.189e6 / 2 - np.pi * 594e3
    steady = 1 - s21(MIDWAY, np.arange(2))
    stays = 1 - steady[1] * (1 - np.exp(poles[1] * t))
    jumps = []
    for record in z:
        at = np.argmax(np.abs(record - stays) > 0.01)
        after = np.arange(at, min(at + 500, len(t)))
        free = (1 - record[at] - steady[0]) * np.exp(poles[0] * (t[after] - t[at]))
        assert np.abs(1 - steady[0] - free - record[after]).max() < 0.015
        jumps.append(t[at])
    late = np.array([jump - 1e-6 for jump in jumps if jump > 1e-6])
    assert kstest(late, "expon", args=(0, 3e-6)).pvalue > 1e-4


def mist(b, detuning, power, shots=1000):
    """Both measurements of each shot, of the incident carrier, with g where theory has it."""
    b.tune(6.7717e9)
    b.readout.level = 11
    measure = b.readout_wave(tones(2e-6, (0, -42)))
    probe = b.readout_wave(tones(2e-6, (-detuning, power), edge=100e-9), trigger=False)
    readout = core([[(2e-6, measure), (8e-6, probe), (14e-6, measure)]], shots)
    drive = core([[(1.8e-6, b.drive_wave(pi_pulse(0.5)))]], shots)
    z = demodulate(b.acquire(b.playback(readout, drive), 2 * shots)).reshape(-1, 2)
    return z / peak_volts(-42)


def outcomes(z):
    """0, 1 or 2 for g, e or higher, without noise: the sizes alone tell them apart."""
    size = np.abs(z)
    ground = np.median(size[:, 0])
    return np.where(size < ground - 0.05, 1, np.where(size > ground + 0.01, 2, 0))


@pytest.mark.parametrize(
    ("detuning", "quiet", "ionised"),
    [(0, -41, -37), (1e6, -39, -35), (2e6, -32, -28), (5e6, -22, -18), (10e6, -15, -10)],
)
def test_ionisation_sets_in_later_with_detuning(bench, detuning, quiet, ionised):
    b = bench(noise=0)
    for power, low, high in ((quiet, 0, 0.04), (ionised, 0.1, 1)):
        first, second = outcomes(mist(b, detuning, power)).T
        assert low <= np.mean(second[first == 1] == 2) < high
        assert np.mean(first == 2) < 0.01  # neither the readout nor the last shot leaves any


@pytest.mark.parametrize("detuning", [20e6, 40e6])
def test_far_probes_do_not_ionise(bench, detuning):
    assert np.mean(outcomes(mist(bench(noise=0), detuning, -10)) == 2) < 0.01


def photons(field, level=0):
    """In the paper's resonator at each sample, for a carrier midway: its equation, stepped."""
    flux = 10 ** ((-80 - 30) / 10) / (6.62607e-34 * MIDWAY)
    decay = np.exp((2j * np.pi * (0.5 - level) * 1.189e6 - np.pi * 594e3) / AWG_RATE)
    entering = np.sqrt(0.9 * np.pi * 594e3 * flux) / AWG_RATE
    return np.abs(lfilter([entering], [1, -decay], np.pad(field, (0, 4800)))) ** 2


# The qubits' step is 1 / 150 MHz.
@pytest.mark.parametrize("modulation", [24e6, 25e6, 26e6, 37.5e6, 50e6, 75e6, 150e6])
@pytest.mark.parametrize("phase", [0, 1.0])
def test_ionisation_follows_every_beat_between_tones(ideal, modulation, phase):
    power = -12 + 20 * np.log10(modulation / 25e6)
    parts = (-modulation, power, np.pi - phase), (0, -42), (modulation, power, phase)
    field = tones(2e-6, *parts, edge=100e-9)
    b = ideal({"t1": 200e-6, "t2": 400e-6, "critical_photons": 120})
    b.readout.level = 35
    probe = b.readout_wave(field, trigger=False)
    look = b.readout_wave(tones(2e-6, (0, -50)))
    b.fridge.output_gain(89)
    readout = core([[(0, probe), (6e-6, look)]], 4000, 4e-3)
    z = demodulate(b.acquire(b.playback(readout), 4000))[:, 0] / peak_volts(-42)
    expected = -np.expm1(-np.sum((photons(field) / 120) ** 6) * 1e6 / AWG_RATE)
    assert 0.05 < expected < 0.6
    assert np.mean(np.abs(z) > abs(s21(MIDWAY, 2)) - 0.03) == share(expected, 4000, 0.003)


def test_ionisation_follows_the_power_at_the_chip(bench):
    b = bench(**IDEAL)
    b.fridge.seed(3)
    plain = mist(b, 0, -37)
    b.fridge.seed(3)
    b.fridge.extra_loss(3)
    b.fridge.input_loss(17)
    assert np.array_equal(mist(b, 0, -37), plain)
    b.fridge.input_loss(20)
    assert np.mean(outcomes(mist(b, 0, -37) * 10 ** (3 / 20)) == 2) < 0.01


def test_the_fitted_single_shot_figures(bench):
    b = bench()
    for locked in (True, False):
        b.readout.external_reference = locked
        capture = b.shots(pdh(), 5000, (None, pi_pulse()))
        lower, carrier, upper = demodulate(capture, (-30e6, 0, 30e6)).T
        scissors = carrier**2 * np.conj(lower * upper)
        beat = fidelity(carrier * upper.conj() + lower * carrier.conj())
        assert min(beat, fidelity(scissors / np.abs(scissors))) > 0.84
        if locked:
            assert 0.853 < fidelity(carrier) < 0.883
            assert abs(fidelity(carrier) - beat) < 0.015
            differential = np.angle(-carrier[::2] / lower[::2]).std() / np.sqrt(1000)
            assert 0.2 < np.degrees(differential) < 0.73
        else:
            assert fidelity(carrier) < 0.58
