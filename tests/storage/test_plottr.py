"""Set PDHQUBIT_SCREENSHOTS to a folder to see what these tests saw."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from lab import STATION, command, simulate, swept
from pdhqubit import PulseSequence
from pdhqubit.engine import experiment_names
from pdhqubit.engine._loop import Loop
from plottr_viewer import viewer

pytestmark = pytest.mark.slow

SWEEP = {"points": 41, "shots": 100}
# Settings, the label of an axis with its unit, and after how many points to look. For a map that is
# the end of a row, since plottr redraws one only when a new row begins.
EXPERIMENTS = {
    "single-shot": ({"shots": 2000, "blocks": 10}, "Block of shots", 3),
    "drift": ({"duration": 600, "shots": 50}, "s)", 3),
    "error-signal": (SWEEP, "Hz)", 15),
    "precompensation": ({"shots": 500}, "Hz)", 2),
    "timing-sweep": (SWEEP, "Hz)", 15),
    "sideband-gain": (SWEEP | {"sideband_powers": [-45, -42, -39, -36], "points": 21}, "dBm", 2),
    "mist": ({"shots": 1000, "detunings": [0, 2e6, 20e6], "powers": range(-42, -30, 2)}, "dBm", 12),
}


@pytest.fixture(scope="module")
def look():
    if not os.environ.get("CI"):
        qt = [sys.executable, "-c", "import qtpy.QtWidgets"]
        if subprocess.run(qt, capture_output=True, check=False).returncode:
            pytest.skip("Qt cannot be loaded; .ci/run names the system libraries that it needs")
    folder = os.environ.get("PDHQUBIT_SCREENSHOTS")
    with viewer() as look:

        def look_and_check(database, run_id, title, **options):
            screenshot = folder and Path(folder) / f"{title}.png"
            seen = look(database, run_id, screenshot=screenshot, **options)
            assert seen is not None, f"plottr shows nothing for {title}"
            assert seen["drawn"] > 0, title
            assert seen["values"] > 1, title
            assert seen["name"] not in ("time", "point", "segment", "retries"), title
            assert len(seen["labels"]) > len(seen["axes"]), title
            assert not any("_" in label for label in seen["labels"]), seen["labels"]
            return seen

        yield look_and_check


@pytest.mark.parametrize("name", EXPERIMENTS)
def test_a_run_plots_while_written_when_interrupted_and_when_resumed(
    tmp_path, monkeypatch, look, name
):
    settings, label, first_look = EXPERIMENTS[name]
    database, store, live = tmp_path / "pdhqubit.db", Loop.store, []

    def store_and_look(loop, verify=True):
        store(loop, verify)
        points = loop.writer.run.count()
        if points == first_look + len(live) and len(live) < 2:
            live.append(look(database, 1, f"{name} live", refresh=bool(live)))
            if len(live) == 2:
                raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Loop, "store", store_and_look)
        with pytest.raises(KeyboardInterrupt):
            simulate(name, tmp_path, **settings)
    assert live[1]["values"] == live[0]["values"] + 1
    assert look(database, 1, f"{name} interrupted")["values"] == live[1]["values"]
    assert command("analyze", 1, "--db", database, "--figure", tmp_path / "a.png").status == 0

    resumed = command("resume", 1, "--station", STATION, "--db", database, "--json").json
    assert resumed["status"] == "finished"
    whole = look(database, resumed["run_id"], f"{name} finished")
    assert whole["values"] > live[1]["values"]
    assert any(label in text for text in whole["labels"])
    assert any("plot as mesh" in text for text in whole["labels"]) == (name == "mist")


def test_shots_are_there_as_iq_histograms(tmp_path, look):
    simulate("single-shot", tmp_path, condition="unlocked")
    for run_id, title in ((3, "carrier histogram"), (4, "pdh histogram")):
        seen = look(tmp_path / "pdhqubit.db", run_id, title)
        assert (seen["axes"], seen["name"], seen["values"]) == (["i", "q"], "counts_all", 3600)
    assert look(tmp_path / "pdhqubit.db", 2, "shots")["values"] == 10000


def test_a_users_sweep_plots_in_one_and_two_dimensions(tmp_path, look):
    def rabi(duration, detuning=0):
        return PulseSequence().drive(duration, -26, detuning).measure()

    over = {"duration": [k * 20e-9 for k in range(15)]}
    for axes, values in ((over, 15), ({"detuning": [-6e6, -3e6, 0, 3e6, 6e6]} | over, 75)):
        run = swept(rabi, tmp_path, over=axes, shots=100)
        seen = look(tmp_path / "pdhqubit.db", run.run_id, f"sweep of {values}")
        assert (seen["name"], seen["values"], set(seen["axes"])) == (
            "population",
            values,
            set(axes),
        )
        assert "Duration (ns)" in seen["labels"]


def test_every_other_experiment_and_every_step_of_a_tune_up_plots(tmp_path, look):
    simulate("tune-up", tmp_path)
    for name in ("ramsey", "echo", "rabi"):
        simulate(name, tmp_path, points=15, shots=100)
    simulate("lock", tmp_path, duration=1)
    simulate("qnd", tmp_path, shots=5000, rounds=50_000)
    simulate("photon-number", tmp_path, precision=0.1)
    database = tmp_path / "pdhqubit.db"
    runs = command("list", "--db", database, "--json").json["runs"]
    for run in runs:
        look(database, run["run_id"], run["experiment"])
    assert {run["experiment"] for run in runs} | set(EXPERIMENTS) == set(experiment_names())
