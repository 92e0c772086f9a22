"""Clocks, triggers, seeding, faults and the instrument itself."""

import gc
import hashlib
import os
import subprocess
import sys
import time
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from qcodes.instrument import Instrument
from qcodes.station import Station

import fridge_bench
from fridge_bench import MIDWAY, PERFECT, demodulate, pdh, pi_pulse, tones
from pdhqubit_twins import Fridge, _clock, _physics
from pdhqubit_twins._oscillators import Oscillators
from pdhqubit_twins._rack import find_rack
from pdhqubit_twins._truth import Truth

bench, ideal = fridge_bench.bench, fridge_bench.ideal


def degrees(b, shots=1):
    return np.degrees(np.unwrap(np.angle(demodulate(b.shots(pdh(), shots))[:, 0])))


def stamps(capture):
    """Of the triggers, from the first."""
    since = (capture.seconds - capture.seconds[0]) + (capture.fraction - capture.fraction[0])
    return since - (capture.first_sample - capture.first_sample[0])


def test_the_carrier_drifts_by_the_lo_error_against_the_time_stamps(ideal):
    b = ideal(lo_frequency_error=-60e-6)
    times, phases, offsets = [], [], set()
    for _ in range(12):
        capture = b.shots(pdh())
        times.append(capture.seconds[0] + capture.fraction[0])
        phases.append(np.angle(demodulate(capture)[0, 0]))
        offsets.add(round(capture.first_sample[0] * 1e12))
        b.fridge.sleep(3600.000_000_123)
    left = np.unwrap(phases) - 2 * np.pi * 60e-6 * np.array(times)
    assert np.degrees(np.ptp(left)) < 0.1  # 5 ps at the IF
    assert len(offsets) > 5
    assert all(296_000 < offset <= 300_000 for offset in offsets)


def test_the_wander_is_wide_and_has_little_slope_on_any_seed():
    times, truth = np.arange(0, 7200, 60.0), Truth()
    cycles = np.array([Oscillators(seed, {}).path_delay(truth, times) for seed in range(300)])
    cycles *= MIDWAY
    assert np.abs(np.polyfit(times, cycles.T, 1)[0]).max() < 5e-6
    peaks = 360 * np.abs(cycles).max(axis=1)
    assert 13 < peaks.min() < 19 < peaks.max() <= 20


def test_a_retune_brings_a_new_phase_and_the_phase_setting_turns_it(ideal):
    b = ideal()
    before = degrees(b)
    b.readout.phase = 40
    assert (degrees(b) - before) % 360 == pytest.approx(40, abs=0.1)
    phasors = []
    for _ in range(40):
        b.readout.retunes += 1
        phasors.append(np.exp(1j * np.radians(degrees(b))))
    assert abs(np.mean(phasors)) < 0.5


@pytest.mark.parametrize(
    ("unlock", "hertz"),
    [
        (lambda b: setattr(b.readout, "external_reference", False), 677),
        (lambda b: setattr(b.readout, "reference_frequency", 100e6), 677),
        (lambda b: b.fridge.unplugged("readout_reference"), 677),
        (lambda b: b.fridge.fault("lost_reference"), 677),
        (lambda b: setattr(b.lo, "external_reference", False), 0.7 * 677),
    ],
)
def test_a_free_generator_runs_off_and_diffuses(ideal, unlock, hertz):
    b = ideal()
    unlock(b)
    steps = np.diff(degrees(b, 1000))
    assert steps.mean() == pytest.approx(360 * hertz * 200e-6, abs=0.3)
    assert steps.std() == pytest.approx(2, rel=0.1)


def test_a_free_awg_or_digitizer_shows(ideal):
    b = ideal()
    assert stamps(b.shots(pdh(), 500)) == pytest.approx(np.arange(500) * 200e-6, abs=1e-14)
    b.awg_locked = False
    capture = b.shots(pdh(), 500)
    assert stamps(capture)[-1] == pytest.approx(499 * 200e-6 / (1 + 2e-6), abs=1e-12)
    _, carrier, upper = demodulate(capture, (-30e6, 0, 30e6)).T
    assert np.degrees(np.ptp(np.angle(upper / carrier / (upper / carrier)[0]))) < 0.3
    b.awg_locked, b.setup = True, replace(b.setup, external_reference=False)
    assert np.diff(degrees(b, 500)).mean() == pytest.approx(360 * 50 * 200e-6, rel=1e-3)


def test_triggers_that_never_come_or_come_too_soon(ideal):
    b = ideal()
    for setup in ({"trigger_level": 2.0}, {"trigger_source": "Software"}):
        assert b.shots(pdh(), 4, **setup) is None
    late = b.shots(pdh(), 1, rising_edge=False, trigger_delay=260e-9)
    assert np.abs(demodulate(late)) == pytest.approx(np.abs(demodulate(b.shots(pdh()))), rel=0.01)
    crowded = b.sequence(tones(0.5e-6, (0, -42)), 9, period=2.8e-6)
    assert stamps(b.acquire(crowded, 5)) == pytest.approx(np.arange(5) * 5.6e-6)
    before = b.fridge.now()
    assert b.acquire(crowded, 6) is None
    assert b.physics.acquired() == 5
    assert b.fridge.now() - before == pytest.approx(100, abs=1e-3)
    b.fridge.unplugged("trigger")
    assert b.shots(pdh()) is None


def test_arming_late_stopping_early_and_playing_twice(ideal):
    b = ideal()
    playback = b.sequence(pdh(), 10)
    b.physics.play(playback)
    b.physics.arm(replace(b.setup, records=10))
    assert b.physics.playing()
    assert b.physics.collect(1.0) is None
    assert not b.physics.playing()
    assert b.physics.acquired() == 7
    b.physics.play(playback)
    b.fridge.sleep(300e-6)
    b.physics.stop()
    assert b.physics.collect(1.0) is None
    assert b.physics.acquired() == 9
    b.physics.play(playback)
    z = demodulate(b.physics.collect(1.0))
    assert z == pytest.approx(np.full((10, 1), z[0, 0]), rel=2e-3)
    assert b.physics.playing()
    b.physics.disarm()
    assert b.physics.collect(0) is None


def fingerprint(b):
    b.fridge.seed(7)
    b.readout.external_reference = False
    digest = hashlib.sha256()
    start = b.fridge.now()
    for point in range(1, 3):
        b.tune(MIDWAY)
        capture = b.shots(pdh(), 400, (None, pi_pulse()))
        for part in (*capture.codes, capture.first_sample, capture.seconds, capture.fraction):
            digest.update(part.tobytes())
        b.fridge.sleep(start + 60.1 * point - b.fridge.now())
    return digest.hexdigest()


def test_qubits_followed_on_threads_give_the_same_records(bench, monkeypatch):
    b = bench({"q1": {}, "q2": {"resonator_frequency": 6.7735e9}})
    alone = fingerprint(b)
    monkeypatch.setattr("pdhqubit_twins._synthesis._EVENTS_WORTH_A_THREAD", 0)
    assert fingerprint(b) == alone


def test_a_seed_gives_the_same_records_whatever_ran_before_in_any_process(bench):
    b = bench()
    first = fingerprint(b)
    b.shots(pdh(-38), 50, (pi_pulse(),))
    before = b.fridge.now()
    assert fingerprint(b) == first
    assert b.fridge.now() > before + 120
    code = "import fridge_bench as f, test_fridge_time as t; print(t.fingerprint(f.Bench()))"
    paths = os.pathsep.join([*map(str, Path(__file__).parents[:2]), *sys.path])
    environment = os.environ | {"NUMBA_NUM_THREADS": "1", "PYTHONPATH": paths}
    other = subprocess.check_output([sys.executable, "-c", code], env=environment, text=True)
    assert other.strip() == first


def test_another_seed_gives_other_records(bench):
    b = bench()
    first = b.shots(pdh()).codes[0]
    b.fridge.seed(1)
    assert abs(np.corrcoef(first, b.shots(pdh()).codes[0])[0, 1]) < 0.3


def test_real_time_waits_only_for_what_is_left_and_changes_no_record(bench, monkeypatch):
    class Wall:
        now, longest = 0.0, 0.0
        time = staticmethod(time.time)

        def perf_counter(self):
            return self.now

        def sleep(self, seconds):
            self.now, self.longest = self.now + seconds + 1e-9, max(self.longest, seconds)

    b, wall = bench(), Wall()
    b.fridge.seed(0)
    virtual = [b.shots(pdh(), 1000) for _ in range(2)]
    monkeypatch.setattr(_clock, "time", wall)
    monkeypatch.setattr(_physics, "time", wall)
    b.fridge.real_time(True)
    b.fridge.seed(0)
    for expected in virtual:
        wall.now += 0.5
        started, before = wall.now, b.fridge.now()
        b.physics.arm(replace(b.setup, records=1000))
        b.physics.play(b.sequence(pdh(), 1000))
        wall.now += 0.0501
        assert (b.physics.acquired(), b.physics.playing()) == (251, True)
        assert b.physics.collect(0.1) is None
        capture = b.physics.collect(0.1)
        assert wall.now - started == pytest.approx(0.2, abs=1e-4)
        assert b.fridge.now() - before == pytest.approx(0.2, abs=1e-4)
        assert not b.physics.playing()
        assert np.array_equal(capture.codes, expected.codes)
    assert wall.longest <= 0.05


def test_memory_does_not_grow_in_a_sweep(bench):
    b = bench()

    def sweep():
        for _ in range(15):
            b.tune(b.readout.frequency + 1e3)
            b.shots(pdh(), 2, (pi_pulse(),))
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    b.shots(pdh(), 2, (pi_pulse(),))
    tracemalloc.start()
    try:
        held = sweep()
        assert sweep() < 1.05 * held
    finally:
        tracemalloc.stop()


def test_a_lost_trigger_and_a_burst_strike_when_told(bench):
    b = bench({"q1": PERFECT}, fault="lost_trigger", fault_after=2, fault_count=2)
    assert [b.shots(pdh(), 6) is None for _ in range(5)] == [False, False, True, True, False]
    b.fridge.seed(0)
    b.fridge.fault_after(0)
    spacing = np.diff(stamps(b.acquire(b.sequence(pdh(), 7), 6))) / 200e-6
    assert spacing == pytest.approx([1, 1, 2, 1, 1])
    b.fridge.fault("overrange")
    assert [any(b.shots(pdh(), 6).overrange) for _ in range(3)] == [True, True, False]


def test_wire_faults_strike_their_instrument_only(bench):
    b = bench(fault="visa_timeout", fault_after=1)
    assert not b.physics.fault("visa_timeout", "readout")
    b.shots(pdh())
    assert not b.physics.fault("visa_timeout", "lo")
    assert not b.physics.fault("dropped_connection", "readout")
    assert [b.physics.fault("visa_timeout", "readout") for _ in range(2)] == [True, False]
    b.fridge.fault_instrument("lo")
    b.fridge.fault_count(-1)
    assert all(b.physics.fault("visa_timeout", "lo") for _ in range(5))
    b.fridge.unplugged("awg_reference")
    assert b.physics.fault("lost_reference", "awg")
    assert not b.physics.fault("lost_reference", "digitizer")


def test_a_generator_that_lost_its_reference_locks_again(ideal):
    b = ideal(fault="lost_reference", fault_after=1)
    locked, free, again = (degrees(b, 20) for _ in range(3))
    assert np.ptp(free) > 500
    assert again == pytest.approx(locked, abs=0.1)


def test_the_fridge_loads_from_a_station_and_leaves_no_rack(tmp_path):
    file = tmp_path / "station.yaml"
    file.write_text(
        "instruments:\n  cold:\n    type: pdhqubit_twins.Fridge\n"
        "    init: {qubits: {a: {t1: 1.0e-5}, b: }, detection: square_law}\n"
        "    parameters: {extra_loss: {initial_value: 3}, b.linewidth: {initial_value: 1.0e+6}}\n",
        encoding="utf-8",
    )
    rack = find_rack("cold")
    fridge = Station(config_file=str(file), default=False).load_instrument("cold")
    try:
        assert rack.physics is not None
        assert (fridge.a.t1(), fridge.b.t1(), fridge.b.linewidth()) == (1e-5, 21e-6, 1e6)
        assert fridge.snapshot(update=True)["parameters"]["extra_loss"]["value"] == 3
        assert abs(fridge.now() - time.time()) < 60
        for name, value in (("extra_loss", float("nan")), ("fault", "fire"), ("seed", 0.5)):
            with pytest.raises((ValueError, TypeError)):
                fridge.parameters[name].set(value)
    finally:
        fridge.close()
    assert rack.physics is None
    assert find_rack("cold") is not rack


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"detection": "homodyne"}, "heterodyne or square_law"),
        ({"qubits": {}}, "1 to 8"),
        ({"qubits": {"seed": {}}}, "cannot name a qubit"),
        ({"qubits": {"q1": {"linewdith": 1e6}}}, "did you mean 'linewidth'"),
        ({"qubits": {"q1": {"frequency": 5.968}}}, "must be between"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        Fridge("refused", **arguments)
    assert not Instrument.exist("refused")
