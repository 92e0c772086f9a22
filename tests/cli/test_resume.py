"""Resuming: on which station, under which limits, and what the earlier run then says."""

import json
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

import pdhqubit
from lab import FILES, STATION, command, edited
from pdhqubit.storage import read_run

LOST = ("--param=fridge.fault=lost_trigger", "--param=fridge.fault_count=-1")
MENDED = "--param=fridge.fault=none"
# Dies as under kill -9, at the first acquisition of the step `t1`.
KILLED = """
import os, sys
from pathlib import Path
from pdhqubit.cli import main
from pdhqubit.storage import list_runs
from pdhqubit_drivers import HDAWG

start, database = HDAWG.start, Path(sys.argv[sys.argv.index("--db") + 1])
def dying(*arguments, **options):
    if any(run.experiment == "t1" for run in list_runs(database)):
        os._exit(9)
    start(*arguments, **options)
HDAWG.start = dying
main(sys.argv[1:])
"""
LADDER = """
from pdhqubit import Experiment, PulseSequence
from pdhqubit.analysis import Analysis
from pdhqubit.engine import ExperimentSettings, Plan, Point, Section
from pdhqubit.storage import Axis

def plan(setup):
    powers = [setup.wiring.max_fridge_power - 40 + step for step in range(4)]
    requests = [setup.request(PulseSequence().measure(carrier_power=p), 20) for p in powers]
    points = [Point("a", {"power": p}, request) for p, request in zip(powers, requests)]
    return Plan((Section("a", (Axis("power", "Power", "dBm", 4),), ()),), points)

def analyze(run, setup):
    return Analysis({"limit": setup.wiring.max_fridge_power, "powers": run.summary().power.values})

EXPERIMENT = Experiment("ladder", ExperimentSettings, plan, analyze)
"""


def stop(database, *more):
    words = ("--set=shots=250", "--set=blocks=5", *LOST, "--param=fridge.fault_after=3", *more)
    assert command("run", "single-shot", *FILES, "--db", database, *words).status == 1
    return database


@pytest.fixture(scope="module")
def stopped(tmp_path_factory):
    return stop(tmp_path_factory.mktemp("stopped") / "a.db")


@pytest.fixture
def database(stopped, tmp_path):
    return shutil.copyfile(stopped, tmp_path / "a.db")


def resume(database, *more, run=1, station=STATION):
    return command("resume", run, "--station", station, "--db", database, "--json", *more)


def listed(database):
    return command("list", "--db", database, "--json").json["runs"]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("readout_attenuation: 20", "readout_attenuation: 26", "was 20 dB and is now 26 dB"),
        ("drive_attenuation: 20", "drive_attenuation: 14", "drive_attenuation was"),
        ("50 MHz", "-50 MHz", "intermediate_frequency was 50 MHz and is now -50 MHz"),
        ("digitizer_channels: [1, 2]", "digitizer_channels: [2, 1]", "digitizer_channels"),
    ],
)
def test_other_wiring_is_refused_by_name(database, tmp_path, old, new, words):
    outcome = resume(database, MENDED, station=edited(STATION, tmp_path / "s.yaml", (old, new)))
    assert outcome.status == 2
    assert words in outcome.err
    assert len(listed(database)) == 1


def test_what_does_not_change_the_shots_may_change(database):
    changes = ("--param=rig.trigger_level=0.6", "--param=rig.max_fridge_power=-10")
    assert resume(database, MENDED, *changes).status == 0


def test_a_continuation_has_the_old_events_and_fresh_noise(database):
    resumed = resume(database, MENDED).json
    assert any("taken again" in warning for warning in resumed["warnings"])
    run, first_new = read_run(database, resumed["run_id"]), read_run(database, 1).points
    assert not np.allclose(abs(run.shots(first_new).lower), abs(run.shots(0).lower), rtol=0.01)


def test_a_plan_that_follows_the_limit_goes_on_as_it_began(tmp_path):
    file, database = tmp_path / "ladder.py", tmp_path / "a.db"
    file.write_text(LADDER, encoding="utf-8")
    words = ("--db", database, *LOST, "--param=fridge.fault_after=2")
    assert command("run", file, *FILES, *words).status == 1
    assert "--experiment FILE.py" in resume(database, MENDED).err
    resumed = resume(database, MENDED, "--experiment", file, "--param=rig.max_fridge_power=-9").json
    expected = {"limit": -5, "powers": [-45, -44, -43, -42]}
    assert resumed["results"] == expected
    for name, more in (("analyze", ()), ("export", ("--out", tmp_path / "a.csv"))):
        for code in ((), ("--experiment", file)):
            outcome = command(name, resumed["run_id"], "--db", database, "--json", *more, *code)
            assert outcome.json["results"] == expected
    assert command("report", "--db", database, "--experiment", file).status == 0
    assert command("replay", 1, "--db", database, "--experiment", file).status == 0


def test_an_old_param_does_not_hide_an_edited_station(tmp_path):
    database = stop(tmp_path / "a.db", "--param=rig.drive_attenuation=21")
    station = edited(
        STATION, tmp_path / "s.yaml", ("drive_attenuation: 20", "drive_attenuation: 9")
    )
    assert "was 21 dB and is now 9 dB" in resume(database, MENDED, station=station).err
    assert resume(database, MENDED).status == 0


@pytest.mark.parametrize(("kept", "in_station"), [(0, -10), (-10, 0)])
def test_the_stricter_limit_wins(tmp_path, kept, in_station):
    database = stop(tmp_path / "a.db", f"--param=rig.max_fridge_power={kept} dBm")
    station = edited(STATION, tmp_path / "s.yaml", ("power: -5 dBm", f"power: {in_station} dBm"))
    run_id = resume(database, MENDED, station=station).json["run_id"]
    assert read_run(database, run_id).record["wiring"]["max_fridge_power"] == -10


def test_a_station_too_strict_for_the_rest_refuses_it(tmp_path):
    database = stop(tmp_path / "a.db", "--param=rig.max_fridge_power=0")
    station = edited(STATION, tmp_path / "s.yaml", ("power: -5 dBm", "power: -30 dBm"))
    outcome = resume(database, MENDED, station=station)
    assert outcome.status == 2
    assert "over the limit of -30 dBm" in outcome.err


def test_a_resumed_run_names_the_end_of_its_chain(database, tmp_path):
    second = resume(database, "--param=fridge.fault_after=1").json
    last = resume(database, MENDED, run=second["run_id"]).json
    assert (second["status"], last["status"]) == ("failed", "finished")
    name = f"run {last['run_id']}"
    assert name in command("analyze", 1, "--db", database).err
    assert name in str(pdhqubit.load_run(1, database).warnings)
    assert name in command("export", 1, "--db", database, "--out", tmp_path / "a.csv").err.lower()
    assert f"continued as {last['run_id']}" in command("list", "--db", database).out
    assert [run["continued_as"] for run in listed(database)] == [last["run_id"]] * 2 + [None]
    assert "continuation" not in str(last["warnings"])


def test_a_stopped_run_stores_its_results_and_warnings(database):
    run = pdhqubit.load_run(1, database)
    results, warnings = read_run(database, 1).stored_results()
    assert results == run.results
    assert results["fidelity"]["pdh"] > 0.6
    assert warnings == run.warnings[len(run.warnings) - len(warnings) :]


def test_a_run_older_than_a_wiring_key_or_a_column_resumes(database):
    run = read_run(database, 1)
    record, (section,) = run.record, run.record["sections"].values()
    del record["wiring"]["lo_power"], section["summary"]["columns"][0]
    with closing(sqlite3.connect(database)) as connection, connection:
        column = next(iter(read_run(database, 1).summary()))
        connection.execute(f"ALTER TABLE {run.table(None, 'summary')} DROP COLUMN {column}")
        text = json.dumps(record)
        connection.execute("UPDATE runs SET pdhqubit_record = ? WHERE run_id = 1", [text])
    resumed = resume(database, MENDED, "--param=rig.lo_power=12").json
    missing = pdhqubit.load_run(resumed["run_id"], database).summary()[column].isnull()
    assert missing.values.tolist() == [index < run.points for index in range(5)]


@pytest.mark.slow
def test_a_killed_tune_up_is_listed_and_goes_on(tmp_path):
    from pdhqubit.experiments.calibration._tune_up import STEPS

    database, taken = tmp_path / "a.db", ["time-of-flight", "t1"]
    skip = ",".join(step for step in STEPS if step not in taken)
    words = ["run", "tune-up", *FILES, "--db", database, f"--set=skip=[{skip}]", "--set=shots=200"]
    assert subprocess.run([sys.executable, "-c", KILLED, *map(str, words)]).returncode == 9
    first, step, whole = listed(database)
    assert [(run["experiment"], run["status"]) for run in (first, step, whole)] == [
        ("time-of-flight", "finished"),
        ("t1", "interrupted"),
        ("tune-up", "interrupted"),
    ]
    resumed = resume(database, run=step["run_id"]).json  # either id will do
    assert (resumed["experiment"], resumed["status"]) == ("tune-up", "finished")
    assert list(resumed["results"]["steps"]) == taken
    assert resumed["results"]["steps"]["time-of-flight"] == first["run_id"]
    assert {"readout.time_of_flight", "qubits.q1.t1"} <= resumed["results"]["config"].keys()
    assert listed(database)[-1]["run_id"] == resumed["run_id"]
    with closing(sqlite3.connect(database)) as connection:
        names = [name for (name,) in connection.execute("SELECT name FROM runs")]
        stars = connection.execute("SELECT run_id FROM runs WHERE inspectr_tag = 'star'").fetchall()
    assert "tune-up 1, step 01: time-of-flight" in names
    assert stars == [(1,), (resumed["run_id"],)]
