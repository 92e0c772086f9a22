"""The path from the AWG to the digitizer, against closed forms."""

from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from scipy.signal import lfilter

import fridge_bench
from fridge_bench import (
    AWG_RATE,
    IDEAL,
    IF,
    MIDWAY,
    PERFECT,
    baseband,
    core,
    demodulate,
    pdh,
    peak_volts,
    pi_pulse,
    s21,
    tones,
    volts,
)
from pdhqubit_twins._signals import Wave

bench, ideal = fridge_bench.bench, fridge_bench.ideal

AWAY = {"resonator_frequency": 8e9}
SETTLED = slice(1050, 1550)  # 4.1 to 6.1 µs of a pulse


def integrated(field, detuning, times):
    """What a hanger passes, by stepping its equation of motion."""
    field = np.append(field, np.zeros(6000))
    decay = np.exp((2j * np.pi * detuning - np.pi * 594e3) / AWG_RATE)
    half = np.pi * 594e3 / AWG_RATE / 2
    passed = field - 0.9 * lfilter([half, half * decay], [1, -decay], field)
    return np.interp(times, np.arange(len(field)) / AWG_RATE, passed, left=0)


def mismatch(measured, expected):
    """The largest difference, of the largest value, with the generators' phase taken out."""
    turn = np.vdot(expected, measured)
    return np.abs(measured - expected * turn / abs(turn)).max() / np.abs(expected).max()


@pytest.mark.parametrize("detuning", [-3e6, -0.3e6, 0, 0.2e6, 30e6])
def test_three_tones_settle_at_the_hangers_s21(ideal, detuning):
    b = ideal()
    b.tune(6.7725e9 + detuning)
    offsets = np.array([-30e6, 0, 30e6])
    z = demodulate(b.shots(pdh(-48, -48, duration=6.4e-6), record_size=1600), offsets, SETTLED)
    expected = peak_volts(-48) * s21(6.7725e9 + detuning + offsets) * [-1, 1, 1]
    assert mismatch(z[0], expected) < 2e-3


@pytest.mark.parametrize("rate", [250e6, 500e6, 1e9, 2e9])
@pytest.mark.parametrize("level", [0, 1])
def test_ring_up_and_down_at_every_rate(ideal, rate, level):
    b = ideal({"anharmonicity": -1e9})
    field = tones(1.5e-6, (0.4e6, -44), (-20e6, -46), edge=100e-9)
    drives = (pi_pulse() if level else None,)
    capture = b.shots(field, drives=drives, sample_rate=rate, record_size=round(3e-6 * rate))
    z, t = baseband(capture, rate)
    detuning = 6.7725e9 - level * 1.189e6 - MIDWAY
    assert mismatch(z[0], peak_volts(0) * integrated(field, detuning, t[0])) < 4e-3


def test_a_pulse_cut_into_plays_or_started_off_the_grid_is_the_same_pulse(ideal):
    b = ideal()
    field = tones(2e-6, (0, -42), (25e6, -48), edge=100e-9)
    whole = b.readout_wave(field)
    cuts = [0, 331, 1600, 1700, 4000, None]
    plays = [
        (2e-6 + (a + 5) / AWG_RATE, Wave(whole.volts[:, a:z], whole.markers[:, a:z]))
        for a, z in pairwise(cuts)
    ]
    z, t = baseband(b.acquire(b.playback(core([plays], 1)), 1, record_size=900))
    assert mismatch(z[0], peak_volts(0) * integrated(field, 1.189e6 / 2, t[0])) < 4e-3


def test_back_to_back_plays_make_a_continuous_tone(ideal):
    b = ideal()
    steady = b.readout_wave(tones(1e-6, (1e6, -48)), lead=0)
    steady = Wave(steady.volts[:, :2400], steady.markers[:, :2400])
    capture = b.acquire(b.playback(core([[(0, steady)]], 200, period=1e-6)), 30)
    size = np.abs(volts(capture)[5:])
    assert size == pytest.approx(peak_volts(-48) * abs(s21(MIDWAY + 1e6)), rel=5e-3)


def test_an_unmodulated_generator_needs_no_awg(ideal):
    b = ideal()
    b.readout.iq_enabled, b.readout.gate, b.readout.level = False, "open", -28
    b.physics.arm(replace(b.setup, records=3, trigger_source="Immediate"))
    z = demodulate(b.physics.collect(1.0))
    assert np.abs(z) == pytest.approx(peak_volts(-48) * abs(s21(MIDWAY)), rel=2e-3)


def test_time_of_flight_and_shifted_waves_delay_the_tones(ideal):
    b = ideal(AWAY, time_of_flight=310e-9)
    waves = [b.readout_wave(pdh(), late=late) for late in range(78)]
    capture = b.acquire(b.playback(core([[(2e-6, w)] for w in waves], 1)), 78)
    _, carrier, upper = demodulate(capture, (-30e6, 0, 30e6), slice(100, 500)).T
    delay = 10e-9 + np.arange(78) / AWG_RATE
    assert np.abs(np.angle(upper / carrier * np.exp(2j * np.pi * 30e6 * delay))).max() < 2e-3


def test_leakage_and_image_follow_the_flaws_and_yield_to_the_trims(ideal):
    b = ideal(AWAY, leakage_i=0.3, leakage_q=-0.4, image_gain=0.2, image_phase=2)
    b.readout.level = 0

    def spectrum():
        return np.abs(demodulate(b.shots(tones(2e-6, (20e6, -26))), (-20e6, 0, 20e6))[0])

    image, leakage, tone = spectrum()
    assert leakage == pytest.approx(0.005 * peak_volts(-20), rel=0.02)
    assert image / tone == pytest.approx(np.hypot(0.2 / 8.686, np.radians(2)) / 2, rel=0.02)
    b.readout.leakage_i, b.readout.leakage_q = -0.3, 0.4
    b.readout.gain_imbalance, b.readout.quadrature_error = -0.2, -2
    assert spectrum()[0] == pytest.approx(image, rel=0.01)
    b.readout.impairments_enabled = True
    assert spectrum()[:2].max() < 2e-4 * tone


def test_compression_makes_third_order_products_and_full_scale_clips(ideal):
    b = ideal(AWAY, compression=0.02)
    b.readout.level, b.readout.crest_factor = -3, 3
    pair = tones(2e-6, (10e6, -26.03), (20e6, -26.03))
    product = abs(demodulate(b.shots(pair), (30e6,), slice(100, 500))[0, 0])
    assert product == pytest.approx(0.02 / 8 * peak_volts(-20), rel=0.03)
    clipped = abs(demodulate(b.shots(tones(2e-6, (0, -14))))[0, 0])
    assert clipped == pytest.approx(0.98 * peak_volts(-20), rel=2e-3)


def test_the_generators_band_and_the_digitizers(ideal):
    b = ideal(AWAY)

    def passed(offset):
        size = np.abs(volts(b.shots(tones(2e-6, (offset, -42))))[0, 125:500]).mean()
        return size / peak_volts(-42)

    assert passed(-100e6) == pytest.approx(1, abs=0.01)
    assert passed(90e6) < 0.01  # 140 MHz at the digitizer
    b.readout.wideband = False
    assert passed(-100e6) < 0.01
    assert passed(-45e6) == pytest.approx(1, abs=0.01)


def test_the_jpa_is_lopsided_and_the_lines_disperse(ideal):
    b = ideal(AWAY, jpa_bandwidth=200e6, jpa_tilt=2e-8, dispersion=5e-17, jpa_frequency=MIDWAY)
    lower, carrier, upper = demodulate(b.shots(pdh()), (-30e6, 0, 30e6))[0]
    assert 20 * np.log10(abs(upper / lower)) == pytest.approx(1.2, abs=0.04)
    assert abs(lower * upper / carrier**2) == pytest.approx(10**-0.3 / 1.09, rel=5e-3)
    assert np.angle(-lower * upper / carrier**2) == pytest.approx(-2 * np.pi * 5e-17 * 9e14, 0.02)
    b.fridge.jpa_enabled(False)
    b.fridge.extra_loss(-6)
    off = np.abs(demodulate(b.shots(pdh()), (-30e6, 0, 30e6))[0])
    assert off == pytest.approx(peak_volts(np.array([-45, -42, -45]) - 20 + 6), rel=5e-3)


def test_the_mixers_flaws_and_the_channels_settings(ideal):
    b = ideal(AWAY, mixer_gain=1, mixer_phase=10, mixer_offset_i=0.02)
    capture = b.shots(tones(2e-6, (0, -42)), ranges=(0.5, 2.5), offsets=(0.1, 0))
    one = capture.codes[0][0, 100:500] * 0.5 / 65536 + 0.1
    two = capture.codes[1][0, 100:500] * 2.5 / 65536
    turn = np.exp(-2j * np.pi * IF * np.arange(400) / 250e6)
    assert one.mean() == pytest.approx(0.02, abs=1e-4)
    ratio = 10 ** (1 / 20) * np.exp(1j * np.radians(10 - 90))
    assert (two @ turn) / (one @ turn) == pytest.approx(ratio, abs=3e-3)
    assert b.shots(pdh(), enabled=(True, False)).codes[1] is None


def test_a_loud_tone_clips(ideal):
    b = ideal(AWAY)
    b.readout.level = 1
    assert b.shots(tones(2e-6, (0, -20)), ranges=(0.5, 2.5)).overrange == (True, False)


@pytest.mark.parametrize(
    ("change", "upper", "image"),
    [
        (lambda b: None, 1, 0),
        (lambda b: b.fridge.swapped_readout_iq(True), 0, 1),
        (lambda b: b.fridge.unplugged("readout_q"), 0.5, 0.5),
        (lambda b: b.fridge.unplugged("readout_i"), 0.5, 0.5),
        (lambda b: b.fridge.unplugged("channel2"), 0.5, 0),
        (lambda b: b.fridge.swapped_iq(True), 0, 0),
        (lambda b: b.fridge.unplugged("readout_gate"), 0, 0),
        (lambda b: b.fridge.unplugged("readout_rf"), 0, 0),
        (lambda b: b.fridge.unplugged("lo"), 0, 0),
        (lambda b: setattr(b.readout, "output", False), 0, 0),
        (lambda b: setattr(b.readout, "gate", "low"), 0, 0),
        (lambda b: setattr(b.lo, "output", False), 0, 0),
        (lambda b: setattr(b.lo, "frequency", 1e9), 0, 0),
        (lambda b: setattr(b.lo, "frequency", MIDWAY - IF + 40e6), 0, 1),
    ],
)
def test_wrong_cables_and_settings(ideal, change, upper, image):
    b = ideal(AWAY)
    change(b)
    z = demodulate(b.shots(tones(2e-6, (20e6, -42))), (20e6, -20e6))[0]
    assert np.abs(z) / peak_volts(-42) == pytest.approx([upper, image], abs=5e-3)


def test_qubits_share_the_line_and_are_driven_in_turn(bench):
    resonators = 6.7725e9 + np.array([-30e6, -10e6, 0, 25e6])
    offsets = [-100e6, 150e6, -370e6, 390e6]
    qubits = {
        f"q{k}": PERFECT | {"resonator_frequency": r, "frequency": 6.068e9 + offset}
        for k, (r, offset) in enumerate(zip(resonators, offsets, strict=True))
    }
    b = bench(qubits, **IDEAL)
    b.readout.level = -10
    carriers = np.array([-30e6, -10e6, 0, 25e6])
    field = tones(6.4e-6, *((carrier, -48) for carrier in carriers))
    states = [(0, 0, 0, 0), (1, 0, 0, 0), (0, 1, 0, 1), (1, 1, 1, 1)]
    drives = [
        np.concatenate([pi_pulse(k, offset) for k, offset in zip(flips, offsets, strict=True)])
        for flips in np.abs(np.diff(states, axis=0, prepend=0))
    ]
    z = demodulate(b.shots(field, 1, drives, record_size=1600), carriers, SETTLED)
    dips = [
        sum(1 - s21(MIDWAY + carriers, k, r) for k, r in zip(state, resonators, strict=True))
        for state in states
    ]
    assert mismatch(z, peak_volts(-48) * (1 - np.array(dips))) < 2e-3


def test_the_power_meter_reads_the_peak_of_the_envelope(ideal):
    b = ideal()
    peaks = b.fridge.watch_power()
    assert peaks == {"drive": -np.inf, "readout": -np.inf}
    b.shots(tones(1e-6, (0, -46), (10e6, -46)), 1, (fridge_bench.pi_pulse(),))
    assert peaks == pytest.approx({"drive": -20, "readout": -46 + 6.02}, abs=0.01)
    b.readout.iq_enabled, b.readout.gate, b.readout.level = False, "open", 25
    assert b.fridge.watch_power() == {"drive": -np.inf, "readout": pytest.approx(5)}
