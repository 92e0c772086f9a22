import numpy as np
import pytest

import pdhqubit
from lab import CONFIG, FILES, ROOT, STATION, command, edited, simulate
from pdhqubit._errors import InputError, RunError
from sweep_lab import drawn

ONSET = {"detunings": [0], "powers": range(-44, -30), "shots": 1000}


def transitions(run):
    return [entry["power_dbm"] for entry in run.results["transitions"]]


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    detunings = ["40 MHz", 0, "2 MHz", "5 MHz", "10 MHz"]
    folder = tmp_path_factory.mktemp("mist")
    return simulate("mist", folder, detunings=detunings, powers=range(-44, -9, 2), shots=1000)


@pytest.fixture(scope="module")
def onset(tmp_path_factory):
    return simulate("mist", tmp_path_factory.mktemp("onset"), **ONSET)


def test_the_papers_transitions_and_sideband(scan):
    resonant, two, five, ten, forty = transitions(scan)
    assert -40 < resonant < -36
    assert resonant < two < five
    assert -24 < five < -12
    assert ten is None or ten > -17
    assert forty is None
    assert 26 < scan.results["tolerated_sideband_dbc"] < 30
    assert scan.results["heterodyne_gain_db"] == scan.results["tolerated_sideband_dbc"] / 2


def test_one_tone_is_no_safe_limit_for_three(scan, tmp_path):
    settings = {"detunings": "20 MHz", "powers": [*range(-19, -12), -12.5], "shots": 2000}
    changes = {"readout.edge": "100 ns", "qubits.q1.input_loss": 80}
    run = simulate("mist", tmp_path, probe="three-tone", **settings, **changes)
    (transition,) = run.results["transitions"]
    assert transition["power_dbm"] == pytest.approx(-15, abs=1.5)
    assert run.results["tolerated_sideband_dbm"] == transition["power_dbm"]
    assert run.results.keys() == scan.results.keys()
    assert any("no safe limit" in warning for warning in scan.warnings)
    assert not any("no safe limit" in warning for warning in run.warnings)
    # The same pulse peaks at 198 photons at -10 dBm, and at 20 without its sidebands.
    sidebands = (198**0.5 - 20**0.5) * 10 ** ((transition["power_dbm"] + 10) / 20)
    assert transition["photons"] == pytest.approx((20**0.5 + sidebands) ** 2, rel=0.05)
    assert "peak photons" in drawn(run.figure())


@pytest.mark.slow
def test_the_references_errors_match_their_scatter(tmp_path):
    settings = {"detunings": [0, 5e6], "powers": [-45], "shots": 1000}
    found = [simulate("mist", tmp_path, seed=k, **settings).results["reference"] for k in range(16)]
    for key in (key for key in found[0] if not key.endswith("_err")):
        values, errors = np.array([(one[key], one[f"{key}_err"]) for one in found]).T
        assert 0.45 < values.std(ddof=1) / np.median(errors) < 2, key
        assert errors.min() > np.median(errors) / 4, key


def test_one_reference_has_errors_too(onset):
    reference = onset.results["reference"]
    binomial = (reference["o_share"] * (1 - reference["o_share"]) / 1000) ** 0.5
    assert 0.5 < reference["o_share_err"] / binomial < 3


def test_without_ionisation_e_decays_to_g_at_its_t1(scan):
    far = np.mean(scan.results["conditional"]["probability"][-1], axis=0)
    assert far[1, 0] == pytest.approx(1 - np.exp(-12 / 21), abs=0.05)  # 12 µs, middle to middle
    assert far[0, 1] < 0.03
    assert far[:2, 2].max() < 0.06


def test_the_summary_shows_what_the_analysis_finds(scan):
    summary, references = scan.summary(), scan.summary("references")
    assert list(summary.data_vars)[:2] == ["p_o_given_g", "p_o_given_e"]
    table = np.array(scan.results["conditional"]["probability"], float).reshape(-1, 3, 3)
    np.testing.assert_allclose(summary["p_o_given_e"], table[:, 1, 2], atol=1e-6)
    assert references["detuning"].values.tolist() == [0, 2e6, 5e6, 10e6, 40e6]
    assert (references["point"].values == summary["point"].values[::18] - 1).all()


def test_the_figure_has_a_panel_for_each_detuning(scan, tmp_path):
    figure = scan.figure()
    figure.savefig(tmp_path / "mist.png", dpi=40)
    assert sum("Delta_p" in ax.get_title() for ax in figure.axes) == 5
    (histograms,) = (ax for ax in figure.axes if "Second measurement" in ax.get_title())
    tiles = histograms.images[0].get_array().reshape(5, 28, 11, 28, 4)
    in_o = ((tiles[..., 1] < 0.2) * tiles[..., 3]).sum(axis=(1, 3))  # only o's red lacks green
    assert in_o[0, -1] > 2 * max(in_o[0, 0], in_o[-1, -1])


def test_three_db_of_loss_move_the_transition_by_three_db(onset, tmp_path):
    raised = {name: onset.settings[name] + 3 for name in ("carrier_power", "reference_power")}
    lossy = simulate("mist", tmp_path, {"fridge.extra_loss": 3}, seed=1, **ONSET, **raised)
    assert transitions(lossy)[0] - transitions(onset)[0] == pytest.approx(3, abs=0.8)


def test_a_positive_shift_and_a_long_lived_qubit_are_labelled_rightly(onset, tmp_path):
    config = edited(CONFIG, tmp_path / "q.yaml", ("shift: -1.189 MHz", "shift: 1.189 MHz"))
    params = {"fridge.q1.dispersive_shift": 1.189e6, "fridge.q1.t1": 300e-6}
    run = simulate(
        "mist", tmp_path, params, config=config, **ONSET, **{"readout.shot_period": "3 ms"}
    )
    assert transitions(run)[0] == pytest.approx(transitions(onset)[0], abs=1)
    # The carrier is nearer to e's resonance, so e ionises first.
    at_onset = run.summary().swap_dims(index="power").sel(power=-36)
    assert at_onset["p_o_given_e"] > 0.4 > 0.1 > at_onset["p_o_given_g"]


def test_one_digitizer_channel_with_the_lo_above_gives_the_same_transition(onset, tmp_path):
    cabling = ("channels: [1, 2]", "channels: [1]"), ("frequency: 50 MHz", "frequency: -50 MHz")
    station = edited(STATION, tmp_path / "station.yaml", *cabling)
    run = simulate("mist", tmp_path, station=station, carrier_power=-40, **ONSET)
    assert transitions(run)[0] == pytest.approx(transitions(onset)[0], abs=0.8)
    assert not any("labelled" in warning for warning in run.warnings)


def test_a_drifting_phase_is_not_taken_for_ionisation(tmp_path):
    settings = {"detunings": ["40 MHz"], "powers": range(-20, -9), "shots": 1000}
    run = simulate("mist", tmp_path, {"fridge.lo_frequency_error": -0.025}, **settings)
    summary = run.summary()
    elapsed = summary["time"][-1] - run.summary("references")["time"][0]
    assert summary["phase_drift"][-1] == pytest.approx(360 * 0.025 * float(elapsed), abs=2)
    assert summary["p_o_given_g"].max() < 0.06
    assert run.results["transitions"][0]["above_dbm"] == -10
    assert any("phase drifted" in warning for warning in run.warnings)


@pytest.mark.parametrize(
    ("setting", "cure"),
    [("reference_power=-50", "Raise reference_power"), ("carrier_power=-80", "carrier_power")],
)
def test_a_poor_reference_stops_the_scan_and_says_what_to_change(setting, cure, tmp_path):
    database = tmp_path / "pdhqubit.db"
    small = ("--set", "shots=1000", "--set", "detunings=[0,5e6]", "--seed", 0)
    outcome = command("run", "mist", *FILES, "--db", database, "--set", setting, *small)
    assert outcome.status == 1
    assert cure in outcome.err
    run = pdhqubit.load_run(1, database)
    assert (run.status, run.summary().sizes["index"]) == ("failed", 0)
    assert transitions(run) == [None, None]
    assert len(run.figure().axes) == 2


def test_a_lost_reference_clock_brings_a_fresh_reference(onset, tmp_path):
    params = {"fridge.fault": "lost_reference", "fridge.fault_after": 6}
    run = simulate("mist", tmp_path, params, **ONSET)
    assert run.summary("references")["segment"].values.tolist() == [0, 1]
    assert transitions(run)[0] == pytest.approx(transitions(onset)[0], abs=0.8)


def test_a_resumed_scan_takes_a_fresh_reference_and_gives_one_result(onset, tmp_path):
    params = {"fridge.fault": "lost_trigger", "fridge.fault_after": 4, "fridge.fault_count": -1}
    with pytest.raises(RunError):
        simulate("mist", tmp_path, params, **ONSET)
    database = tmp_path / "pdhqubit.db"
    assert transitions(pdhqubit.load_run(1, database)) == [None]
    mended = ("--station", STATION, "--param", "fridge.fault=none")
    resumed = command("resume", 1, *mended, "--db", database, "--json").json
    run = pdhqubit.load_run(resumed["run_id"], database)
    assert run.summary("references").sizes["index"] == 2
    assert transitions(run)[0] == pytest.approx(transitions(onset)[0], abs=0.8)
    decays = np.array(run.results["conditional"]["probability"], float)[0, :5, 1, 0]
    assert decays == pytest.approx(0.41, abs=0.1)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"station": ROOT / "stations" / "simulated-square-law.yaml"}, "heterodyne station"),
        ({"detunings": [0, 20]}, "as in 20 MHz"),
        ({"probe": "three-tone", "detunings": [-20e6]}, "modulation frequencies"),
        ({"probe": "three-tone", "powers": [-10]}, "max_fridge_power"),
        ({"shots": 50}, "shots"),
        ({"powers": [0]}, "max_fridge_power"),
    ],
)
def test_bad_input_is_refused_before_anything_is_stored(changes, words, tmp_path):
    with pytest.raises(InputError, match=words):
        simulate("mist", tmp_path, **changes)
    assert not (tmp_path / "pdhqubit.db").exists()
