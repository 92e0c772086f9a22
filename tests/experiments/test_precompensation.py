import numpy as np
import pytest

from lab import CONFIG, FILES, STATION, command, edited, simulate
from pdhqubit import load_run
from pdhqubit.config._models import read_config
from sweep_lab import cut_short, drawn, mean_tones

IDEAL_MODULATOR = {"fridge.image_gain": 0, "fridge.image_phase": 0}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return simulate("precompensation", tmp_path_factory.mktemp("precompensation"), shots=1000)


def test_the_sidebands_end_up_equal_and_opposite(run):
    results = run.results
    assert results["imbalance"] > 0.1
    assert results["residual_phase_deg"] < 1
    assert results["residual_imbalance"] < 0.01
    assert not run.warnings
    assert "Precompensated" in drawn(run.figure())


def test_the_written_correction_balances_another_experiment(run, tmp_path):
    run.write_config(CONFIG, tmp_path / "new.yaml")
    quiet = {"fridge.noise": 0.02, "fridge.q1.dip_depth": 0, "fridge.leakage_q": 0}
    readout = simulate("single-shot", tmp_path, quiet, config=tmp_path / "new.yaml", shots=20)
    lower, carrier, upper = mean_tones(readout.shots(0))
    assert abs(upper / lower) == pytest.approx(1, abs=0.01)
    assert np.angle([-lower / carrier, upper / carrier], deg=True) == pytest.approx([0, 0], abs=1)


@pytest.mark.parametrize(("modulation", "late"), [(30e6, 14e-9), (5e6, -3e-9)])
def test_changed_lines_are_recovered_past_the_resonator_and_leakage(tmp_path, modulation, late):
    truth = IDEAL_MODULATOR | {
        "fridge.noise": 0.02,
        "fridge.dispersion": -5e-17,
        "fridge.time_of_flight": 300e-9 + late,
        "fridge.leakage_q": 3,
    }
    results = simulate(
        "precompensation", tmp_path, truth, modulation_frequency=modulation, jpa=False, shots=200
    ).results
    assert results["dispersion_deg"] == pytest.approx(180 * 5e-17 * modulation**2, abs=0.1)
    assert 360 * modulation * (results["delay_s"] - late) == pytest.approx(0, abs=0.2)
    assert results["imbalance"] == pytest.approx(0, abs=0.002)
    assert results["residual_phase_deg"] < 0.3


def test_the_residual_is_measured_and_an_imbalance_beyond_reach_is_reported(tmp_path):
    steep = {"fridge.jpa_tilt": 1.5e-7}
    run = simulate("precompensation", tmp_path, steep, shots=100)
    left = (1 + run.results["imbalance"]) / 10 ** (6 / 20) - 1
    assert run.results["upper_gain_db"] == -3
    assert run.results["residual_imbalance"] == pytest.approx(left, rel=0.1)
    assert "centre the JPA" in run.warnings[0]


def test_only_its_own_entry_of_the_config_is_replaced(tmp_path):
    entries = """precompensation:
  - {modulation_frequency: 30 MHz, upper_phase: 40}
  - {modulation_frequency: 30 MHz, jpa: false, upper_phase: 7}"""
    config = edited(CONFIG, tmp_path / "q1.yaml", ("precompensation: []", entries))
    results = simulate("precompensation", tmp_path, config=config, shots=100).results
    new = read_config(config).changed(results["config"])
    assert len(new.precompensation) == 2
    assert new.precompensation_for(30e6, False).upper_phase == 7
    assert new.precompensation_for(30e6, True).upper_phase == results["upper_phase_deg"]
    assert 1 < results["upper_phase_deg"] < 4


def test_noise_alone_gives_no_correction(tmp_path):
    run = simulate("precompensation", tmp_path, {"fridge.extra_loss": 100}, shots=50)
    assert run.results["config"] == {}
    assert "lost in the noise" in run.warnings[0]


@pytest.mark.parametrize("points", [1, 2, 3])
def test_an_unverified_correction_is_not_offered(run, points):
    partial = cut_short(run, arrival=points)
    assert partial.results["config"] == {}
    assert partial.results["residual_phase_deg"] is None
    assert (partial.results["imbalance"] is None) == (points == 1)
    assert "interrupted" in drawn(partial.figure())


def test_a_run_resumed_between_its_verifying_points(tmp_path):
    db = ("--db", tmp_path / "x.db")
    fault = ("fault=lost_trigger", "fault_after=3", "fault_count=-1")
    params = [word for setting in fault for word in ("--param", f"fridge.{setting}")]
    assert command("run", "precompensation", *FILES, *db, "--set", "shots=500", *params).status == 1
    assert load_run(1, db[1]).results["config"] == {}
    results = command("resume", 1, "--station", STATION, *db, "--json").json["results"]
    assert results["residual_phase_deg"] < 1
    assert results["residual_imbalance"] < 0.01
