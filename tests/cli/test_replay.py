import json
import os
import sqlite3
import subprocess
import sys
from contextlib import ExitStack, closing

import pytest

import pdhqubit
from lab import CONFIG, STATION, command, edited, simulate
from pdhqubit_twins import serve_generator


def replay(folder, *options):
    return command("replay", 1, "--db", folder / "pdhqubit.db", *options)


def rewrite_record(folder, **changes):
    with closing(sqlite3.connect(folder / "pdhqubit.db")) as connection, connection:
        (text,) = connection.execute("SELECT pdhqubit_record FROM runs WHERE run_id = 1").fetchone()
        record = json.dumps(json.loads(text) | changes)
        connection.execute("UPDATE runs SET pdhqubit_record = ? WHERE run_id = 1", [record])


def test_a_simulated_run_gives_the_same_shots_however_its_truth_was_set(tmp_path):
    database = tmp_path / "pdhqubit.db"
    params = {"fridge.q1.t1": "9 us", "rig.intermediate_frequency": "-60 MHz"}
    with pdhqubit.open_station(STATION, params) as station:
        station.fridge.q1.linewidth(700e3)
        # What ran before must not matter.
        pdhqubit.run("drift", station, CONFIG, db=tmp_path / "other.db", shots=20, duration=120)
        pdhqubit.run("single-shot", station, CONFIG, db=database, shots=500, condition="timing")
    before = database.read_bytes()
    outcome = replay(tmp_path, "--json")
    assert outcome.status == 0
    assert outcome.json["replay"]["same_shots"]
    assert outcome.json["replay"]["inexact_because"] is None
    assert database.read_bytes() == before


@pytest.mark.slow
def test_the_thread_count_does_not_matter(tmp_path):
    simulate("single-shot", tmp_path, shots=3000, condition="unlocked")
    words = [sys.executable, "-m", "pdhqubit", "replay", "1", "--db", str(tmp_path / "pdhqubit.db")]
    for threads in ("1", "3"):
        environment = os.environ | {"NUMBA_NUM_THREADS": threads}
        done = subprocess.run(words, env=environment, capture_output=True, text=True, check=True)
        assert "The shots are identical." in done.stdout


def test_the_least_change_is_a_mismatch(tmp_path):
    simulate("single-shot", tmp_path, shots=500)
    outcome = replay(tmp_path, "--param=fridge.extra_loss=0.001")
    assert outcome.status == 1
    assert "The shots differ." in outcome.out


def test_a_run_that_stopped_replays_as_far_as_it_got(tmp_path):
    fault = {"fridge.fault": "lost_trigger", "fridge.fault_after": 3, "fridge.fault_count": -1}
    with pytest.raises(pdhqubit.RunError):
        simulate("single-shot", tmp_path, fault, shots=1000, blocks=5)
    assert replay(tmp_path, "--json").json["replay"]["same_shots"]


def test_a_run_from_hardware_is_judged_by_tolerances(tmp_path):
    # Another sample on another rack, stored as a run from hardware would be.
    changes = [("6.7725 GHz", "6.9 GHz"), ("5.968 GHz", "5.1 GHz"), ("-20 dBm", "-26 dBm")]
    config = edited(CONFIG, tmp_path / "other.yaml", *changes)
    truth = {"resonator_frequency": 6.9e9, "frequency": 5.1e9, "rabi_frequency": 200e6}
    params = {f"fridge.q1.{name}": value for name, value in truth.items()}
    params |= {"fridge.jpa_frequency": 6.9e9, "fridge.q1.preparation_error": 0.2}
    simulate("single-shot", tmp_path, params, config=config, shots=3000)
    rewrite_record(tmp_path, simulated=False, seed=5)

    agreeing = replay(tmp_path)
    assert agreeing.status == 0
    assert "stored (measured)" in agreeing.out
    assert "since the run is from hardware" in agreeing.out

    worse = replay(tmp_path, "--param=fridge.q1.preparation_error=0.5")
    assert worse.status == 1
    assert "MISMATCH" in worse.out
    assert "fidelity.heterodyne" in worse.err

    assert replay(tmp_path, "--tolerance=signal.heterodyne=1e-9").status == 1
    assert "Did you mean 'fidelity.pdh'" in replay(tmp_path, "--tolerance=fidelity.phd=1").err


def test_other_versions_fall_back_on_tolerances_and_say_so(tmp_path):
    simulate("single-shot", tmp_path, shots=2000)
    rewrite_record(tmp_path, python="3.0.0", seed=1)
    outcome = replay(tmp_path)
    assert outcome.status == 0
    assert "other versions" in outcome.out


def test_a_replay_refuses_a_station_that_is_not_all_twins(tmp_path):
    simulate("single-shot", tmp_path, shots=100)
    twin = 'library: "pdhqubit_twins:AqMD3Twin"'
    mixed = edited(STATION, tmp_path / "mixed.yaml", (twin, f"library: {tmp_path / 'absent.so'}"))
    outcome = replay(tmp_path, "--station", mixed)
    assert outcome.status == 2
    assert "digitizer is not a twin" in outcome.err


QCODES_DRIVER = "qcodes.instrument_drivers.rohde_schwarz.SGS100A.RohdeSchwarzSGS100A"


def on_an_hdawg8(tmp_path, _):
    options = "connection_options: {model: HDAWG8, drive_core: 3, readout_core: 2}"
    changes = [('HDAWGTwin"', f'HDAWGTwin"\n      {options}')]
    changes += [("drive_core: 0 ", "drive_core: 3 "), ("readout_core: 1 ", "readout_core: 2 ")]
    return edited(STATION, tmp_path / "s.yaml", *changes)


def on_an_alazar(*_):
    return STATION.with_name("simulated-alazar.yaml")


def on_qcodes_driver_over_a_socket(tmp_path, servers):
    text = STATION.read_text(encoding="utf-8")
    address = servers.enter_context(serve_generator("readout"))
    entry = f"""  readout:
    type: {QCODES_DRIVER}
    address: {address}
    init: {{visalib: "@py", device_clear: false}}
    parameters:
      ref_osc_source: {{initial_value: EXT}}
"""
    old = text[text.index("  readout:") : text.index("  drive:")]
    return edited(STATION, tmp_path / "s.yaml", (old, entry))


@pytest.mark.parametrize("station", [on_an_hdawg8, on_an_alazar, on_qcodes_driver_over_a_socket])
def test_a_run_on_other_instruments_replays_without_them(tmp_path, monkeypatch, station):
    with ExitStack() as servers:
        simulate("single-shot", tmp_path, station=station(tmp_path, servers), shots=1000)
    monkeypatch.setattr("socket.socket.connect", None)
    outcome = replay(tmp_path, "--json")
    assert outcome.status == 0, outcome.err
    assert outcome.json["replay"]["same_shots"]
    rewrite_record(tmp_path, simulated=False)
    assert replay(tmp_path).status == 0


@pytest.mark.slow
def test_a_sweep_is_judged_point_by_point(tmp_path):
    def rabi(angle):
        return pdhqubit.PulseSequence().rotate(angle).measure()

    with pdhqubit.open_station(STATION) as station:
        over = {"fridge.extra_loss": [0, 1], "angle": [0.1, 1.5, 3.0]}
        pdhqubit.sweep(rabi, station, CONFIG, over=over, shots=1500, db=tmp_path / "pdhqubit.db")
    assert replay(tmp_path, "--json").json["replay"]["same_shots"]
    rewrite_record(tmp_path, python="3.0.0", seed=1)
    assert replay(tmp_path).status == 0
    overdriven = replay(tmp_path, "--param=fridge.q1.rabi_frequency=140 MHz")
    assert overdriven.status == 1
    assert "see population" in overdriven.err
