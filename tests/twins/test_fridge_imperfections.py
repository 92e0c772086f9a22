"""The amplifier's compression, and the resonators' frequency noise."""

from dataclasses import replace

import numpy as np
import pytest

import fridge_bench
from fridge_bench import MIDWAY, demodulate, pdh, peak_volts, tones
from pdhqubit_twins._frequency_noise import FrequencyNoise
from pdhqubit_twins._truth import QubitTruth

bench, ideal = fridge_bench.bench, fridge_bench.ideal

ONE_DECIBEL = -30  # dBm at the fridge's input


def compression(b, field, offsets):
    """Each tone over what the linear amplifier gives."""
    b.readout.level = 10
    both = []
    for power in (ONE_DECIBEL - 80, 0):
        b.fridge.jpa_compression_power(power)
        b.fridge.seed(1)
        both.append(demodulate(b.shots(field), offsets)[0])
    return both


def test_a_tone_at_the_compression_power_loses_one_decibel(ideal):
    b = ideal({"dip_depth": 0})
    squeezed, linear = compression(b, tones(2e-6, (10e6, ONE_DECIBEL)), (10e6,))
    assert squeezed / linear == pytest.approx(10 ** (-1 / 20), abs=1e-3)
    b.fridge.jpa_enabled(False)
    assert np.array_equal(*compression(b, tones(2e-6, (10e6, ONE_DECIBEL)), (10e6,)))


@pytest.mark.parametrize("modulation", [20e6, 30e6, 50e6])
@pytest.mark.parametrize(("share", "decibels"), [(0.01, -0.085), (0.111, -0.974), (0.3, -2.79)])
def test_the_pdh_signal_compresses_by_the_closed_form(ideal, modulation, share, decibels):
    sideband = ONE_DECIBEL + 10 * np.log10(share)
    field = pdh(sideband - 25, sideband, modulation, offset=-10e6)
    b = ideal({"resonator_frequency": MIDWAY - 10e6 + 200e3}, output_gain=98)
    signals = [
        carrier * np.conj(upper) + lower * np.conj(carrier)
        for lower, carrier, upper in compression(b, field, modulation * np.arange(-1, 2) - 10e6)
    ]
    found = 20 * np.log10(abs(signals[0].imag / signals[1].imag))
    assert found == pytest.approx(decibels, abs=0.02, rel=0.03)


def test_products_beyond_the_band_do_not_alias(ideal):
    b = ideal({"dip_depth": 0})
    squeezed, _ = compression(b, pdh(-90, ONE_DECIBEL - 6, 40e6), (-120e6, -130e6))
    real, alias = np.abs(squeezed) / peak_volts(ONE_DECIBEL - 6)
    assert real == pytest.approx(0.109 * 10**-0.6, rel=0.02)
    assert alias < real / 30


def resonance(b):
    """Hz above the carrier, from one long pulse with the sidebands as its reference."""
    capture = b.shots(pdh(-45, -45, duration=6e-6), record_size=1600)
    lower, carrier, upper = demodulate(capture, (-30e6, 0, 30e6), slice(1100, 1500))[0]
    dip = 1 - 2 * carrier / (upper - lower)
    return np.tan(np.angle(dip)) * 594e3 / 2


def test_the_resonator_drifts_from_the_last_seeding(ideal):
    b = ideal({"resonator_frequency": MIDWAY, "resonator_drift": 1e3})
    first = resonance(b)
    b.fridge.sleep(50)
    assert resonance(b) - first == pytest.approx(50e3, rel=0.02)
    b.fridge.seed(0)
    assert resonance(b) == pytest.approx(first, abs=300)


def series(count, length, pause=0.0, **truth):
    noise = FrequencyNoise(np.random.default_rng(1), np.random.default_rng(2))
    qubit = replace(QubitTruth(), **truth)
    starts = np.arange(count) * (length + pause)
    return np.array([noise.mean(qubit, start, start + length) for start in starts])


@pytest.mark.parametrize("length", [1e-3, 1.0])
def test_flicker_has_a_flat_allan_deviation(length):
    y = series(8192, length, resonator_flicker=1e-14) / 6.7725e9
    for blocks in (1, 4, 16):
        variance = np.mean(np.diff(y.reshape(-1, blocks).mean(axis=1)) ** 2) / 2
        assert variance / (2 * np.log(2) * 1e-14) == pytest.approx(1, abs=0.08 * blocks**0.5)


def test_the_fluctuator_switches_at_its_rate():
    f = series(8000, 1e-6, 0.01, fluctuator_shift=40e3, fluctuator_rate=5)
    assert np.abs(f) == pytest.approx(20e3)
    assert np.count_nonzero(np.diff(f)) == pytest.approx(8000 * -np.expm1(-0.1) / 2, rel=0.2)
    averaged = series(2000, 1, fluctuator_shift=40e3, fluctuator_rate=100)
    assert averaged.std() == pytest.approx(20e3 / np.sqrt(100), rel=0.1)
