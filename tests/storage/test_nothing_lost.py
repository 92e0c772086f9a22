import os
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import numpy as np
import pytest

import pdhqubit
from lab import CONFIG, FILES, STATION, command, simulate
from pdhqubit.engine._recorder import PointRecorder
from pdhqubit.storage._reader import list_runs

# Says which acquisitions have begun, then runs the real command line.
TELLING = """
import sys
from pdhqubit.cli import main
from pdhqubit_drivers import HDAWG

start = HDAWG.start
def telling(*arguments):
    start(*arguments)
    print("started", file=sys.__stdout__, flush=True)
HDAWG.start = telling
print("imported", flush=True)
sys.exit(main(sys.argv[1:]))
"""
BLOCKS = 100
LATER_KILLS = [(1, 0), (2, 0.001), (3, 0.003), (30, 0.011), (50, 0.02)]


def launch(database, *more):
    words = ["run", "single-shot", *FILES, "--db", database, "--seed=1", *more]
    words += [f"--set=shots={50 * BLOCKS}", f"--set=blocks={BLOCKS}"]
    return subprocess.Popen(
        [sys.executable, "-c", TELLING, *map(str, words)],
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


@pytest.mark.parametrize(
    ("acquisitions", "pause"),
    [(9, 0.006), *(pytest.param(*when, marks=pytest.mark.slow) for when in LATER_KILLS)],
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
