"""What is built, what is documented, and what was stored by earlier releases."""

import json
import os
import shutil
import sqlite3
import subprocess
import sys
import zipfile
from contextlib import closing

import pytest

import pdhqubit
from lab import ROOT, command
from pdhqubit.analysis._result import leaves


@pytest.mark.slow
def test_the_wheel_works_away_from_the_checkout(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", str(tmp_path)]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    site = tmp_path / "site"
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(site)
    installed = {path.name for path in site.iterdir() if path.suffix != ".dist-info"}
    assert installed == {"pdhqubit", "pdhqubit_drivers", "pdhqubit_twins"} | {
        "pyvisa_pdhqubit_twins.py"
    }
    assert (site / "pdhqubit" / "report" / "_page.html").exists()
    (site / "pdhqubit" / "_starter" / "config" / "from-the-wheel.yaml").touch()
    environment = os.environ | {"PYTHONPATH": str(site)}
    init = [sys.executable, "-m", "pdhqubit", "init", "lab"]
    subprocess.run(init, cwd=tmp_path, env=environment, check=True, capture_output=True)
    for name in ("config/from-the-wheel.yaml", "stations/fridge.yaml", "measurements/drift.py"):
        assert (tmp_path / "lab" / name).exists()


def test_the_public_names():
    assert {name for name in dir(pdhqubit) if getattr(pdhqubit, name)} == {
        *("demodulate", "pdh_signal", "scissors_phase"),
        *("open_station", "run", "load_run", "Run", "InputError", "RunError"),
        *("PulseSequence", "sweep", "Readout", "Experiment", "load_config"),
        *("fit_resonator", "classify", "allan_deviation"),
    }
    modules = [path for folder in ("pdhqubit", "drivers") for path in (ROOT / folder).rglob("*.py")]
    assert [path.name for path in modules if path.name[0] != "_"] == ["pyvisa_pdhqubit_twins.py"]


@pytest.mark.parametrize("number", [1, 2])
def test_runs_in_each_format_open_whole_and_give_their_results(tmp_path, number):
    database = tmp_path / f"format-{number}.db"
    shutil.copyfile(ROOT / "tests" / "data" / database.name, database)
    expected = json.loads((ROOT / "tests" / "data" / f"format-{number}.json").read_text("utf-8"))
    listed = command("list", "--db", database, "--json").json["runs"]
    assert [[run[key] for key in ("experiment", "status", "points")] for run in listed] == [
        entry["listed"] for entry in expected
    ]
    for run, entry in zip(listed, expected, strict=True):
        loaded = pdhqubit.load_run(run["guid"], database)
        results = {name: value for name, value, _ in leaves(loaded.results)}
        for name, value in entry["results"].items():
            assert results[name] == pytest.approx(value, rel=1e-3), name
        assert loaded.shots(0).time.values[-1] == entry["last_shot_time"]
    assert command("report", "--db", database).status == 0
    assert command("replay", 1, "--db", database).status == 0


def test_a_newer_format_is_refused(tmp_path):
    database = tmp_path / "newer.db"
    shutil.copyfile(ROOT / "tests" / "data" / "format-1.db", database)
    with closing(sqlite3.connect(database)) as connection, connection:
        connection.execute("UPDATE runs SET pdhqubit_format = 3 WHERE run_id = 1")
    assert "Upgrade pdhqubit" in command("analyze", 1, "--db", database).err
