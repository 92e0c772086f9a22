"""Noise: its shape, its independence, its size, and the square-law detector."""

import numpy as np
import pytest
from scipy import stats

import fridge_bench
from fridge_bench import IDEAL, MIDWAY, PERFECT, demodulate, pdh, peak_volts, pi_pulse, s21, volts
from pdhqubit_twins._noise import fill_normal

bench = fridge_bench.bench

PHOTON = 6.62607015e-34 * MIDWAY


def photons(dbm, seconds=1.6e-6):
    return 10 ** ((dbm - 80 - 30) / 10) * seconds / PHOTON


def test_the_tails_are_gaussian():
    edges = np.array([0, 0.01, 0.5, 1, 2, 3, 4, 4.5, 5, np.inf])
    noise = np.empty((2000, 1200), np.float32)
    beyond, blocks = np.zeros(len(edges)), 25
    for block in range(blocks):
        fill_normal(noise, 12345, block * len(noise))
        size = np.abs(noise)
        beyond += [np.count_nonzero(size >= edge) for edge in edges]
    expected = -np.diff(2 * stats.norm.sf(edges)) * blocks * noise.size
    assert np.abs((-np.diff(beyond) - expected) / np.sqrt(expected)).max() < 4
    assert stats.kstest(noise[:200].ravel(), "norm").pvalue > 1e-4


def test_samples_channels_and_shots_are_independent(bench):
    b = bench(**IDEAL | {"noise": 1})
    b.readout.output = False
    one, again = (np.array(b.shots(pdh(), 1000).codes, np.float32) for _ in range(2))
    for noise in (np.concatenate([one, again]), np.abs(one)):
        noise = (noise - noise.mean()) / noise.std()
        power = np.abs(np.fft.rfftn(noise)) ** 2
        correlation = np.fft.irfftn(power, noise.shape, (0, 1, 2)).ravel()[1:] / noise.size
        assert np.abs(correlation).max() * np.sqrt(noise.size) < 6.5  # the largest of millions


@pytest.mark.parametrize(("jpa", "rate"), [(True, 250e6), (False, 250e6), (True, 1e9)])
def test_the_noise_is_the_vacuums_over_the_quantum_efficiency(bench, jpa, rate):
    b = bench(**IDEAL | {"noise": 1}, jpa_enabled=jpa, quantum_efficiency=0.2)
    b.readout.output = False
    noise = volts(b.shots(pdh(), 300, sample_rate=rate)).real.std() / np.sqrt(1.6e-6 * rate)
    expected = peak_volts(-42) / np.sqrt(4 * 0.2 * photons(-42)) * (1 if jpa else 5 / 10)
    assert noise == pytest.approx(expected, rel=0.01)


def test_tones_have_independent_gaussian_noise(bench):
    b = bench({"q1": PERFECT})
    z = demodulate(b.shots(pdh(), 4000), (-30e6, 0, 30e6))
    parts = np.concatenate([z.real, z.imag], axis=1)
    correlation = np.corrcoef(np.concatenate([parts[1:], parts[:-1]], axis=1).T) - np.eye(12)
    assert np.abs(correlation).max() < 4.5 / np.sqrt(4000)
    assert stats.kstest(stats.zscore(parts).ravel(), "norm").pvalue > 1e-4


def beat(capture, window=slice(125, 525)):
    """The conjugated beat at 30 MHz, which is the PDH signal times a gain."""
    t = capture.first_sample[:, None] + np.arange(window.start, window.stop) / 250e6 - 400e-9
    samples = capture.codes[0][:, window] * (2.5 / 65536)
    return np.mean(samples * np.exp(2j * np.pi * 30e6 * t), axis=1)


@pytest.mark.parametrize("detuning", [-0.3e6, 0.6e6, 30.2e6])
def test_the_square_law_beat_is_the_pdh_signal(bench, detuning):
    b = bench({"q1": PERFECT}, "square_law", **IDEAL)
    b.lo.output = False
    b.tune(6.7725e9 + detuning)
    capture = b.shots(pdh(duration=6.4e-6), record_size=1600)
    lower, carrier, upper = s21(6.7725e9 + detuning + np.array([-30e6, 0, 30e6])) * [-1, 1, 1]
    signal = carrier * np.conj(upper) + lower * np.conj(carrier)
    volts_per_unit = 4e12 * 10 ** ((-43.5 - 80 - 30) / 10)
    assert beat(capture, slice(1050, 1550))[0] == pytest.approx(signal * volts_per_unit, rel=0.01)
    assert not capture.codes[1].any()


def test_the_square_law_passes_heterodyne_and_levels_off_under_the_quantum_limit(bench):
    def signal_to_noise(detection, sideband):
        qubit = PERFECT | {"anharmonicity": -1e9}
        b = bench({"q1": qubit}, detection, **IDEAL | {"noise": 1})
        b.readout.level = 2
        clouds = []
        for drive in (None, pi_pulse()):
            b.fridge.seed(1)
            b.shots(pdh(), drives=(drive,))  # the qubit stays as this leaves it
            capture = b.shots(pdh(-45, sideband), 1500)
            assert not any(capture.overrange)
            clouds.append(beat(capture) if detection == "square_law" else demodulate(capture)[:, 0])
        apart = clouds[1].mean() - clouds[0].mean()
        return abs(apart) / (clouds[0] * np.conj(apart) / abs(apart)).real.std()

    heterodyne = signal_to_noise("heterodyne", -45)
    limit = heterodyne / np.sqrt(0.09)
    weak, stronger, strong, strongest = (
        signal_to_noise("square_law", sideband) for sideband in (-51, -45, -28, -25)
    )
    assert stronger / weak == pytest.approx(2, rel=0.15)
    assert stronger < heterodyne < strong
    assert strongest / strong < 1.15
    assert strongest / limit == pytest.approx(np.sqrt(2 / 3), rel=0.15)
    assert strongest < limit
