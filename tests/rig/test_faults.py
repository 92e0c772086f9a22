import numpy as np
import pytest

import pdhqubit
from lab import FILES, command, simulate
from pdhqubit.rig._phase_lock import is_turning

FAULTS = [
    ("visa_timeout", "readout"),
    ("visa_timeout", "lo"),
    ("visa_timeout", "awg"),
    ("lost_trigger", "digitizer"),
    ("dropped_connection", "drive"),
    ("dropped_connection", "awg"),
    ("dropped_connection", "digitizer"),
    ("lost_reference", "readout"),
    ("lost_reference", "lo"),
    ("lost_reference", "awg"),
    ("lost_reference", "digitizer"),
    ("overrange", "digitizer"),
]


def injected(kind, instrument, count):
    values = {"": kind, "_instrument": instrument, "_after": 3, "_count": count}
    return {f"fridge.fault{name}": value for name, value in values.items()}


@pytest.mark.parametrize(("kind", "instrument"), FAULTS)
def test_a_passing_fault_costs_one_recorded_retry(tmp_path, kind, instrument):
    run = simulate("single-shot", tmp_path, injected(kind, instrument, 1), shots=2500, blocks=5)
    summary = run.summary()
    assert run.status == "finished"
    assert summary.block.values.tolist() == [0, 1, 2, 3, 4]
    assert summary.retries.sum() == 1
    assert any("taken again" in warning for warning in run.warnings)
    assert run.results["fidelity"]["heterodyne"] > 0.84
    # Labels shifted by one would turn the excited shots' PDH signal into the ground state's.
    separation = (summary.pdh_e - summary.pdh_g).values
    assert np.abs(separation / separation.mean() - 1).max() < 0.2


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "instrument"), FAULTS)
def test_a_lasting_fault_stops_the_run_and_keeps_its_points(tmp_path, kind, instrument):
    database = tmp_path / "pdhqubit.db"
    params = [f"--param={name}={value}" for name, value in injected(kind, instrument, -1).items()]
    outcome = command(
        *("run", "single-shot", *FILES, "--db", database, "--json"),
        *("--set=shots=1000", "--set=blocks=5", *params),
    )
    assert outcome.status == 1
    assert outcome.json["status"] == "failed"
    assert instrument in outcome.err.splitlines()[-1]
    assert "failed 4 times" in outcome.err.splitlines()[-1]
    assert pdhqubit.load_run(1, database).summary().sizes["index"] in (2, 3)


def test_a_missing_trigger_cable_is_named(tmp_path):
    with pytest.raises(pdhqubit.RunError, match="0 of 400 triggers"):
        simulate("single-shot", tmp_path, {"fridge.unplugged": "trigger"}, shots=400)


def test_a_stray_trigger_cannot_shift_the_labels(tmp_path, monkeypatch):
    from pdhqubit_drivers import SA220P

    fetch, fetched = SA220P.fetch, []

    def with_a_stray(digitizer, timeout):
        records = fetch(digitizer, timeout)
        if not fetched:
            records.fraction[100:] -= 150e-6
        fetched.append(records)
        return records

    monkeypatch.setattr(SA220P, "fetch", with_a_stray)
    run = simulate("single-shot", tmp_path, shots=400)
    assert run.summary().retries.values.tolist() == [1, 0]


def test_a_station_may_declare_that_it_runs_free(tmp_path):
    params = {"fridge.unplugged": "lo_reference", "rig.require_lock": False}
    fidelity = simulate("single-shot", tmp_path, params, shots=1000).results["fidelity"]
    assert fidelity["heterodyne"] < 0.6 < 0.8 < fidelity["pdh"]


def test_noise_and_steady_tones_are_not_taken_for_a_lost_lock():
    random = np.random.default_rng(0)
    for steady in (0, 0.03, 1, 1000):
        for _ in range(200):
            noise = random.normal(size=(512, 2)) @ [1, 1j]
            assert not is_turning((steady + noise)[:, None])
    assert is_turning((np.exp(0.3j * np.arange(512)) + noise)[:, None])
