from dataclasses import replace

import numpy as np
import pytest
from scipy.constants import h

from lab import CONFIG, STATION, command, simulate
from pdhqubit._errors import InputError
from pdhqubit.config._yaml import read_yaml
from pdhqubit.experiments._sideband_gain._detectors_plot import compare_detectors
from sweep_lab import QUIET, SQUARE_LAW, drawn, epsilon

# The closed forms leave out decay within the window, which widens the cloud of e.
LONG_LIVED = {"fridge.q1.t1": 100e-6}
GAIN = {
    "sideband_powers": [-48, -42, -30, -24],
    "shots": 1500,
    "sweep_powers": [-48, -40],
    "sweep_shots": 10,
    "points": 5,
}


@pytest.fixture(scope="module")
def heterodyne(tmp_path_factory):
    folder = tmp_path_factory.mktemp("heterodyne")
    truth = LONG_LIVED | {"fridge.quantum_efficiency": 0.15}
    return simulate("sideband-gain", folder, truth, quantum_efficiency=0.15, **GAIN)


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    return simulate(
        "sideband-gain", tmp_path_factory.mktemp("full"), LONG_LIVED, SQUARE_LAW, **GAIN
    )


def snr(run):
    return np.array(run.results["single_shot"]["snr"]["pdh"])


def test_its_error_signal_is_the_reconstructed_one_up_to_a_gain_and_a_phase(tmp_path):
    reconstructed, detected = (
        simulate("error-signal", tmp_path, QUIET, station, points=41, shots=50)
        for station in (STATION, SQUARE_LAW)
    )
    expected, found = epsilon(reconstructed), epsilon(detected)

    def mismatch(values):
        gain = np.vdot(expected, values) / np.vdot(expected, expected)
        return np.linalg.norm(values - gain * expected) / np.linalg.norm(values)

    assert mismatch(found) < 0.04
    assert mismatch(found.conj()) > 0.5
    assert detected.results["resonator_frequency_hz"] == pytest.approx(6.7725e9, abs=10e3)
    assert detected.results["linewidth_hz"] == pytest.approx(594e3, rel=0.05)
    assert not detected.warnings
    assert "scissors" not in detected.summary()
    assert "projection" in drawn(detected.figure())
    assert "note" not in reconstructed.results


def test_single_shots_need_no_locked_generator(tmp_path):
    settings = {"condition": "unlocked", "sideband_power": -35, "shots": 1000}
    results = simulate("single-shot", tmp_path, station=SQUARE_LAW, **settings).results
    assert list(results["fidelity"]) == ["pdh"]
    assert results["fidelity"]["pdh"] > 0.84
    assert "projection" in results["note"]


def test_the_quantum_limit_is_that_of_the_photons_in_the_window(heterodyne):
    # The twins' lines lose 80 dB. g and e lie either side of the carrier, and ring up from rest.
    photons = 1e-3 * 10 ** ((-45 - 80) / 10) * 1.6e-6 / (h * 6.772e9)
    rate = np.pi * (594e3 + 1.189e6j)
    field = 0.9 * np.pi * 594e3 / rate * (1 - np.exp(-rate * np.linspace(0.35e-6, 1.95e-6, 999)))
    expected = np.sqrt(photons) * 2 * abs(field.mean().imag) / 0.5
    assert heterodyne.results["quantum_limit_snr"] == pytest.approx(expected, rel=0.05)


def test_full_pdh_rises_while_amplifier_noise_dominates_and_stays_under_the_limit(heterodyne, full):
    ratios = snr(full)
    assert ratios[1] / ratios[0] == pytest.approx(2, rel=0.2)  # 6 dB
    assert 1 < ratios[3] / ratios[2] < 1.4
    assert 1.5 * snr(heterodyne)[-1] < ratios[-1] < heterodyne.results["quantum_limit_snr"]
    assert full.results["single_shot"]["amplitude_exponent"] == pytest.approx(1, abs=0.05)


def test_even_a_noiseless_amplifier_leaves_it_under_the_limit(heterodyne, tmp_path):
    run = simulate(
        "sideband-gain", tmp_path, LONG_LIVED | {"fridge.detector_noise": 0}, SQUARE_LAW, **GAIN
    )
    limit = heterodyne.results["quantum_limit_snr"]
    assert snr(run).max() < limit
    # The sidebands also beat with the vacuum beyond them.
    assert snr(run)[-1] == pytest.approx(np.sqrt(2 / 3) * limit, rel=0.1)


def test_the_comparison_draws_the_limit_only_where_it_is_known(heterodyne, full):
    one, other = heterodyne._analysis, full._analysis
    text = drawn(compare_detectors(one, other))
    for words in ("Heterodyne", "Synthetic PDH", "Full PDH", "Quantum limit", "projection"):
        assert words in text
    unstated = replace(one, results={"single_shot": one.results["single_shot"]})
    assert "Quantum limit" not in drawn(compare_detectors(unstated, other))
    stronger = replace(other.details.conditions, carrier_power=-42)
    unlike = replace(other, details=replace(other.details, conditions=stronger))
    assert "Quantum limit" not in drawn(compare_detectors(one, unlike))
    with pytest.raises(InputError, match="heterodyne station, then"):
        compare_detectors(other, one)


@pytest.mark.parametrize(
    "words",
    [
        "timing-sweep",
        "precompensation",
        "drift",
        "mist",
        "tune-up",
        "single-shot --set condition=timing",
    ],
)
def test_what_needs_the_separate_tones_is_refused(tmp_path, words):
    files = ("--station", SQUARE_LAW, "--config", CONFIG, "--db", tmp_path / "x.db")
    outcome = command("run", *words.split(), *files)
    assert outcome.status == 2
    assert "square-law" in outcome.err
    assert len(outcome.err.splitlines()) == 1
    assert not (tmp_path / "x.db").exists()


def test_the_station_differs_only_in_its_detection():
    usual, square_law = (read_yaml(path)["instruments"] for path in (STATION, SQUARE_LAW))
    assert {name for name in usual if usual[name] != square_law.get(name)} == {
        "lo",
        "rig",
        "fridge",
    }
    for limit in ("max_fridge_power", "max_iq_amplitude", "max_digitizer_input"):
        assert usual["rig"]["init"][limit] == square_law["rig"]["init"][limit]
