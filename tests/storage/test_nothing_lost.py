import itertools
import os
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest
from qcodes.dataset.data_set import DataSet

import pdhqubit
from lab import CONFIG, FILES, STATION, command, simulate
from pdhqubit.engine._recorder import PointRecorder
from pdhqubit.storage._reader import list_runs
from pdhqubit_drivers import HDAWG

# Says which acquisitions have begun, then runs the real command line.
TELLING = """
import sys
from pdhqubit.cli import main
from pdhqubit_drivers import HDAWG

start = HDAWG.start
def telling(*arguments, **options):
    start(*arguments, **options)
    print("started", file=sys.__stdout__, flush=True)
HDAWG.start = telling
print("imported", flush=True)
sys.exit(main(sys.argv[1:]))
"""
# Dies as under kill -9, between the two rows of the third point.
HALFWAY = """
import itertools, os, sys
from qcodes.dataset.data_set import DataSet
from pdhqubit.cli import main

add, count = DataSet.add_results, itertools.count(1)
DataSet.add_results = lambda *given: os._exit(9) if next(count) == 6 else add(*given)
main(sys.argv[1:])
"""
BLOCKS = 100


def launch(database, *more, script=TELLING):
    words = ["run", "single-shot", *FILES, "--db", database, "--seed=1", *more]
    words += [f"--set=shots={50 * BLOCKS}", f"--set=blocks={BLOCKS}"]
    return subprocess.Popen(
        [sys.executable, "-c", script, *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
        text=True,
    )


def wait_for_acquisitions(process, count):
    for _ in range(count + 1):
        assert process.stdout.readline()


@pytest.fixture(scope="module")
def uninterrupted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return simulate("single-shot", folder, seed=1, shots=50 * BLOCKS, blocks=BLOCKS)


def rows(database):
    """How many the summary has, and how many the shots."""
    (run,) = list_runs(database)
    with closing(sqlite3.connect(database)) as connection:
        queries = (f"SELECT count(*) FROM {run.table(None, kind)}" for kind in ("summary", "shots"))
        return [connection.execute(query).fetchone()[0] for query in queries]


def test_a_kill_in_the_middle_of_a_point_leaves_none_of_it(tmp_path):
    with launch(tmp_path / "a.db", script=HALFWAY) as process:
        assert process.wait() == 9
    assert rows(tmp_path / "a.db") == [2, 2]


def test_an_error_in_the_middle_of_a_point_leaves_none_of_it(tmp_path, monkeypatch):
    add, count = DataSet.add_results, itertools.count(1)
    monkeypatch.setattr(DataSet, "add_results", lambda *given: (1 / (next(count) - 6), add(*given)))
    with pytest.raises(ZeroDivisionError):
        simulate("single-shot", tmp_path, shots=250, blocks=5)
    assert rows(tmp_path / "pdhqubit.db") == [2, 2]


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
def test_the_point_in_hand_is_stored_on_stopping(tmp_path, monkeypatch, error):
    start, count = HDAWG.start, itertools.count(1)

    def start_or_stop(*arguments, **options):
        if next(count) == 3:
            raise error
        start(*arguments, **options)

    monkeypatch.setattr(HDAWG, "start", start_or_stop)
    with pytest.raises(error):
        simulate("single-shot", tmp_path, shots=250, blocks=5)
    assert rows(tmp_path / "pdhqubit.db") == [2, 2]


@pytest.mark.parametrize(
    ("method", "call"),
    [("add_snapshot", 2), ("add_snapshot", 3), ("add_results", 2), ("mark_completed", 1)],
)
def test_ctrl_c_inside_a_transaction(tmp_path, monkeypatch, method, call):
    original, count = getattr(DataSet, method), itertools.count(1)

    def interrupted(dataset, *arguments, **options):
        original(dataset, *arguments, **options)
        if dataset.run_id == 1 and next(count) == call:
            signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(DataSet, method, interrupted)
    words = ("--db", tmp_path / "a.db", "--set=shots=250", "--set=blocks=5")
    outcome = command("run", "single-shot", *FILES, *words)
    assert outcome.status == 130
    assert "error" not in outcome.err
    with closing(sqlite3.connect(tmp_path / "a.db")) as connection:
        (status,) = connection.execute("SELECT pdhqubit_status FROM runs").fetchone()
    assert status == ("finished" if method == "mark_completed" else "interrupted")
    assert len(set(rows(tmp_path / "a.db"))) == 1
    if (method, call) != ("add_snapshot", 2):  # that one is before anything is switched on
        instruments = list_runs(tmp_path / "a.db")[0].snapshot()["station"]["instruments"]
        assert instruments["readout"]["parameters"]["output"]["value"] is True


@pytest.mark.slow
@pytest.mark.parametrize(
    ("acquisitions", "pause"), [(1, 0), (2, 0.001), (3, 0.003), (9, 0.006), (50, 0.02)]
)
def test_kill_9_loses_at_most_the_two_points_in_flight(
    tmp_path, uninterrupted, acquisitions, pause
):
    database = tmp_path / "pdhqubit.db"
    with launch(database) as process:
        wait_for_acquisitions(process, acquisitions)
        time.sleep(pause)
        process.kill()
        begun = acquisitions + process.stdout.read().count("started")
    (listed,) = command("list", "--db", database, "--json").json["runs"]
    assert listed["status"] == "interrupted"
    assert begun - 2 <= listed["points"] <= begun
    assert rows(database) == [listed["points"]] * 2
    run = pdhqubit.load_run(1, database)
    for index in range(listed["points"]):
        assert np.array_equal(run.shots(index).carrier, uninterrupted.shots(index).carrier)
    assert command("analyze", 1, "--db", database, "--figure", tmp_path / "a.png").status == 0
    with closing(sqlite3.connect(database)) as connection:
        assert connection.execute("PRAGMA integrity_check").fetchall() == [("ok",)]


@pytest.mark.slow
def test_a_kill_while_the_database_is_being_made_leaves_it_usable(tmp_path):
    database = tmp_path / "pdhqubit.db"
    with launch(database) as process:
        while not database.exists():
            assert process.poll() is None
            time.sleep(0.001)
        time.sleep(0.01)
        process.kill()
    assert command("list", "--db", database).status == 0
    assert simulate("single-shot", tmp_path, shots=100).status == "finished"


@pytest.mark.parametrize("version", [1, 3, 5, 8])
def test_a_stop_between_the_steps_of_qcodes_schema_leaves_it_usable(tmp_path, monkeypatch, version):
    from qcodes.dataset.sqlite import db_upgrades

    record = db_upgrades.set_user_version

    def stop_before_it_is_recorded(connection, reached):
        if reached == version:
            connection.close()
            raise KeyboardInterrupt
        record(connection, reached)

    with monkeypatch.context() as patch:
        patch.setattr(db_upgrades, "set_user_version", stop_before_it_is_recorded)
        with pytest.raises(KeyboardInterrupt):
            simulate("single-shot", tmp_path, shots=100)
    assert simulate("single-shot", tmp_path, shots=100).status == "finished"
    with closing(sqlite3.connect(tmp_path / "pdhqubit.db")) as connection:
        assert connection.execute("PRAGMA journal_mode").fetchone() == ("wal",)


@pytest.mark.slow
def test_a_live_run_is_running_and_a_killed_one_resumes_whole(tmp_path, uninterrupted):
    database = tmp_path / "pdhqubit.db"
    with launch(database, "--param=fridge.real_time=true") as process:
        wait_for_acquisitions(process, 5)
        assert list_runs(database)[0].status == "running"
        assert command("resume", 1, "--station", STATION, "--db", database).status == 2
        process.kill()
    kept = list_runs(database)[0].points
    quickly = "--param=fridge.real_time=false"
    resumed = command("resume", 1, "--station", STATION, "--db", database, quickly, "--json").json
    assert resumed["status"] == "finished"
    run = pdhqubit.load_run(resumed["run_id"], database)
    summary = run.summary()
    assert summary.block.values.tolist() == list(range(BLOCKS))
    assert summary.segment.values.tolist() == [0] * kept + [1] * (BLOCKS - kept)
    assert np.all(np.diff(summary.time) > 0)
    assert np.array_equal(run.shots(0).carrier, uninterrupted.shots(0).carrier)
    assert not np.allclose(abs(run.shots(kept).lower), abs(run.shots(0).lower))  # fresh noise
    assert resumed["results"]["fidelity"] == pytest.approx(
        uninterrupted.results["fidelity"], abs=0.01
    )


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="Windows cannot send SIGTERM to a handler")
def test_sigterm_stops_a_real_process_cleanly(tmp_path):
    database = tmp_path / "pdhqubit.db"
    with launch(database, "--param=fridge.real_time=true") as process:
        wait_for_acquisitions(process, 4)
        process.terminate()
        process.stdout.read()
    assert process.returncode == 130
    with closing(sqlite3.connect(database)) as connection:
        stored = connection.execute("SELECT pdhqubit_status FROM runs WHERE run_id = 1")
        assert stored.fetchone() == ("interrupted",)


def run_with(monkeypatch, database, mishap):
    """Run, with a mishap just before the third point is stored."""
    keep = PointRecorder.keep

    def keep_after_mishap(recorder, *arguments):
        if recorder._writer.run.points == 2:
            mishap(recorder._writer._connection)
        return keep(recorder, *arguments)

    monkeypatch.setattr(PointRecorder, "keep", keep_after_mishap)
    with pdhqubit.open_station(STATION) as station:
        with pytest.raises(pdhqubit.RunError) as raised:
            pdhqubit.run("single-shot", station, CONFIG, db=database, shots=2500, progress=False)
        assert not station.readout.output()
    return str(raised.value)


def test_a_full_disk_is_reported(tmp_path, monkeypatch):
    database = tmp_path / "pdhqubit.db"
    message = run_with(monkeypatch, database, lambda ours: ours.execute("PRAGMA max_page_count=1"))
    assert "the disk is full" in message
    assert pdhqubit.load_run(1, database).results["fidelity"]["pdh"] > 0.8
    assert list_runs(database)[0].points == 2


def test_a_run_too_large_for_the_disk_is_refused_at_once(tmp_path, monkeypatch):
    import shutil

    usage = shutil.disk_usage(tmp_path)._replace(free=100_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(pdhqubit.RunError, match="GB are free"):
        simulate("single-shot", tmp_path)
    assert not (tmp_path / "pdhqubit.db").exists()


def test_a_summary_that_fails_does_not_cost_the_shots(tmp_path, monkeypatch):
    monkeypatch.setattr("pdhqubit.experiments._single_shot._summarize", lambda *_: 1 / 0)
    run = simulate("single-shot", tmp_path, shots=1000)
    assert run.results["fidelity"]["pdh"] > 0.8
    assert np.isnan(run.summary().pdh_g).all()
    assert sum("ZeroDivisionError" in warning for warning in run.warnings) == 1
