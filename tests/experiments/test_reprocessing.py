import shutil
import socket

import h5py
import numpy as np
import pytest
import xarray as xr

import pdhqubit
from lab import ROOT, command, simulate
from loopback_cluster import HOST, cluster
from pdhqubit.engine._traces import _workers


def traced(folder, experiment="single-shot", params=None, **settings):
    """Take a run with traces; gives a function that loads it with options."""
    simulate(experiment, folder, params, keep_traces=True, **settings)
    return lambda **options: pdhqubit.load_run(1, folder / "pdhqubit.db", **options)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("traced")
    traced(folder, shots=1500)
    return folder


@pytest.fixture
def copy(folder, tmp_path):
    """A database that may be spoilt, and its trace files."""
    shutil.copytree(folder, tmp_path / "copy")
    return tmp_path / "copy" / "pdhqubit.db", sorted(tmp_path.glob("copy/*.traces/*/*.h5"))


def refusal(database, *words, status=2):
    outcome = command("analyze", 1, "--db", database, *words)
    assert (outcome.status, outcome.out) == (status, "")
    (line,) = outcome.err.splitlines()
    return line


MIXERS = {"mixers.down_image_ratio": 0.02, "mixers.down_image_phase": 40}


@pytest.mark.parametrize(
    ("experiment", "params", "settings"),
    [
        ("single-shot", {}, {"shots": 64, "blocks": 2, "condition": "timing", **MIXERS}),
        ("single-shot", {"rig.digitizer_channels": [1]}, {"shots": 100}),
        ("drift", {}, {"shots": 30, "duration": 120, "states": "ge"}),
        ("mist", {}, {"shots": 1500, "detunings": 0, "powers": -45}),
    ],
)
def test_the_stored_window_gives_the_very_same_shots(
    tmp_path, monkeypatch, experiment, params, settings
):
    monkeypatch.setattr("pdhqubit.engine._traces._point._BLOCK_BYTES", 170_000)
    load = traced(tmp_path, experiment, params, **settings)
    stored, again = load(), load(window_start="400 ns")
    for section in stored._stored.sections:
        for index in range(stored._stored.count(section)):
            assert again.shots(index, section).identical(stored.shots(index, section))


def test_another_window_gives_what_a_run_with_that_window_would_have(folder, tmp_path):
    window = {"readout.window_start": "1 us", "readout.window_length": "0.5 us"}
    direct = simulate("single-shot", tmp_path, shots=1500, **window)
    database = folder / "pdhqubit.db"
    before = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}, database.read_bytes()
    words = ("--window-start", "1us", "--window-length", "5e-7", "--json")
    results = command("analyze", 1, "--db", database, *words).json["results"]
    assert results == direct.results
    assert results["snr"]["pdh"] < 0.8 * pdhqubit.load_run(1, database).results["snr"]["pdh"]
    after = {path: path.stat().st_mtime_ns for path in folder.rglob("*")}, database.read_bytes()
    assert after == before


def ideal_gain_db(start, stop):
    """Of weights over the whole record, for the resonator of the config and a pulse of 2 µs."""
    time = np.arange(0, 2.3e-6, 1e-9)
    rate = np.pi * (594e3 + 2j * np.array([[1], [-1]]) * 1.189e6 / 2)
    field = (np.exp(-rate * np.maximum(time - 2e-6, 0)) - np.exp(-rate * time)) / rate
    difference = field[0] - field[1]
    inside = difference[(start <= time) & (time < stop)]
    return 10 * np.log10(np.sum(abs(difference) ** 2) * inside.size / abs(inside.sum()) ** 2)


def contrast_db(run):
    """From g to e, over the noise at right angles to that, where wrong states add nothing."""
    shots = xr.concat(run._stored.each_point(), "shot")
    carrier = (shots.carrier * abs(shots.upper) / shots.upper).values
    g, e = (carrier[shots.prepared == state] for state in (0, 1))
    return -20 * np.log10((np.r_[g, e] / (e.mean() - g.mean())).imag.std())


@pytest.mark.parametrize(
    ("params", "condition"),
    [
        ({}, "locked"),
        ({"rig.digitizer_channels": [1], "rig.intermediate_frequency": -50e6}, "unlocked"),
        ({"rig.digitizer_channels": [2, 1], "fridge.swapped_iq": True}, "unlocked"),
    ],
)
def test_the_weights_gain_what_the_ring_up_allows(tmp_path, params, condition):
    load = traced(tmp_path, params=params, shots=2000, condition=condition, sideband_power=-27)
    gain = contrast_db(load(matched_filter=True)) - contrast_db(load())
    # 0.64 dB; the two see nearly the same noise, so that seeds scatter by only 0.06 dB.
    assert gain == pytest.approx(ideal_gain_db(0.4e-6, 2e-6), abs=0.2)


def test_the_results_give_the_gain_over_the_plain_window(folder):
    for window in ({}, {"window_start": 0, "window_length": "2.2 us"}):
        plain, weighted = (
            pdhqubit.load_run(1, folder / "pdhqubit.db", matched_filter=on, **window).results
            for on in (False, True)
        )
        gain = weighted["matched_filter"]
        assert (gain["plain_snr"], gain["plain_fidelity"]) == (plain["snr"], plain["fidelity"])
        for method, snr in plain["snr"].items():
            assert gain["snr_gain_db"][method] > 0
            assert snr * 10 ** (gain["snr_gain_db"][method] / 20) == pytest.approx(
                weighted["snr"][method]
            )
            assert plain["fidelity"][method] + gain["fidelity_gain"][method] == pytest.approx(
                weighted["fidelity"][method]
            )


def test_each_qubit_on_a_line_gets_weights_of_its_own(tmp_path):
    files = {
        "station": ROOT / "stations" / "simulated-multiplexed.yaml",
        "config": ROOT / "config" / "multiplexed.yaml",
    }
    early = {"readout.window_start": 0}
    load = traced(tmp_path, shots=1024, condition="unlocked", **files, **early)
    gains = load(matched_filter=True).results["matched_filter"]["qubits"]
    assert list(gains) == ["q1", "q2", "q3", "q4"]
    for gain in gains.values():
        assert gain["snr_gain_db"]["tracked"] > 2 * gain["snr_gain_db_err"]["tracked"]


@pytest.mark.parametrize(
    ("settings", "method"),
    [
        ({"condition": "timing", "blocks": 4}, "scissors"),
        ({"station": ROOT / "stations" / "simulated-square-law.yaml"}, "pdh"),
    ],
)
def test_the_weights_are_learned_under_timing_errors_and_from_a_beat(tmp_path, settings, method):
    poor = {"readout.window_start": 0, "readout.window_length": "0.6 us"}
    load = traced(tmp_path, shots=1024, **poor, **settings)
    gain = load(matched_filter=True).results["matched_filter"]
    assert gain["fidelity_gain"][method] > 2 * gain["fidelity_gain_err"][method]
    assert gain["plain_fidelity"][method] + gain["fidelity_gain"][method] > 0.83


def test_a_run_of_unlike_points_reports_the_gain_in_its_last(tmp_path):
    load = traced(tmp_path, "drift", shots=200, duration=120, states="ge")
    gain = load(matched_filter=True).results["matched_filter"]
    assert gain["point"] == 2
    assert 0 < gain["snr_gain_db"]["heterodyne"] < 2 * ideal_gain_db(0.4e-6, 2e-6)


def test_no_shot_has_a_say_in_its_own_weights(copy):
    database, files = copy
    before = pdhqubit.load_run(1, database, matched_filter=True).shots(0).carrier.values
    with h5py.File(files[0], "r+") as file:
        for channel in (file["channel1"], file["channel2"]):
            channel[7] = -channel[7]
    after = pdhqubit.load_run(1, database, matched_filter=True).shots(0).carrier.values
    assert after[7] == -before[7]
    assert np.mean(after != before) == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_a_cluster_of_two_workers_gives_the_same_result(folder, copy, tmp_path):
    from distributed import Client

    database = folder / "pdhqubit.db"
    with cluster(2, tmp_path) as address:
        for words in (["--window-start=0.2us"], ["--matched-filter"]):
            here = command("analyze", 1, "--db", database, "--json", *words)
            there = command(
                "analyze", 1, "--db", database, "--json", *words, "--scheduler", address
            )
            assert there.json == here.json
        with Client(address, set_as_default=False) as client:
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
        assert len(done) == 2
        assert min(done.values()) > 0
        copy[1][1].write_bytes(b"")
        assert "traces are damaged" in refusal(copy[0], "--scheduler", address)


def test_points_are_worked_on_only_as_they_are_asked_for():
    begun = []
    results = _workers.each_result(lambda item: begun.append(item) or item, range(1000), None)
    assert [next(results) for _ in range(100)] == list(range(100))
    assert len(begun) <= 128


def test_a_scheduler_that_does_not_answer_is_named(folder, monkeypatch):
    monkeypatch.setattr(_workers, "_PATIENCE", 0.2)
    with socket.socket() as closed:
        closed.bind((HOST, 0))
        address = f"tcp://{HOST}:{closed.getsockname()[1]}"
        line = refusal(folder / "pdhqubit.db", "--scheduler", address)
    assert f"no Dask scheduler answers at {address}" in line


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        (["--window-start=1us"], "1 us to 2.6 us is outside the records, which run from -100 ns"),
        (["--window-start=-200ns"], "is outside the records"),
        (["--window-length=3us", "--matched-filter"], "is outside the records"),
        (["--window-length=8ns"], "--window-length: A window of 2 samples"),
        (["--window-length=0"], "--window-length: 0 s is outside"),
        (["--window-start=400"], "A bare number is in s"),
        (["--window-start=nan"], "not a number"),
        (["--window-length=2MHz"], "wrong unit"),
        (["--scheduler="], "tcp://HOST:PORT"),
    ],
)
def test_bad_options_get_one_line(folder, words, expected):
    assert expected in refusal(folder / "pdhqubit.db", *words)


def flip_a_bit(files):
    data = bytearray(files[1].read_bytes())
    data[len(data) // 2] ^= 1
    files[1].write_bytes(data)


def from_the_future(files):
    with h5py.File(files[1], "r+") as file:
        file.attrs["format_version"] = 2


@pytest.mark.parametrize(
    ("spoil", "expected"),
    [
        (lambda files: files[1].unlink(), "is missing"),
        (lambda files: files[1].write_bytes(files[1].read_bytes()[:-9000]), "are damaged"),
        (flip_a_bit, "are damaged"),
        (lambda files: shutil.copy(files[0], files[1]), "another point's traces"),
        (from_the_future, "Upgrade pdhqubit"),
    ],
)
def test_a_spoilt_file_is_named(copy, spoil, expected):
    database, files = copy
    spoil(files)
    line = refusal(database, "--window-start=0")
    assert expected in line
    assert files[1].name in line
    assert command("analyze", 1, "--db", database).status == 0


@pytest.mark.parametrize(
    ("experiment", "settings", "expected"),
    [
        ("single-shot", {"shots": 50}, "Take it again with --keep-traces"),
        ("drift", {"shots": 20, "duration": 60, "keep_traces": True}, "prepared in g and in e"),
        (
            "single-shot",
            {"shots": 200, "carrier_power": -100, "keep_traces": True},
            "do not differ",
        ),
        ("time-of-flight", {"shots": 4, "longest": 1e-6, "keep_traces": True}, "is a calibration"),
    ],
)
def test_a_run_that_cannot_be_weighted_says_why(tmp_path, experiment, settings, expected):
    simulate(experiment, tmp_path, **settings)
    assert expected in refusal(tmp_path / "pdhqubit.db", "--matched-filter")


def test_the_summary_says_that_it_is_of_the_stored_window(folder, capsys):
    pdhqubit.load_run(1, folder / "pdhqubit.db", window_length="1 us").summary()
    assert "summary() is as it was stored" in capsys.readouterr().err
