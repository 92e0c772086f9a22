"""A database that others write to, link to, rename and delete while a run goes on."""

import os
import shutil
import signal
import sqlite3
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
import xarray as xr

import pdhqubit
from lab import FILES, command, simulate
from pdhqubit.storage import Axis, Column, RunWriter, Table, list_runs, read_run
from pdhqubit_drivers import HDAWG

SMALL = {"shots": 250, "blocks": 5}
posix_only = pytest.mark.skipif(os.name == "nt", reason="Windows keeps an open file in place")


@pytest.fixture
def database(tmp_path):
    return tmp_path / "pdhqubit.db"


@pytest.fixture
def midway(monkeypatch):
    """`midway(action)` has it done at the third acquisition."""

    def arrange(action):
        start, count = HDAWG.start, iter(range(99))

        def start_and_act(*arguments, **options):
            start(*arguments, **options)
            if next(count) == 2:
                action()

        monkeypatch.setattr(HDAWG, "start", start_and_act)

    return arrange


@pytest.fixture
def lock(database):
    """Another program begins to write."""
    others = []

    def begin():
        others.append(sqlite3.connect(database, check_same_thread=False))
        others[0].execute("BEGIN IMMEDIATE")
        others[0].execute("CREATE TABLE theirs (x)")
        return others[0]

    yield begin
    others[0].close()


@pytest.fixture
def fast_clock(monkeypatch):
    """The database's waiting goes 100 times faster."""

    class Clock:
        sleep = time.sleep

        def monotonic():
            return 100 * time.monotonic()

    monkeypatch.setattr("pdhqubit.storage._database.time", Clock)


def assert_whole(database):
    run = pdhqubit.load_run(1, database)
    assert (run.status, run.summary().block.values.tolist()) == ("finished", [0, 1, 2, 3, 4])
    assert run.shots(4).sizes["shot"] == 100


def test_a_run_waits_over_a_minute_for_another_writer(database, midway, lock, fast_clock, capsys):
    midway(lambda: threading.Timer(0.7, lock().commit).start())
    simulate("single-shot", database.parent, **SMALL)
    assert_whole(database)
    assert "another program holds it" in capsys.readouterr().err


def test_a_lock_that_lasts_is_given_as_the_reason(database, midway, lock, fast_clock):
    midway(lock)
    with pytest.raises(pdhqubit.RunError, match="the database is locked"):
        simulate("single-shot", database.parent, **SMALL)
    stopped = pdhqubit.load_run(1, database)
    assert (stopped.status, stopped.summary().sizes["index"]) == ("failed", 1)
    assert "the database is locked" in stopped.warnings[0]


def test_ctrl_c_ends_the_wait(database, midway, lock, fast_clock, monkeypatch):
    monkeypatch.setattr("pdhqubit.storage._database.LOCK_TIMEOUT", 2000)
    midway(lambda: (lock(), threading.Timer(0.3, signal.raise_signal, [signal.SIGINT]).start()))
    began = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        simulate("single-shot", database.parent, **SMALL)
    assert time.monotonic() - began < 19
    assert list_runs(database)[0].status == "interrupted"


def write_run(database, points, value=0.0):
    table = Table(
        "a", (Axis("x", "X", "", points),), (Column("y", "Y"),), (Column("label", "L"),), 2
    )
    record = {"experiment": "a", "simulated": True, "config": {"sample": "s"}}
    shots = xr.Dataset({"label": ("shot", [value] * 2), "time": ("shot", [0.0, 1.0])})
    with closing(RunWriter(database, [table], record, {})) as writer:
        for index in range(points):
            writer.add_point("a", {"x": index, "y": value}, shots)
        writer.finish("finished")


def test_runs_that_start_together_share_a_new_database(tmp_path):
    for attempt in range(3):
        database = tmp_path / f"{attempt}.db"
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(write_run, [database] * 4, [15] * 4, range(4)))
        found = sorted(run.summary().y.values.tolist() for run in list_runs(database))
        assert found == [[value] * 15 for value in range(4)]


def test_a_label_keeps_every_digit(database):
    write_run(database, 1, 6.7725001e9)
    assert read_run(database, 1).shots(0).label.values.tolist() == [6.7725001e9] * 2


@posix_only
def test_a_database_behind_a_link(tmp_path, database, midway):
    database.symlink_to(tmp_path / "disk" / "real.db")
    seen = []
    midway(lambda: seen.extend(list_runs(database)))
    simulate("single-shot", tmp_path, **SMALL)
    assert_whole(database)
    assert [(run.status, run.points) for run in seen] == [("running", 1)]
    assert database.is_symlink()


@posix_only
@pytest.mark.parametrize("place", ["renamed.db", "elsewhere/moved.db", None])
def test_a_run_follows_its_database(tmp_path, database, midway, place):
    (tmp_path / "elsewhere").mkdir()
    midway(lambda: database.rename(tmp_path / place) if place else database.unlink())
    words = ("--db", database, "--set=shots=250", "--set=blocks=5", "--json")
    outcome = command("run", "single-shot", *FILES, *words)
    (found,) = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert outcome.status == 0
    assert found.match(place or "pdhqubit-recovered-*.db")
    assert str(found) in outcome.json["warnings"][0]
    assert_whole(found)


def test_a_copy_without_the_log_has_the_points_so_far(tmp_path, database, midway):
    midway(lambda: shutil.copyfile(database, tmp_path / "copy.db"))
    whole = simulate("single-shot", tmp_path, **SMALL)
    assert np.array_equal(read_run(tmp_path / "copy.db", 1).shots(0).lower, whole.shots(0).lower)
