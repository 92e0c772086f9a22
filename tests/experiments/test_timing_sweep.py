import numpy as np
import pytest

from lab import simulate
from pdhqubit.experiments._shared._sweep import stored_sweep
from pdhqubit.experiments._timing_sweep._analysis import analyze_timing
from sweep_lab import QUIET, cut_short, drawn, mean_tones


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("timing")
    return simulate("timing-sweep", folder, {"fridge.noise": 0.2}, points=31, shots=60)


def test_delays_distort_the_pdh_signal_and_leave_the_scissors_phase(run):
    results = run.results
    assert results["pdh_distortion"] > 0.5 > results["pdh_noise"]
    assert 0.5 < results["scissors_distortion_deg"] / results["scissors_noise_deg"] < 1.5
    assert results["pdh_undone"] == pytest.approx(results["pdh_noise"], rel=0.5)
    assert not run.warnings
    assert "With timing errors" in drawn(run.figure())


@pytest.mark.parametrize(("awg", "digitizer"), [(32e-9, 0), (0, 224e-9)])
def test_each_instrument_applies_the_delay_that_is_stored(tmp_path, awg, digitizer):
    limits = {"awg_delay_max": awg, "digitizer_delay_max": digitizer}
    run = simulate("timing-sweep", tmp_path, QUIET, points=7, shots=50, **limits)
    summary = run.summary()
    for name, limit in (("awg_delay", awg), ("digitizer_delay", digitizer)):
        assert limit / 3 <= summary[name].max() <= limit
    lateness = (summary["digitizer_delay"] - summary["awg_delay"]).values
    for k in (0, 2, 4, 6):  # no tone is at the bottom of the dip
        turn = mean_tones(run.shots(k, "delayed")) / mean_tones(run.shots(k, "clean"))
        assert turn[2] / turn[1] == pytest.approx(np.exp(2j * np.pi * 30e6 * lateness[k]), abs=0.03)


def test_without_delays_only_noise_is_left(tmp_path):
    limits = {"awg_delay_max": 0, "digitizer_delay_max": 0}
    run = simulate("timing-sweep", tmp_path, {"fridge.noise": 0.1}, points=21, shots=40, **limits)
    assert run.results["pdh_distortion"] == pytest.approx(run.results["pdh_noise"], rel=0.5)


def test_a_changed_scissors_phase_and_unexplained_delays_are_noticed(run):
    clean, delayed = (stored_sweep(run._stored, name) for name in ("clean", "delayed"))
    delayed["scissors"] += np.radians(30)
    analysis = analyze_timing(clean, delayed, np.zeros(31), 6.7725e9)
    assert analysis.results["scissors_distortion_deg"] == pytest.approx(30, abs=3)
    assert "scissors phase changed" in analysis.warnings[0]
    assert "do not explain" in analysis.warnings[1]


def test_noise_alone_is_called_noise(tmp_path):
    run = simulate("timing-sweep", tmp_path, {"fridge.extra_loss": 100}, points=9, shots=10)
    assert "lost in the noise" in run.warnings[0]


def test_an_interrupted_run_compares_the_pairs_that_it_has(run):
    assert cut_short(run, delayed=1, clean=0).results["pdh_distortion"] is None
    assert cut_short(run, delayed=17, clean=16).results["pdh_distortion"] > 0.5
