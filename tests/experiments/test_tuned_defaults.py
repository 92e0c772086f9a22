"""The paper's experiments start from the config's tuned readout."""

import pytest

from lab import CONFIG, ROOT, edited, simulate

SMALL = {
    "single-shot": {"shots": 500},
    "drift": {"shots": 200, "duration": 600, "interval": 200},
    "error-signal": {"points": 25, "shots": 200, "jpa": True},
    "precompensation": {"shots": 1000},
    "sideband-gain": {"shots": 300, "points": 5, "sweep_shots": 10},
    "mist": {"shots": 600, "detunings": [0]},
    "lock": {"duration": 0.2, "interval": 0.05},
}


@pytest.fixture
def measure(tmp_path):
    """On a sample with 20 dB less loss, which the usual powers would ionise, or clip."""
    tuned = "    carrier_power: -60 dBm\n    sideband_power: -55 dBm\n"
    tuned += "    modulation_frequency: 25 MHz\n"
    config = edited(
        CONFIG,
        tmp_path / "tuned.yaml",
        ("    t1:", tuned + "    t1:"),
        ("  duration: 2 us\n", "  duration: 2 us\n  edge: 200 ns\n"),
    )

    def measure(name, **settings):
        truth = {"fridge.extra_loss": -20}
        return simulate(name, tmp_path, truth, config=config, **SMALL[name] | settings)

    return measure


def test_single_shot_takes_the_tuned_readout_unless_told_otherwise(measure):
    run = measure("single-shot", sideband_power=-57)
    assert (run.settings["carrier_power"], run.settings["sideband_power"]) == (-60, -57)
    assert run.settings["modulation_frequency"] == 25e6
    assert run.results["fidelity"]["pdh"] > 0.82


def test_drift_keeps_the_sidebands_where_they_were_tuned(measure):
    run = measure("drift")
    assert [one["modulation_frequency_hz"] for one in run.results["series"]] == [25e6]
    assert run.results["differential_noise_deg"] < 1.5


def test_a_sweep_with_edges_finds_the_resonator_without_ionising(measure):
    results = measure("error-signal").results
    assert results["linewidth_hz"] == pytest.approx(594e3, rel=0.05)
    assert results["resonator_frequency_hz"] == pytest.approx(6.7725e9, abs=20e3)


def test_precompensation_sees_its_tones(measure):
    assert measure("precompensation").results["residual_phase_deg"] < 2


def test_sideband_gain_stays_on_its_line(measure):
    results = measure("sideband-gain").results
    assert results["single_shot"]["amplitude_exponent"] == pytest.approx(1, abs=0.1)


@pytest.mark.slow
def test_mist_brackets_the_transition(measure):
    (transition,) = measure("mist", powers=range(-64, -53)).results["transitions"]
    assert transition["power_dbm"] == pytest.approx(-58.7, abs=1.5)


def test_qubits_read_together_keep_their_own_powers(tmp_path):
    files = {
        "station": ROOT / "stations" / "simulated-multiplexed.yaml",
        "config": ROOT / "config" / "multiplexed.yaml",
    }

    def ratio(**settings):
        own = {"qubits.q1.sideband_power": -51, "qubits.q2.sideband_power": -45}
        shots = simulate("single-shot", tmp_path, **files, shots=400, **own, **settings).shots(0)
        return abs(shots["q2_upper"].values.mean() / shots["q1_upper"].values.mean())

    assert ratio() == pytest.approx(2, rel=0.15)
    assert ratio(sideband_power=-47) == pytest.approx(1, rel=0.15)


def test_a_tuned_qubit_does_not_raise_the_power_of_one_that_is_not(tmp_path):
    run = simulate(
        "single-shot",
        tmp_path,
        station=ROOT / "stations" / "simulated-multiplexed.yaml",
        config=ROOT / "config" / "multiplexed.yaml",
        shots=400,
        **{"qubits.q1.sideband_power": -43},
    )
    first, second = (abs(run.shots(0)[f"{q}_upper"].values.mean()) for q in ("q1", "q2"))
    assert first / second == pytest.approx(10 ** (2 / 20), rel=0.1)


def test_no_tone_of_the_lock_is_stronger_than_is_safe_on_resonance(measure):
    settings = measure("lock").settings
    assert settings["sideband_power"] == settings["carrier_power"] < -60
