import numpy as np
import pytest

import pdhqubit
from lab import FILES, STATION, command, simulate


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("drift")


@pytest.fixture(scope="module")
def two_hours(folder):
    return simulate("drift", folder, interval=240)


def test_two_hours_match_the_paper(two_hours):
    results = two_hours.results
    assert results["frequency_offset_hz"] == pytest.approx(154e-6, abs=20e-6)
    assert results["carrier_drift_deg"] == pytest.approx(
        360 * 7200 * results["frequency_offset_hz"]
    )
    assert 10 < results["carrier_residual_peak_deg"] < 25
    assert 0.2 < results["differential_rms_deg"] < 0.73
    assert results["differential_rms_deg"] == pytest.approx(
        results["differential_noise_deg"], abs=4 * results["differential_rms_deg_err"]
    )
    assert [one["modulation_frequency_hz"] for one in results["series"]] == [5e6, 10e6, 20e6, 30e6]
    assert two_hours.warnings == []


def test_the_schedule_does_not_slip(two_hours):
    summary = two_hours.summary()
    assert summary["elapsed"].values == pytest.approx(240 * np.arange(31))
    assert np.ptp((summary["time"] - summary["elapsed"]).values[1:]) < 0.1
    assert two_hours.shots(0)["modulation_frequency"].values[:5] == pytest.approx(
        [5e6, 10e6, 20e6, 30e6, 5e6]
    )


def test_the_database_alone_gives_the_same_result_and_a_figure(two_hours, folder):
    again = pdhqubit.load_run(two_hours.run_id, folder / "pdhqubit.db")
    assert again.results == two_hours.results
    assert "µHz" in again.figure().axes[0].get_title()


def test_a_changed_clock_error_is_recovered_in_both_states(tmp_path):
    settings = ("interval=400", "shots=200", "modulation_frequencies=30MHz", "states=ge")
    results = command(
        *("run", "drift", *FILES, "--db", tmp_path / "a.db", "--seed", 1, "--json"),
        *(word for setting in settings for word in ("--set", setting)),
        *("--param", "fridge.lo_frequency_error=-60e-6"),
    ).json["results"]
    assert [one["state"] for one in results["series"]] == ["g", "e"]
    for figures in (results, *results["series"]):
        assert figures["frequency_offset_hz"] == pytest.approx(60e-6, abs=20e-6)
    summary = pdhqubit.load_run(1, tmp_path / "a.db").summary()
    apart = np.radians(summary["differential_e_30mhz"] - summary["differential_g_30mhz"])
    assert np.all(np.cos(apart) < np.cos(np.radians(20)))


def test_a_resumed_run_shows_its_gap_and_invents_no_phase(tmp_path):
    truth = {"fridge.wander": 0, "fridge.lo_frequency_error": -1e-3}
    lasting = {"fridge.fault": "overrange", "fridge.fault_after": 7, "fridge.fault_count": -1}
    with pytest.raises(pdhqubit.RunError):
        simulate(
            "drift", tmp_path, truth | lasting, duration=720, shots=200, modulation_frequencies=30e6
        )
    params = (word for name, value in truth.items() for word in ("--param", f"{name}={value}"))
    results = command(
        "resume", 1, "--station", STATION, "--db", tmp_path / "pdhqubit.db", "--json", *params
    ).json["results"]
    (gap,) = results["gaps"]
    assert gap["stop_s"] - gap["start_s"] > 100
    assert results["frequency_offset_hz"] == pytest.approx(1e-3, abs=15e-6)
    assert results["carrier_drift_deg"] == pytest.approx(360e-3 * 660, abs=4)
    assert results["carrier_residual_peak_deg"] < 3


def test_tones_lost_in_the_noise_are_not_taken_for_instability(tmp_path):
    run = simulate("drift", tmp_path, {"fridge.extra_loss": 28}, shots=200, duration=600)
    for figures in (run.results, *run.results["series"]):
        assert figures["differential_rms_deg"] is figures["scissors_rms_deg"] is None
        assert figures["frequency_offset_hz"] is None
    assert any("lost in the noise" in warning for warning in run.warnings)


@pytest.mark.slow
def test_the_errors_of_ten_minutes_match_the_scatter_between_runs(tmp_path):
    settings = {"duration": 600, "shots": 400, "modulation_frequencies": 30e6}
    runs = [simulate("drift", tmp_path, seed=seed, **settings).results for seed in range(40)]
    for key in ("frequency_offset_hz", "carrier_residual_peak_deg", "differential_rms_deg"):
        values, errors = np.array([(run[key], run[f"{key}_err"]) for run in runs]).T
        assert 0.5 < values.std() / np.median(errors) < 1.4, key


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"interval": 0.5, "duration": 5}, "take 800 ms"),
        ({"duration": 30}, "shorter than interval"),
        ({"duration": 1e7, "interval": 1}, "over the limit"),
        ({"states": "gg"}, "twice"),
        ({"states": ["g", "f"]}, "'g' or 'e'"),
        ({"modulation_frequencies": [5e6, "5 MHz"]}, "twice"),
    ],
)
def test_impossible_schedules_are_refused(tmp_path, settings, words):
    with pytest.raises(pdhqubit.InputError, match=words):
        simulate("drift", tmp_path, **settings)
    assert not (tmp_path / "pdhqubit.db").exists()
