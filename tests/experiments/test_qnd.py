import numpy as np
import pytest

from lab import ROOT, simulate

# A qubit whose every readout jumps little, so that the twin's law holds without corrections.
QUBIT = {"fridge.q1.t1": 80e-6, "fridge.q1.preparation_error": 0.002}
SMALL = {"qubits.q1.t1": 80e-6, "readout.shot_period": 6e-4, "shots": 1500, "rounds": 50_000}


@pytest.fixture(scope="module")
def gentle(tmp_path_factory):
    settings = SMALL | {"qubits.q1.input_loss": 80, "condition": "unlocked"}
    return simulate("qnd", tmp_path_factory.mktemp("qnd"), QUBIT, carrier_power=-44, **settings)


def test_a_gentle_readout_loses_only_what_t1_takes(gentle):
    results = gentle.results
    decay = 1 - np.exp(-results["readout_interval_s"] / 80e-6)
    (_, up), (down, _) = results["transition_matrix"]
    assert down == pytest.approx(decay, abs=4 * results["transition_matrix_err"][1][0])
    assert up == pytest.approx(0, abs=4 * results["transition_matrix_err"][0][1])
    assert results["qnd_fidelity"] == pytest.approx(1 - (up + down) / 2)
    assert results["qnd_fidelity_from_t1"] == pytest.approx(1 - decay / 2)


def test_no_leakage_is_a_bound(gentle):
    results = gentle.results
    assert not results["leakage_resolved"]
    assert results["leakage_per_readout"] <= results["leakage_upper_bound"] < 5e-4
    assert gentle.warnings == []


def test_photons_and_the_figure(gentle):
    assert gentle.results["peak_photons"] == pytest.approx(14.1, rel=0.05)
    assert "photons" in gentle.figure().axes[2].get_title()


def test_a_tenth_of_a_percent(tmp_path):
    """The twin's law, integrated over this pulse, gives 0.10 %; decays during it add a little."""
    settings = SMALL | {"rounds": 100_000, "carrier_power": -39.3, "sideband_power": -42.3}
    results = simulate("qnd", tmp_path, QUBIT, **settings).results
    assert results["leakage_resolved"]
    assert 0.6e-3 < results["leakage_per_readout"] < 1.8e-3
    assert results["leakage_per_readout_err"] < 2e-4
    assert "peak_photons" not in results


def test_the_sidebands_alone_can_make_it_leak(tmp_path):
    tones = {"sideband_power": -15.4, "modulation_frequency": 20e6, "readout.edge": 1e-7}
    params = QUBIT | {"fridge.output_gain": 75}  # or these sidebands would clip
    results = simulate("qnd", tmp_path, params, **SMALL | {"rounds": 20_000}, **tones).results
    assert results["leakage_per_readout"] == pytest.approx(0.04, rel=0.4)


def test_a_dead_pi_pulse_gives_no_figures(tmp_path):
    run = simulate("qnd", tmp_path, {"fridge.q1.preparation_error": 1}, shots=300, rounds=5000)
    assert run.results["qnd_fidelity"] is run.results["leakage_per_readout"] is None
    assert len(run.warnings) == 2
    assert run.figure().axes


@pytest.mark.parametrize("station", ["simulated-square-law.yaml", "simulated-alazar.yaml"])
def test_other_detectors_and_digitizers(tmp_path, station):
    settings = SMALL | {"shots": 500, "rounds": 5000, "sideband_power": -30}
    results = simulate("qnd", tmp_path, QUBIT, ROOT / "stations" / station, **settings).results
    assert results["qnd_fidelity"] > 0.93
    assert results["leakage_upper_bound"] < 5e-3
