import numpy as np
import pytest
import yaml

import pdhqubit
from lab import CONFIG, ROOT, STATION, command, simulate

TABLE = {"A": 0.974, "B": 0.985, "C": 0.943, "D": 0.903, "E": 0.975, "F": 0.964}
SAFE_POWER = {"A": -43, "B": -50, "C": -41, "D": -25, "E": -58, "F": -42}  # about 8 photons
KNOWN = ("frequency", "t1", "resonator_frequency", "linewidth", "dispersive_shift")


def calibrated(samples, name, folder):
    """A sample's station, and its config as the earlier steps of a tune-up would leave it."""
    station = samples / f"{name}.station.yaml"
    fridge = yaml.safe_load(station.read_text(encoding="utf-8"))["instruments"]["fridge"]
    truth = {key: float(fridge["init"]["qubits"]["q1"][key]) for key in KNOWN}
    config = yaml.safe_load((samples / f"{name}.config.yaml").read_text(encoding="utf-8"))
    powers = dict.fromkeys(("carrier_power", "sideband_power"), SAFE_POWER[name])
    config["qubits"]["q1"] |= truth | powers
    config["readout"]["shot_period"] = 8 * truth["t1"]
    (folder / "config.yaml").write_text(yaml.safe_dump(config), encoding="utf-8")
    return station, folder / "config.yaml"


def optimised(folder, files, params=None, **settings):
    """The run, and the unlocked PDH fidelity with the config that it writes."""
    run = simulate("optimise-readout", folder, params, *files, **settings)
    run.write_config(files[1])
    proof = simulate("single-shot", folder, params, *files, condition="unlocked")
    return run, proof.results["fidelity"]["pdh"]


@pytest.fixture(scope="module")
def on_a(samples, tmp_path_factory):
    folder = tmp_path_factory.mktemp("optimised")
    files = calibrated(samples, "A", folder)
    return *optimised(folder, files), files


def test_single_shot_then_reads_at_the_optimum_although_its_powers_were_pinned(on_a):
    run, fidelity, (_, config) = on_a
    assert fidelity > TABLE["A"] - 0.01
    assert run.warnings == []
    assert run.results["heralded_fidelity"] > 0.99
    assert pdhqubit.load_config(config).experiments["single-shot"] == {"shots": 5000}


def test_qnd_finds_the_limit_kept(on_a, tmp_path):
    results = simulate("qnd", tmp_path, None, *on_a[2], shots=100, rounds=100_000).results
    assert results["leakage_per_readout"] < 2e-3 + 2 * results["leakage_per_readout_err"]
    assert results["leakage_per_readout_err"] < 3e-4


def test_the_photon_number_is_approached_from_below(on_a):
    trials = on_a[0].summary("trials")
    level, leakage = trials["level"].values, trials["leakage"].values
    for k in range(1, level.size):
        assert level[k] <= level[:k][leakage[:k] < 2e-3].max() + 2.01
    assert np.ptp(level) > 5


def test_the_figure_shows_error_and_leakage_against_power_and_length(on_a):
    labels = " ".join(axes.get_xlabel() + axes.get_ylabel() for axes in on_a[0].figure().axes)
    assert all(word in labels for word in ("error", "Leakage", "power", "length"))


def test_a_dead_pi_pulse_never_raises_the_power_and_writes_nothing(tmp_path):
    run = simulate("optimise-readout", tmp_path, {"fridge.q1.preparation_error": 1}, rounds=3000)
    assert run.results["config"] == {}
    assert "does not see the pi pulses" in run.warnings[0]
    assert run.summary()["carrier_power"].max() < -42
    assert run.figure().axes


@pytest.mark.slow
@pytest.mark.parametrize("name", "BCDEF")
def test_the_other_samples(samples, tmp_path, name):
    run, fidelity = optimised(tmp_path, calibrated(samples, name, tmp_path))
    assert fidelity > TABLE[name] - 0.01
    assert run.results["leakage_upper_bound"] <= 2e-3


@pytest.mark.slow
def test_a_fragile_qubit_that_the_first_power_ionises(samples, tmp_path):
    files = calibrated(samples, "A", tmp_path)
    run, _ = optimised(tmp_path, files, {"fridge.q1.critical_photons": 8}, leakage_limit="0.5 %")
    assert run.summary()["leakage"][0] > 0.01
    assert run.results["leakage_upper_bound"] <= 5e-3


@pytest.mark.slow
def test_an_amplifier_that_compresses(samples, tmp_path):
    files, params = calibrated(samples, "F", tmp_path), {"fridge.jpa_compression_power": -118}
    run, fidelity = optimised(tmp_path, files, params, rounds=8000)
    assert fidelity > TABLE["F"] - 0.01
    assert run.results["sideband_power_dbm"] < run.results["carrier_power_dbm"] - 3


@pytest.mark.slow
def test_a_qubit_that_bears_any_power_is_held_back_by_the_digitizers_range(samples, tmp_path):
    files = calibrated(samples, "C", tmp_path)
    params = {"fridge.q1.critical_photons": 1e5, "fridge.extra_loss": 0}
    run = simulate("optimise-readout", tmp_path, params, *files, rounds=3000)
    assert run.summary()["sideband_volts"].max() > 0.2
    assert run.results["config"]
    assert run.summary()["retries"].max() == 0


@pytest.mark.slow
def test_one_of_several_qubits_leaves_the_others_their_pulse(tmp_path):
    station, config = ROOT / "stations" / "simulated-multiplexed.yaml", tmp_path / "four.yaml"
    text = (ROOT / "config" / "multiplexed.yaml").read_text(encoding="utf-8")
    config.write_text(text + "    carrier_power: -43 dBm\n", encoding="utf-8")
    run = simulate("optimise-readout", tmp_path, {}, station, config, qubit="q2", rounds=5000)
    run.write_config(config)
    new = pdhqubit.load_config(config)
    assert (new.readout.duration, new.qubits["q2"].modulation_frequency) == (2e-6, 18e6)
    assert new.qubits["q3"].carrier_power == -43
    together = simulate("single-shot", tmp_path, {}, station, config, shots=1000).results
    assert all(qubit["fidelity"]["pdh"] > 0.8 for qubit in together["qubits"].values())


@pytest.mark.slow
def test_a_search_that_stopped_is_resumed(tmp_path):
    fault = {"fridge.fault": "visa_timeout", "fridge.fault_after": 6, "fridge.fault_count": -1}
    with pytest.raises(pdhqubit.RunError):
        simulate("optimise-readout", tmp_path, fault, STATION, CONFIG, rounds=5000, duration=1e-6)
    database = tmp_path / "pdhqubit.db"
    stopped = pdhqubit.load_run(1, database)
    assert stopped.results["config"] == {}
    assert "Resume" in stopped.warnings[-1]
    words = ("--station", STATION, "--db", database, "--param", "fridge.fault=none", "--json")
    resumed = command("resume", 1, *words).json
    assert resumed["results"]["config"]["readout.duration"] == 1e-6
