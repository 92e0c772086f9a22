import numpy as np
import pytest

from lab import FILES, command, simulate
from pdhqubit.experiments._sideband_gain import Settings
from pdhqubit.experiments._sideband_gain._analysis import amplitude_exponent, compression
from sweep_lab import QUIET, cut_short, drawn, mean_tones

POWERS = [-50, -38, -26]
FEW_SWEEPS = {"sweep_powers": [-48, -44], "points": 5, "sweep_shots": 10}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gain")
    settings = {"points": 15, "shots": 1500, "sweep_jpa": True, "sweep_shots": 200}
    return simulate("sideband-gain", folder, sideband_powers=POWERS, **settings)


def test_the_signal_follows_the_sidebands_amplitude(run):
    results = run.results
    assert results["amplitude_exponent"] == pytest.approx(1, abs=0.05)
    assert abs(results["amplitude_exponent"] - 1) < 4 * results["amplitude_exponent_err"]
    assert results["single_shot"]["amplitude_exponent"] == pytest.approx(1, abs=0.05)
    assert results["sweep"]["power_dbm"] == results["single_shot"]["power_dbm"] == POWERS
    assert "quantum_limit_snr" not in results
    assert results["compression_power_dbm"] is results["sweep"]["compression_power_dbm"] is None
    assert not run.warnings
    assert "Synthetic PDH" in drawn(run.figure())


def test_synthetic_pdh_rises_to_heterodyne_and_no_further(run):
    table = run.results["single_shot"]
    heterodyne, pdh = (np.array(table["snr"][method]) for method in ("heterodyne", "pdh"))
    assert heterodyne == pytest.approx(heterodyne.mean(), rel=0.06)
    assert pdh[0] < 0.8 * heterodyne[0]
    assert pdh[-1] == pytest.approx(heterodyne[-1], rel=0.03)
    assert table["fidelity"]["pdh"][-1] == pytest.approx(0.868, abs=0.025)


def test_leakage_beside_strong_sidebands_does_not_add_to_a_weak_carrier(tmp_path):
    # 3 % of full scale is twice this carrier.
    truth = QUIET | {"fridge.leakage_q": 3}
    settings = {"carrier_power": -55, "sideband_powers": [-40, -25], "points": 15, "shots": 100}
    run = simulate("sideband-gain", tmp_path, truth, **settings)
    lower, carrier, upper = abs(mean_tones(run.shots(15, "sweep")))
    assert 2 * carrier / (lower + upper) == pytest.approx(10 ** (-30 / 20), rel=0.03)
    assert run.results["amplitude_exponent"] == pytest.approx(1, abs=0.02)


def test_compression_lowers_the_exponent(tmp_path):
    truth = QUIET | {"fridge.compression": 0.3}
    run = simulate(
        "sideband-gain", tmp_path, truth, sideband_powers=[-40, -25], points=15, shots=20
    )
    assert run.results["amplitude_exponent"] < 0.95


@pytest.mark.parametrize("amplifier", [-110, -103])
def test_the_signal_leaves_its_line_below_the_amplifiers_compression(tmp_path, amplifier):
    truth = QUIET | {"fridge.jpa_compression_power": amplifier, "fridge.q1.preparation_error": 0}
    run = simulate("sideband-gain", tmp_path, truth, carrier_power=-52, **FEW_SWEEPS, shots=500)
    expected = amplifier + 80 - 9.5  # the line's loss, and the three tones' intermodulation
    assert run.results["compression_power_dbm"] == pytest.approx(expected, abs=1.5)
    assert any("1 dB below its line" in warning for warning in run.warnings)


@pytest.mark.parametrize("bend", [-44, -39.5, -36, -27, -20])
def test_the_compression_of_a_cubic_amplifier(bend):
    powers = np.arange(-50, -24, 5)
    load = np.minimum(0.109 * 10 ** ((powers - bend - 9.45) / 10), 0.1)
    signals = 10 ** (powers / 20) * (1 - 6 * load) * (1 - 3 * load)
    found = compression(powers, signals, 0.005 * signals)["compression_power_dbm"]
    assert found == (pytest.approx(bend, abs=0.4) if bend < powers[-1] else None)


def test_a_sudden_loss_lies_between_the_powers_that_show_it():
    powers = np.arange(-50, -24, 5)
    signals = 10 ** (powers / 20) * np.array([1, 1, 1, 1, 1, 0.2])
    assert -30 <= compression(powers, signals, 0.01 * signals)["compression_power_dbm"] < -25


def test_a_calibrated_config_gives_photons_and_the_quantum_limit(tmp_path):
    scale = {"qubits.q1.input_loss": 80, "qubits.q1.quantum_efficiency": 0.09}
    settings = {"carrier_power": -42, "sideband_powers": [-60, -25], "shots": 500}
    run = simulate("sideband-gain", tmp_path, **settings, **FEW_SWEEPS, **scale)
    weak, strong = run.results["single_shot"]["photons"]
    assert run.results["carrier_photons"] == pytest.approx(20.9, rel=0.02)
    assert run.results["carrier_photons"] < weak < 22 < 30 < strong
    heterodyne = np.mean(run.results["single_shot"]["snr"]["heterodyne"])
    assert run.results["quantum_limit_snr"] == pytest.approx(heterodyne / 0.3, rel=0.03)
    assert "Peak photon number" in drawn(run.figure())


def test_the_exponent_of_a_known_power_law():
    powers = np.array([-50, -40, -30, -20])
    signals = 10 ** (0.7 * powers / 20)
    exponent, error = amplitude_exponent(powers, signals, 0.01 * signals)
    assert exponent == pytest.approx(0.7)
    assert error == pytest.approx(0.01 / np.std(powers * np.log(10) / 20) / 2)


def test_noise_alone_gives_no_exponent(tmp_path):
    settings = {"sideband_powers": [-40, -30], "points": 5, "shots": 10}
    run = simulate("sideband-gain", tmp_path, {"fridge.extra_loss": 100}, **settings)
    assert run.results["amplitude_exponent"] is None
    assert "No exponent" in run.warnings[0]
    assert "Fidelity" in drawn(run.figure())


@pytest.mark.parametrize(("single", "swept", "powers"), [(1, 0, 0), (3, 22, 1), (3, 37, 2)])
def test_an_interrupted_run_gives_what_it_has(run, single, swept, powers):
    partial = cut_short(run, single_shot=single, sweep=swept)
    assert len(partial.results["single_shot"]["snr"]["pdh"]) == single
    assert len(partial.results["sweep"]["power_dbm"]) == powers
    assert (partial.results["amplitude_exponent"] is None) == (powers < 2)
    if not swept:
        assert "interrupted" in drawn(partial.figure())


def test_the_sweeps_follow_the_single_shots_unless_set():
    assert Settings(sideband_powers=[-30, -40, -30]).sweep_powers == (-40, -30)
    assert Settings(sideband_powers=[-40, -30], sweep_powers=[-9, -8]).sweep_powers == (-9, -8)


@pytest.mark.parametrize(
    ("powers", "words"), [("-40", "two different powers"), ("[-40,-5]", "max_fridge_power")]
)
def test_bad_powers_are_refused(tmp_path, powers, words):
    setting = ("--set", f"sideband_powers={powers}")
    outcome = command("run", "sideband-gain", *FILES, "--db", tmp_path / "x.db", *setting)
    assert outcome.status == 2
    assert words in outcome.err
    assert "sweep_powers" not in outcome.err
