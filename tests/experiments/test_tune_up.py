"""The tune-up and its steps, on twins whose truth is not what the config says."""

import cmath
import importlib
import math
import re
import signal
from dataclasses import replace
from types import SimpleNamespace

import pytest

import pdhqubit
from lab import CONFIG, FILES, ROOT, STATION, command, edited, simulate
from pdhqubit.config._models import read_config
from pdhqubit.engine._progress import Progress
from pdhqubit.experiments.calibration._tune_up import STEPS

RESONATOR, QUBIT, SHIFT = 6.7165e9, 5.718e9, 0.85e6
MOVED = {
    "fridge.q1.resonator_frequency": RESONATOR,
    "fridge.q1.frequency": QUBIT,
    "fridge.q1.linewidth": 713e3,
    "fridge.q1.dispersive_shift": SHIFT,
    "fridge.q1.rabi_frequency": 100e6 * 10 ** (14 / 20),
    "fridge.q1.t1": 63e-6,
    "fridge.extra_loss": -15,
    "fridge.time_of_flight": 2.87e-6,
    "fridge.swapped_iq": True,
}
# I = Re s and Q = g Im(s exp(i p)) add up to a s + b conj(s).
_Q = cmath.rect(10 ** (0.2 / 20), math.radians(1.5))
IMAGE = (1 - _Q.conjugate()) / (1 + _Q)
# Each value, and the largest error that would be of use.
TRUTH = {
    "readout.time_of_flight": (2.87e-6, 8e-9),
    "mixers.down_image_ratio": (abs(IMAGE), 1e-3),
    "mixers.down_image_phase": (math.degrees(cmath.phase(IMAGE)), 3),
    "mixers.leakage_i": (-0.1, 0.06),
    "mixers.leakage_q": (0.45, 0.06),
    "mixers.up_gain_imbalance": (-0.1, 0.02),
    "mixers.up_quadrature_error": (-0.8, 0.15),
    "qubits.q1.resonator_frequency": (RESONATOR, 15e3),
    "qubits.q1.linewidth": (713e3, 25e3),
    "qubits.q1.frequency": (QUBIT, 30e3),
    "qubits.q1.anharmonicity": (-156.5e6, 500e3),
    "qubits.q1.pi_power": (-34, 0.1),
    "qubits.q1.t1": (63e-6, 4e-6),
    "qubits.q1.dispersive_shift": (SHIFT, 25e3),
    "qubits.q1.carrier_frequency": (RESONATOR + SHIFT / 2, 20e3),
}
SIGMAS = 4.5  # of some thirty values, one lies beyond in 1 of 5000 tries


def options(flag, values):
    return [word for item in values.items() for word in (flag, "{}={}".format(*item))]


def only(*steps):
    return ("--set", f"skip=[{','.join(step for step in STEPS if step not in steps)}]")


def assert_true_within_errors(results):
    for key, error in results["config_err"].items():
        assert abs(results["config"][key] - TRUTH[key][0]) < SIGMAS * error, key


@pytest.fixture(scope="module")
def tuned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tune-up")
    db, config = folder / "pdhqubit.db", folder / "tuned.yaml"
    words = (*FILES, "--db", db, "--seed", 0, "--write-config", config, *options("--param", MOVED))
    outcome = command("run", "tune-up", *words, "--set", "leakage_limit=0.003", "--json")
    assert outcome.status == 0, outcome.err
    steps = {name: pdhqubit.load_run(k, db) for name, k in outcome.json["results"]["steps"].items()}
    return SimpleNamespace(db=db, config=config, document=outcome.json, steps=steps)


@pytest.mark.slow
def test_it_finds_the_moved_sample(tuned):
    results = tuned.document["results"]
    assert (tuned.document["status"], tuned.document["warnings"]) == ("finished", [])
    # The optimised carrier is a choice, and has no error.
    useful = {key: error for key, (_, error) in TRUTH.items() if "carrier" not in key}
    assert results["config_err"].keys() == useful.keys()
    assert_true_within_errors(results)
    assert all(results["config_err"][key] < error for key, error in useful.items())
    assert results["config"]["mixers.mirrored"] is True
    assert results["config"]["readout.shot_period"] > 8 * 63e-6
    assert results["old"]["qubits.q1.resonator_frequency"] == 6.7725e9
    assert results["heralded_fidelity"]["pdh"] > results["fidelity"]["pdh"] - 0.02
    assert results["leakage_per_readout"] < results["leakage_limit"] == 0.003


@pytest.mark.slow
def test_single_shots_with_the_written_config_are_back_above_84_percent(tuned, tmp_path):
    reported = tuned.document["results"]["config"]
    assert read_config(tuned.config) == read_config(CONFIG).changed(reported)
    fidelity = simulate("single-shot", tmp_path, MOVED, config=tuned.config).results["fidelity"]
    assert min(fidelity["heterodyne"], fidelity["pdh"]) > 0.84


@pytest.mark.slow
def test_the_database_alone_gives_it_all_again(tuned, tmp_path):
    listed = command("list", "--db", tuned.db, "--json").json["runs"]
    assert [run["experiment"] for run in listed] == [*STEPS, "tune-up"]
    run_id = tuned.document["run_id"]
    assert command("analyze", run_id, "--db", tuned.db, "--json").json == tuned.document
    table = command("analyze", run_id, "--db", tuned.db).out.splitlines()
    assert any(
        re.fullmatch(r"qubits.q1.t1 +21 us +[567][\d.]* us +± .* us", line) for line in table
    )
    run = pdhqubit.load_run(run_id, tuned.db)
    run.write_config(CONFIG, tmp_path / "again.yaml")
    assert (tmp_path / "again.yaml").read_bytes() == tuned.config.read_bytes()
    titles = [axes.get_title() for axes in run.figure().axes]
    assert len(titles) >= len(STEPS)
    assert not any("not found" in title for title in titles)


@pytest.mark.slow
def test_the_report_opens_on_the_summary(tuned, tmp_path):
    page, run_id = tmp_path / "report.html", tuned.document["run_id"]
    chosen = (tuned.steps["t1"].run_id, run_id)
    assert command("report", *chosen, "--db", tuned.db, "--out", page).status == 0
    opening = page.read_text(encoding="utf-8").split("<nav")[0]
    fidelity = 100 * tuned.document["results"]["fidelity"]["pdh"]
    shown = re.search(r"<dt>PDH fidelity</dt><dd>([\d.]+) ±", opening)
    assert float(shown[1]) == pytest.approx(fidelity, abs=0.06)
    assert all(words in opening for words in ("Heralded", "Leakage", "qubits.q1.t1", "<img"))


@pytest.mark.slow
def test_a_tuned_config_can_be_tuned_again(tuned, tmp_path):
    again = simulate("tune-up", tmp_path, MOVED, config=tuned.config, seed=1)
    assert_true_within_errors(again.results)
    assert again.results["fidelity"]["pdh"] > tuned.document["results"]["fidelity"]["pdh"] - 0.03


@pytest.mark.slow
@pytest.mark.parametrize("name", ["D", "2", "5"])
def test_a_sample_is_found_from_its_design_values(name, samples, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    outcome = importlib.import_module("tune_up").tune(name, tmp_path)
    assert outcome.succeeded, outcome


@pytest.mark.parametrize("step", STEPS[:-2])
@pytest.mark.slow
def test_a_step_cut_short_gives_a_true_value_or_none(tuned, step):
    whole = tuned.steps[step]._stored
    for kept in (1, whole.points // 2, whole.points - 1):
        counts = {name: int((whole.summary(name)["point"] < kept).sum()) for name in whole.counts}
        run = pdhqubit.Run(replace(whole, counts=counts, status="interrupted"))
        assert_true_within_errors(run.results)
        assert bool(run.results["config"]) != any("fit failed" in text for text in run.warnings)
        assert kept > 1 or not run.results["config"]


@pytest.mark.slow
def test_one_qubit_of_several_on_one_channel_with_the_lo_above(tmp_path):
    params = {
        "rig.digitizer_channels": [1],
        "rig.intermediate_frequency": -50e6,
        "fridge.q3.resonator_frequency": 6.8143e9,
        "fridge.q3.frequency": 5.874e9,
        "fridge.q3.t1": 12e-6,
        "fridge.time_of_flight": 0.0,
    }
    station = ROOT / "stations" / "simulated-multiplexed.yaml"
    config = ROOT / "config" / "multiplexed.yaml"
    settings = {"qubit": "q3", "resonator.span": "12 MHz", "precompensation.shots": 1000}
    results = simulate("tune-up", tmp_path, params, station, config, **settings).results
    assert list(results["steps"]) == [step for step in STEPS if step != "down-conversion"]
    assert {key.split(".")[1] for key in results["config"] if key.startswith("qubits")} == {"q3"}
    for name, value in list(params.items())[2:]:
        key = name.replace("fridge.q3", "qubits.q3").replace("fridge", "readout")
        assert abs(results["config"][key] - value) < SIGMAS * results["config_err"][key], key
    assert results["config"]["readout.shot_period"] >= 7 * 30e-6  # q4 lives longest
    assert results["fidelity"]["heterodyne"] > 0.8
    resonator = pdhqubit.load_run(results["steps"]["resonator"], tmp_path / "pdhqubit.db")
    assert resonator.settings["span"] == 12e6


@pytest.mark.slow
def test_a_failed_step_stops_it_keeps_the_earlier_values_and_can_be_resumed(tmp_path):
    config, db = edited(CONFIG, tmp_path / "q1.yaml"), ("--db", tmp_path / "a.db")
    files = ("--station", STATION, *db, "--write-config", config, "--json")
    params = options("--param", {"fridge.time_of_flight": 1e-6, "fridge.unplugged": "drive_rf"})
    steps = (*only("time-of-flight", "pi-pulse"), "--set", "shots=200", "--seed", 0)
    failed = command("run", "tune-up", "--config", config, *files, *params, *steps)
    assert (failed.status, failed.json["status"]) == (1, "failed")
    assert "pi-pulse" in failed.err.splitlines()[-1]
    assert "the qubit does not respond" in failed.err.splitlines()[-1]
    assert list(failed.json["results"]["config"]) == ["readout.time_of_flight"]
    assert read_config(config).readout.time_of_flight == pytest.approx(1e-6, abs=10e-9)
    assert read_config(config).qubits == read_config(CONFIG).qubits

    resumed = command("resume", failed.json["run_id"], *files, "--param", "fridge.unplugged=none")
    assert (resumed.status, resumed.json["status"]) == (0, "finished")
    results = resumed.json["results"]
    assert results["steps"]["time-of-flight"] == failed.json["results"]["steps"]["time-of-flight"]
    assert results["old"]["readout.time_of_flight"] == 300e-9
    assert read_config(config) == read_config(CONFIG).changed(results["config"])


def test_sigterm_between_two_steps_keeps_the_first(tmp_path, monkeypatch):
    def say(_, text, always=False):
        if "->" in text:
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Progress, "say", say)
    written = tmp_path / "new.yaml"
    words = (*FILES, "--db", tmp_path / "a.db", "--write-config", written, "--json")
    outcome = command("run", "tune-up", *words, *only("down-conversion", "t1"), "--seed", 0)
    assert (outcome.status, outcome.json["status"]) == (130, "interrupted")
    assert list(outcome.json["results"]["steps"]) == ["down-conversion"]
    assert read_config(written).mixers.down_image_ratio == pytest.approx(abs(IMAGE), abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "settings", "after", "key", "truth"),
    [
        ("resonator", {"span": "4 MHz", "shots": 60, "search": False}, 20, "linewidth_hz", 594e3),
        ("t1", {"shots": 200, "points": 8, "search": False}, 3, "t1_s", 21e-6),
        ("resonator", {"span": "10 MHz"}, 8, "linewidth_hz", 594e3),
        ("dispersive-shift", {}, 1, "dispersive_shift_hz", -1.189e6),
    ],
)
def test_a_step_resumed_halfway_gives_one_result(tmp_path, step, settings, after, key, truth):
    fault = {"fridge.fault": "overrange", "fridge.fault_after": after, "fridge.fault_count": -1}
    with pytest.raises(pdhqubit.RunError):
        simulate(step, tmp_path, fault, **settings)
    db = tmp_path / "pdhqubit.db"
    words = ("--station", STATION, "--db", db, "--param", "fridge.fault=none", "--json")
    document = command("resume", 1, *words).json
    assert pdhqubit.load_run(document["run_id"], db).summary()["segment"].values[-1] > 0
    results = document["results"]
    assert abs(results[key] - truth) < SIGMAS * results[f"{key}_err"] < 0.7 * min(abs(truth), 594e3)


@pytest.mark.parametrize(
    ("step", "params", "settings", "words"),
    [
        ("time-of-flight", {"fridge.time_of_flight": 2e-6}, {"longest": "1us"}, "no pulse"),
        ("down-conversion", {"fridge.unplugged": "channel2"}, {}, "both cables"),
        ("up-conversion", {"fridge.swapped_readout_iq": True}, {}, "Swap the I and Q cables"),
        ("resonator", {"fridge.q1.resonator_frequency": 6.85e9}, {"span": 3e7}, "no resonance"),
        ("resonator", {}, {"span": 1e7, "power": -25}, "too much power"),
        ("resonator", {}, {"span": 6e6, "power": -25, "search": False}, "Lower the setting power"),
        ("resonator", {"fridge.unplugged": "readout_rf"}, {}, "no tone arrives"),
        ("qubit-frequency", {"fridge.q1.frequency": 5.7e9}, {"span": 4e7}, "does not respond"),
        ("pi-pulse", {"fridge.q1.rabi_frequency": 3e7}, {"search": False}, "barely reaches pi"),
        ("t1", {"fridge.q1.t1": 1e-4}, {"longest": "5us", "points": 5}, "outlasts"),
        ("dispersive-shift", {"fridge.unplugged": "drive_rf"}, {"points": 10}, "look alike"),
    ],
)
def test_a_step_that_fails_says_why_and_writes_nothing(tmp_path, step, params, settings, words):
    given = (*options("--param", params), *options("--set", settings | {"shots": 60}), "--seed", 0)
    written = tmp_path / "new.yaml"
    files = (*FILES, "--db", tmp_path / "a.db", "--write-config", written)
    outcome = command("run", step, *files, *given, "--json")
    assert outcome.status == 1
    assert words in outcome.json["warnings"][0]
    assert not any(outcome.json["results"].values())
    assert not written.exists()


def test_the_qubit_is_told_from_its_two_photon_line(tmp_path):
    params = {"fridge.q1.rabi_frequency": 1e9, "fridge.q1.anharmonicity": -210e6}
    guess = {"qubits.q1.frequency": 5.968e9 - 120e6, "span": 80e6}
    run = simulate("qubit-frequency", tmp_path, params, **guess)
    assert run.results["qubit_frequency_hz"] == pytest.approx(5.968e9, abs=100e3)
    assert run.results["anharmonicity_hz"] == pytest.approx(-210e6, abs=2e6)
    assert "two-photon" in run.warnings[0]


@pytest.mark.slow
def test_a_search_replays_shot_for_shot(tmp_path):
    simulate("pi-pulse", tmp_path, {"fridge.q1.rabi_frequency": 5e8})
    outcome = command("replay", 1, "--db", tmp_path / "pdhqubit.db", "--json")
    assert outcome.status == 0, outcome.out


def test_the_gain_curve_of_the_jpa_is_not_taken_for_a_resonator(tmp_path):
    design = {"qubits.q1.resonator_frequency": 6.83e9, "qubits.q1.linewidth": 900e3}
    results = simulate("resonator", tmp_path, **design).results
    assert results["resonators_hz"] == [pytest.approx(6.7725e9, abs=200e3)]


def test_a_weak_drive_line_gets_a_longer_pi_pulse(tmp_path):
    found = simulate("pi-pulse", tmp_path, {"fridge.q1.rabi_frequency": 1e7}).results["config"]
    peak = 1e7 * 10 ** (found["qubits.q1.pi_power"] / 20)
    assert found["qubits.q1.pi_power"] < -5
    assert peak * found["qubits.q1.pi_duration"] == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_of_several_resonators_it_says_which_it_took_and_why(tmp_path):
    station = ROOT / "stations" / "simulated-multiplexed.yaml"
    run = simulate("resonator", tmp_path, {}, station, **{"qubits.q1.resonator_frequency": 6.76e9})
    assert len(run.results["resonators_hz"]) == 4
    assert run.results["resonator_frequency_hz"] == pytest.approx(6.7725e9, abs=100e3)
    assert re.search("4 resonators.*6.7725 GHz was taken.*nearest", run.warnings[0])


@pytest.mark.slow
def test_a_fragile_qubit_gets_a_lower_power(tmp_path):
    params = {"fridge.q1.critical_photons": 20}
    results = simulate("resonator", tmp_path, params, span=1e7).results
    photons = 67.8 * 10 ** ((results["probe_power_dbm"] + 42) / 10)
    assert 2 < photons < 8  # at 8, a 4 µs pulse ionises under 2 % of the shots
    assert results["linewidth_hz"] == pytest.approx(594e3, rel=0.12)


@pytest.mark.parametrize("search", [True, False])
def test_a_shift_of_a_quarter_linewidth_is_resolved(tmp_path, search):
    params = {"fridge.q1.linewidth": 4e6, "fridge.q1.dispersive_shift": -1e6}
    given = {"qubits.q1.linewidth": 4e6, "power": -40, "search": search}
    results = simulate("dispersive-shift", tmp_path, params, **given).results
    assert abs(results["dispersive_shift_hz"] + 1e6) < SIGMAS * results["dispersive_shift_hz_err"]
    assert results["dispersive_shift_hz_err"] < 80e3


@pytest.mark.parametrize("offset", [-30e6, 0, 30e6, 35e6])
def test_the_time_of_flight_is_found_with_the_resonator_under_a_test_tone(tmp_path, offset):
    params = {"fridge.q1.resonator_frequency": 6.827e9 + offset, "fridge.q1.linewidth": 8e6}
    results = simulate("time-of-flight", tmp_path, params, longest=1e-6).results
    assert results["time_of_flight_s"] == pytest.approx(300e-9, abs=20e-9)


def test_powers_that_no_step_has_checked_get_a_warning(tmp_path):
    run = simulate(
        "tune-up", tmp_path, skip=STEPS[1:], shots=200, **{"time-of-flight.longest": 1e-6}
    )
    assert any("No step has checked" in warning for warning in run.warnings)


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{"condition": "unlocked"}, {"readout": "heterodyne"}])
def test_t1_is_found_with_the_three_tones_too(tmp_path, settings):
    results = simulate("t1", tmp_path, {"fridge.q1.t1": 50e-6}, **settings).results
    assert abs(results["t1_s"] - 50e-6) < SIGMAS * results["t1_s_err"] < 30e-6


@pytest.mark.slow
def test_a_precompensation_keeps_the_time_of_flight_that_it_holds_for(tmp_path):
    entry = ("precompensation: []", "precompensation: [{modulation_frequency: 5 MHz}]")
    given = {"config": edited(CONFIG, tmp_path / "q1.yaml", entry), "longest": 1e-6}
    same = simulate("time-of-flight", tmp_path, **given)
    assert (same.results["config"], same.warnings) == ({"readout.time_of_flight": 300e-9}, [])
    longer = simulate("time-of-flight", tmp_path, {"fridge.time_of_flight": 4e-7}, **given)
    assert "precompensation no longer holds" in longer.warnings[0]


def test_the_time_of_flight_is_found_behind_a_square_law_detector(tmp_path):
    station = ROOT / "stations" / "simulated-square-law.yaml"
    params = {"fridge.time_of_flight": 7e-7}
    results = simulate("time-of-flight", tmp_path, params, station, longest=1.5e-6).results
    assert results["time_of_flight_s"] == pytest.approx(7e-7, abs=15e-9)


@pytest.mark.parametrize(
    ("experiment", "words", "message"),
    [
        ("tune-up", ["--set", "t1.shotz=5"], "--set t1.shotz: no such key. Did you mean 'shots'?"),
        ("tune-up", ["--set", "resonatr.span=1e6"], "Did you mean 'resonator'?"),
        ("tune-up", ["--set", "skip=pipulse"], "Did you mean 'pi-pulse'?"),
        ("tune-up", ["--set", "t1.qubit=q1"], "Set qubit instead"),
        (
            "tune-up",
            ["--set", "resonator.span=2e8", "--set", "resonator.search=no"],
            "resonator: span: ",
        ),
        ("tune-up", ["--set", "precompensation.power=0"], "precompensation: max_fridge_power"),
        ("tune-up", ["--set", "carrier_power=0"], "max_fridge_power"),
        ("tune-up", ["--station", ROOT / "stations/simulated-square-law.yaml"], "square-law"),
        ("resonator", ["--station", ROOT / "stations/simulated-square-law.yaml"], "square-law"),
        ("down-conversion", ["--param", "rig.digitizer_channels=[1]"], "one digitizer channel"),
        ("tune-up", ["--write-config", "absent/new.yaml"], "cannot be written"),
        ("drift", ["--write-config", "new.yaml"], "drift calibrates nothing"),
    ],
)
def test_bad_input_is_refused_before_the_first_step(
    tmp_path, monkeypatch, experiment, words, message
):
    monkeypatch.chdir(tmp_path)
    outcome = command("run", experiment, *FILES, *words)
    assert outcome.status == 2
    assert message in outcome.err
    assert outcome.err.count("\n") == 1
    assert not list(tmp_path.iterdir())
