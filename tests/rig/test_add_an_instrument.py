"""The page on adding an instrument, followed step by step."""

import os
import re
import subprocess
import sys

import pytest

from lab import CONFIG, ROOT, STATION, command, edited
from other_racks import entry


@pytest.fixture
def folder(tmp_path):
    page = (ROOT / "docs" / "add-an-instrument.md").read_text("utf-8")
    module, generator, key, tests = re.findall(r"```\w+\n(.*?)```", page, re.DOTALL)
    (tmp_path / "my_lab.py").write_text(module, "utf-8")
    (tmp_path / "test_my_lab.py").write_text(tests, "utf-8")
    role = "      drive: drive\n"
    changes = (entry("drive"), f"\n{generator}"), (role, role + key)
    edited(STATION, tmp_path / "my_station.yaml", *changes)
    return tmp_path


def test_the_qubit_responds_through_the_new_adapter(folder, monkeypatch):
    monkeypatch.syspath_prepend(folder)
    outcome = command("check", "--station", folder / "my_station.yaml", "--config", CONFIG)
    assert outcome.status == 0
    assert re.search("^ok +drive line", outcome.out, re.MULTILINE)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slip", "result"),
    [(("", ""), "8 passed"), (("super().configure(setup)", "pass"), "3 failed, 5 passed")],
)
def test_the_adapters_tests_pass_it_and_catch_a_slip(folder, slip, result):
    edited(folder / "my_lab.py", folder / "my_lab.py", slip)
    paths = os.pathsep.join(map(str, (folder, ROOT, ROOT / "drivers")))
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": paths},
        capture_output=True,
        text=True,
    )
    assert result in done.stdout, done.stdout
