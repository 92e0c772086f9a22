"""The Pound lock on the twins, with the truth changed."""

import numpy as np
import pytest

import pdhqubit
from lab import CONFIG, ROOT, STATION, command, simulate
from pdhqubit.engine._recorder import PointRecorder

RESONANCE = 6.7725e9
FAST = {"interval": 0.05}


def lock(folder, truth=(), **settings):
    params = {f"fridge.q1.{key}": value for key, value in dict(truth).items()}
    return simulate("lock", folder, params, **settings)


def after_readings(monkeypatch, count, action):
    keep = PointRecorder.keep

    def keep_then_act(self, *arguments):
        whole = keep(self, *arguments)
        if self._writer.run.count("lock") == count and not done:
            done.append(action())
        return whole

    done = []
    monkeypatch.setattr(PointRecorder, "keep", keep_then_act)


def test_the_floor_is_the_closed_form(tmp_path):
    run = lock(
        tmp_path, {"thermal_population": 0, "resonator_frequency": RESONANCE + 2e6}, duration=6
    )
    results = run.results
    flux = 10 ** ((-48 - 80 - 30) / 10) / (6.62607e-34 * RESONANCE)
    floor = 594e3**2 / (8 * 0.9**2 * 0.09 * flux * results["duty_cycle"]) / RESONANCE**2
    assert results["noise_floor"] / floor == pytest.approx(1, abs=0.1)
    assert results["mean_frequency_hz"] == pytest.approx(RESONANCE + 2e6, abs=5e3)
    assert abs(results["drift_hz_per_s"]) < 5 * results["drift_hz_per_s_err"]
    assert abs(results["white"] - floor) < 5 * floor * np.sqrt(2 / 30)
    assert (results["flicker"], results["lock_lost"], results["gaps"]) == (None, 0, [])
    assert results["flicker_upper_bound"] > 0
    assert any("flicker noise is not resolved" in warning for warning in run.warnings)
    assert results["phase_tracking"]["allan_deviation"]["tau_s"][0] == pytest.approx(0.2, rel=0.05)
    assert len(run.figure().axes) == 3


@pytest.mark.slow
@pytest.mark.parametrize(
    "case",
    [
        {"condition": "unlocked", "offset": -80e3},
        {"station": ROOT / "stations" / "simulated-square-law.yaml"},
    ],
)
def test_it_follows_a_drift_through_a_retune(tmp_path, case):
    settings = {"duration": 2.5, "gain": 0.8, "modulation_frequency": 4e6, **FAST, **case}
    run = lock(tmp_path, {"resonator_drift": 150e3}, **settings)
    rows, results = run.summary(), run.results
    assert (results["lock_lost"], results["phase_tracking"]) == (0, None)
    assert results["retunes"] >= 1
    assert results["drift_hz_per_s"] == pytest.approx(150e3, rel=0.03)
    lag = 150e3 * 0.05 / 0.8
    held = (rows["carrier_frequency"] - rows["frequency"])[10:].mean()
    assert held == pytest.approx(case.get("offset", 0) - lag, abs=3e3)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.slow
def test_it_passes_over_a_sidebands_crossing(tmp_path, side):
    truth = {"resonator_frequency": RESONANCE + side * 10e6}
    settings = {"modulation_frequency": 10e6, "duration": 0.5, **FAST}
    with pytest.raises(pdhqubit.RunError, match="A sideband met one"):
        lock(tmp_path, truth, span=3e6, **settings)
    if side == 1:
        found = lock(tmp_path, truth, **settings).results["mean_frequency_hz"]
        assert found == pytest.approx(truth["resonator_frequency"], abs=15e3)


def test_pure_noise_is_no_resonance(tmp_path):
    with pytest.raises(pdhqubit.RunError, match="no resonance within"):
        lock(tmp_path, {"dip_depth": 0}, span=3e6, **FAST)


def test_a_lost_lock_is_counted_marked_and_regained(tmp_path, monkeypatch):
    with pdhqubit.open_station(STATION) as station:
        jump = lambda: station.fridge.q1.resonator_frequency(RESONANCE - 3e6)  # noqa: E731
        after_readings(monkeypatch, 12, jump)
        options = {"db": tmp_path / "a.db", "seed": 0, "progress": False}
        run = pdhqubit.run("lock", station, CONFIG, duration=2, **options, **FAST)
    frequency = run.summary()["frequency"].values - RESONANCE
    assert (run.results["lock_lost"], len(run.results["gaps"])) == (1, 1)
    assert np.flatnonzero(np.isnan(frequency)).tolist() == [12]
    assert frequency[13:].mean() == pytest.approx(-3e6, abs=10e3)
    assert abs(run.results["drift_hz_per_s"]) < 30e3
    assert any("lost 1 time" in warning for warning in run.warnings)


@pytest.mark.slow
def test_it_resumes_for_the_time_that_is_left(tmp_path, monkeypatch):
    def interrupt():
        raise KeyboardInterrupt

    after_readings(monkeypatch, 10, interrupt)
    db, settings = ("--db", tmp_path / "a.db"), ("--set", "duration=1.5", "--set", "interval=0.05")
    files = ("--station", STATION, "--config", CONFIG)
    assert command("run", "lock", *files, *db, *settings, "--seed", 0).status == 130
    monkeypatch.undo()
    outcome = command("resume", 1, "--station", STATION, *db, "--json")
    assert outcome.status == 0, outcome.err
    resumed = outcome.json
    assert (resumed["status"], resumed["results"]["lock_lost"]) == ("finished", 0)
    assert len(resumed["results"]["gaps"]) == 1
    assert pdhqubit.load_run(resumed["run_id"], db=db[1]).summary().sizes["index"] in (29, 30, 31)


@pytest.mark.parametrize(
    "settings",
    [{"offset": 200e3}, {"gain": 2}, {"modulation_frequency": 1e6}, {"carrier_power": 0}],
)
def test_bad_settings_are_refused(tmp_path, settings):
    with pytest.raises(pdhqubit.InputError):
        lock(tmp_path, **settings)


@pytest.mark.slow
def test_200_seconds_recover_the_flicker(tmp_path):
    results = lock(tmp_path, {"resonator_flicker": 1e-14}, duration=200).results
    assert 1 / 1.5 < results["flicker"] / 1e-14 < 1.5
    assert abs(results["white"] - results["noise_floor"]) < 4 * results["white_err"]


@pytest.mark.slow
def test_it_follows_50_kilohertz_a_second_for_a_minute(tmp_path):
    results = lock(tmp_path, {"resonator_drift": 50e3}, shot_period=400e-6).results
    assert (results["lock_lost"], results["flicker"]) == (0, None)
    assert results["drift_hz_per_s"] == pytest.approx(50e3, rel=0.002)
