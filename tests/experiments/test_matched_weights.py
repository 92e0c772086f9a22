"""Windows that run past the pulse, and the config's matched weights."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import pdhqubit
from lab import ROOT, simulate
from pdhqubit import InputError, PulseSequence
from pdhqubit.engine._run import setup_of
from pdhqubit.pulses import Record, Weights
from pdhqubit.rig import check_demodulation, demodulation_for

PERFECT = {"fridge.q1.preparation_error": 0, "fridge.q1.thermal_population": 0}
SHORT = {"readout.duration": 6e-7, "readout.window_start": 0, "readout.window_length": 6e-7}
MATCHED = SHORT | {"readout.window_length": 1.6e-6, "readout.weights": "matched"}
TONES = {"carrier_power": -38.4, "sideband_power": -36, "shots": 1500}


@pytest.mark.parametrize(("edge", "offset"), [(0, 0), (2e-7, 0), (1e-7, -7e6)])
def test_the_fields_solve_the_resonators_equation(edge, offset):
    weights, time = Weights(3e5, 0, -2e6, 1.5e6, 8e-7, edge), np.linspace(0, 1.5e-6, 50)
    poles = 2j * np.pi * (np.array([0, -2e6]) - 3e5) - np.pi * 1.5e6

    def slope(t, field):
        return poles * field + np.pi * 1.5e6 * weights.pulse(t) * np.exp(2j * np.pi * offset * t)

    solved = solve_ivp(slope, (0, time[-1]), [0j, 0j], t_eval=time, rtol=1e-7, atol=1e-9).y
    assert np.allclose(weights.fields(time, offset), solved, atol=1e-4)


def test_every_self_referenced_method_gains_with_the_generator_unlocked(tmp_path):
    flat, matched = (
        simulate("single-shot", tmp_path, PERFECT, condition="unlocked", **TONES, **readout).results
        for readout in (SHORT, MATCHED)
    )
    for method in ("pdh", "scissors", "tracked"):
        assert flat["fidelity"][method] < 0.95
        assert matched["fidelity"][method] > 0.97


@pytest.mark.parametrize("params", [{"rig.digitizer_channels": [1]}, {}])
def test_pdh_reads_all_of_the_signal_off_midway(tmp_path, params):
    on_g = {"qubits.q1.carrier_frequency": 6.7725e9, "carrier_power": -42}
    snr = simulate("single-shot", tmp_path, PERFECT | params, **TONES | on_g, **MATCHED).results[
        "snr"
    ]
    assert snr["pdh"] == pytest.approx(snr["heterodyne"], rel=0.15)


def test_the_scissors_phase_survives_a_small_shift(tmp_path):
    """Purely matched weights would leave g and e half a turn apart."""
    resonator = {"linewidth": 4e6, "dispersive_shift": -1e6}
    params = PERFECT | {f"fridge.q1.{key}": value for key, value in resonator.items()}
    settings = TONES | MATCHED | {f"qubits.q1.{key}": value for key, value in resonator.items()}
    run = simulate("single-shot", tmp_path, params | {"fridge.quantum_efficiency": 0.5}, **settings)
    assert run.results["fidelity"]["scissors"] > run.results["fidelity"]["pdh"] - 0.03 > 0.9


def test_each_of_several_qubits_has_its_own_weights(tmp_path):
    files = ROOT / "stations" / "simulated-multiplexed.yaml", ROOT / "config" / "multiplexed.yaml"
    longer = {
        "readout.window_start": 0,
        "readout.window_length": 3e-6,
        "readout.weights": "matched",
    }
    flat, matched = (
        simulate("single-shot", tmp_path, {}, *files, shots=3000, **readout).results["qubits"]
        for readout in ({}, longer)
    )
    for name, results in matched.items():
        assert results["snr"]["pdh"] > flat[name]["snr"]["pdh"]


def test_a_square_law_detector_gains_too(tmp_path):
    station, tones = ROOT / "stations" / "simulated-square-law.yaml", TONES | {"shots": 3000}
    flat, matched = (
        simulate("single-shot", tmp_path, PERFECT, station, **tones, **readout).results["snr"][
            "pdh"
        ]
        for readout in (SHORT, MATCHED)
    )
    assert matched > 1.1 * flat


def test_traces_keep_their_weights(tmp_path):
    stored = simulate("single-shot", tmp_path, PERFECT, keep_traces=True, **TONES, **MATCHED)
    database = tmp_path / "pdhqubit.db"
    assert pdhqubit.load_run(1, database, window_start=0).shots(0).identical(stored.shots(0))
    learned = pdhqubit.load_run(1, database, matched_filter=True).results["matched_filter"]
    assert abs(learned["snr_gain_db"]["heterodyne"]) < 0.6
    with pytest.raises(InputError, match="all zero"):  # the sidebands have ended by then
        pdhqubit.load_run(1, database, window_start=1e-6, window_length=5e-7)


@pytest.fixture(scope="module")
def setup(tmp_path_factory):
    return setup_of(
        simulate("single-shot", tmp_path_factory.mktemp("s"), shots=10, **MATCHED)._stored
    )


def test_a_probe_is_not_weighted(setup):
    probe = PulseSequence().probe(6e-7, [(6.772e9, -50)], record={"carrier": 6.772e9})
    request = setup.request(probe.wait(5e-6).measure("last"), 1)
    weighted = [name for name, *_ in demodulation_for(request, setup.wiring).weights]
    assert weighted == ["last_lower", "last_carrier", "last_upper"]


@pytest.mark.parametrize(
    ("records", "message"),
    [([("other",)], "the same names"), ([("lower",), ("carrier", "upper")], "equally many")],
)
def test_shots_that_record_different_tones_are_refused(setup, records, message):
    request = setup.request(PulseSequence().measure(), 1)
    odd = tuple(Record(0, tuple((name, 6.772e9) for name in names)) for names in records)
    request = replace(request, shots=(*request.shots, replace(request.shots[0], records=odd)))
    with pytest.raises(InputError, match=message):
        check_demodulation(demodulation_for(request, setup.wiring))
