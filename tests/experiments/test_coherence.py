"""Ramsey, echo and Rabi by name, with the twin's truth changed."""

import math

import pytest

import pdhqubit
from lab import CONFIG, simulate

QUBIT = 5.968e9


def pull(results, key, truth):
    return abs(results[key] - truth) / results[f"{key}_err"]


@pytest.mark.parametrize(("detuning", "t2"), [(330e3, 7e-6), (-1.7e6, 3e-6), (4.1e6, 25e-6)])
def test_ramsey_finds_the_detuning_with_its_sign_and_t2(tmp_path, detuning, t2):
    truth = {"fridge.q1.frequency": QUBIT + detuning, "fridge.q1.t2": t2}
    run = simulate("ramsey", tmp_path, truth, condition="unlocked", shots=300)
    assert run.results["detuning_hz"] == pytest.approx(detuning, abs=10e3)
    assert pull(run.results, "t2_s", t2) < 4
    assert run.results["t2_s_err"] < 0.15 * t2
    assert "Detuning" in run.figure().axes[0].get_title()
    run.write_config(CONFIG, tmp_path / "new.yaml")
    written = pdhqubit.load_config(tmp_path / "new.yaml").qubits["q1"]
    assert written.frequency == pytest.approx(QUBIT + detuning, abs=10e3)


def test_an_echo_ignores_the_detuning(tmp_path):
    truth = {"fridge.q1.frequency": QUBIT + 200e3, "fridge.q1.t2": 14e-6}
    results = simulate("echo", tmp_path, truth, readout="scissors").results
    assert pull(results, "t2_s", 14e-6) < 4
    assert results["t2_s_err"] < 1.5e-6


@pytest.mark.parametrize("detuning", [0, -4e6])
def test_rabi_gives_the_generalised_frequency(tmp_path, detuning):
    truth = {"fridge.q1.rabi_frequency": 130e6}
    run = simulate("rabi", tmp_path, truth, power=-28, detuning=detuning, shots=300)
    expected = math.hypot(130e6 * 10 ** (-28 / 20), detuning)
    assert run.results["rabi_frequency_hz"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("name", "key", "truth", "settings"),
    [
        ("ramsey", "detuning_hz", {"fridge.q1.rabi_frequency": 0}, {}),
        ("ramsey", "detuning_hz", {}, {"readout": "heterodyne", "condition": "unlocked"}),
        ("echo", "t2_s", {"fridge.q1.t2": 40e-6}, {"longest": 100e-9}),
        ("rabi", "rabi_frequency_hz", {}, {"power": -90, "longest": 1e-6}),
    ],
)
def test_a_sweep_with_nothing_to_fit_says_so(tmp_path, name, key, truth, settings):
    run = simulate(name, tmp_path, truth, points=15, shots=200, **settings)
    assert (run.results[key], run.results[f"{key}_err"]) == (None, None)
    assert "The fit failed" in run.warnings[-1]
    assert "not found" in run.figure().axes[0].get_title()
