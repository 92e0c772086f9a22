"""The line's loss and the quantum efficiency, recovered from the twins with the truth changed."""

import shutil

import pytest

import pdhqubit
from lab import CONFIG, ROOT, simulate
from pdhqubit.analysis import peak_photons


def test_a_rough_run_calibrates_the_config(tmp_path):
    truth = {"input_loss": 35, "quantum_efficiency": 0.3, "q1.dip_depth": 0.6, "q1.t2": 30e-6}
    params = {f"fridge.{key}": value for key, value in truth.items()}
    run = simulate("photon-number", tmp_path, params, shots=300, rounds=1, precision=0.1)
    results = run.results
    expected = {"input_loss_db": 95, "quantum_efficiency": 0.3, "bultink_efficiency": 0.18}
    expected |= {"dip_depth": 0.6, "dephasing_loss_db": 95, "phase_loss_db": 95}
    for key, value in expected.items():
        assert abs(results[key] - value) < 4.5 * results[f"{key}_err"], key
    assert results["input_loss_db_err"] < 0.35
    assert len(run.figure().axes) == 3

    run.write_config(config := shutil.copy(CONFIG, tmp_path))
    qubit = pdhqubit.load_config(config).qubits["q1"]
    tones = [
        (qubit.carrier - 30e6, -45, 3.14159),
        (qubit.carrier, -42),
        (qubit.carrier + 30e6, -45),
    ]
    assert peak_photons(qubit, tones, 2e-6) == pytest.approx(results["readout_photons"], rel=0.05)
    assert qubit.quantum_efficiency == pytest.approx(results["quantum_efficiency"], rel=0.02)


@pytest.mark.parametrize(
    ("truth", "problem"),
    [
        ({"fridge.q1.dispersive_shift": 0}, "does not move the resonator"),
        ({"fridge.extra_loss": 100}, "no resonator"),
        ({"fridge.q1.t2": 50e-9}, "no Ramsey fringe"),
    ],
)
def test_no_signal_gives_no_number(tmp_path, truth, problem):
    run = simulate("photon-number", tmp_path, truth, shots=100)
    assert (run.results["input_loss_db"], run.results["config"]) == (None, {})
    assert problem in run.warnings[0]


def test_a_square_law_detector_is_refused(tmp_path):
    with pytest.raises(pdhqubit.InputError, match="heterodyne"):
        simulate("photon-number", tmp_path, station=ROOT / "stations/simulated-square-law.yaml")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("loss", "efficiency", "linewidth", "shift"), [(60, 0.03, 4e6, -1e6), (100, 0.5, 0.6e6, 4e6)]
)
def test_other_samples_with_no_option_given(tmp_path, loss, efficiency, linewidth, shift):
    resonator = {"q1.linewidth": linewidth, "q1.dispersive_shift": shift}
    truth = resonator | {"input_loss": loss - 60, "quantum_efficiency": efficiency}
    params = {f"fridge.{key}": value for key, value in truth.items()}
    config = {f"qubits.{key}": value for key, value in resonator.items()}
    run = simulate("photon-number", tmp_path, params, **config)
    assert run.results["input_loss_db"] == pytest.approx(loss, abs=0.5)
    assert run.results["quantum_efficiency"] == pytest.approx(efficiency, rel=0.1)
    assert not run.warnings
