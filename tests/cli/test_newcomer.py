"""The demo, its report, and the scripts that `init` hands out."""

import re
import runpy
import subprocess
import sys

import pytest

import pdhqubit
from lab import CONFIG, ROOT, command, edited, simulate
from pdhqubit.report._paper import beside_the_paper

SCRIPTS = sorted(path.name for path in (ROOT / "measurements").glob("*.py"))

# These show a lab's own sequences. By each stands the picture of its result.
OWN = {
    "ramsey.py": "ramsey-1.png",
    "echo.py": "echo-1.png",
    "rabi_chevron.py": "rabi-chevron-1.png",
    "own_experiment.py": "pi-train-1.png",
    "coherence_unlocked.py": "coherence-1.png",
    "flux_dond.py": "flux-1.png",
}


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    outcome = command("demo", "--out", folder, "--seed=0")
    assert outcome.status == 0, outcome.err
    return folder, outcome


@pytest.mark.slow
def test_the_demo_meets_every_figure_of_the_paper(demo):
    folder, outcome = demo
    assert "MISSED" not in outcome.out
    for words in ("86.84 %", "154 µHz", "594 kHz", "28 dBc", "fitted", "follows", "exponent"):
        assert words in outcome.out
    assert (folder / "report.html").as_uri() in outcome.err
    assert "plottr-inspectr" in outcome.err


@pytest.mark.slow
def test_the_demos_report_stands_alone(demo):
    folder, _ = demo
    page = (folder / "report.html").read_text(encoding="utf-8")
    runs = command("list", "--db", folder / "pdhqubit.db", "--json").json["runs"]
    assert page.count("data:image/png;base64,") == len(runs) + 1  # and the detectors compared
    assert page.count('class="tag">simulated') == len(runs) + 1
    assert not re.search(r'(src|href)="(?!#|data:)|<script|<link|@import', page)
    for words in ("simulated: fitted", "weak sidebands", "square-law detector", "4 qubits"):
        assert words in page


def test_a_missed_figure_is_marked(tmp_path):
    run = simulate("single-shot", tmp_path, {"fridge.q1.preparation_error": 0.4}, shots=1000)
    heterodyne, pdh = beside_the_paper([run])
    assert heterodyne.verdict == "MISSED: 85.3 to 88.3 %"
    assert pdh.met


def test_users_text_stays_text_in_the_report(tmp_path):
    hostile = "<script>alert(1)</script> {{ 7 * 7 }}'); DROP TABLE runs; --"
    config = edited(CONFIG, tmp_path / "c.yaml", ("q1 chip", f'"{hostile}"'))
    simulate("single-shot", tmp_path, config=config, shots=100)
    assert command("report", 1, "--db", tmp_path / "pdhqubit.db").status == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;alert(1)&lt;/script&gt; {{ 7 * 7 }}" in page


def test_init_overwrites_nothing(tmp_path):
    assert command("init", tmp_path).status == 0
    (tmp_path / "config" / "q1.yaml").write_text("mine", encoding="utf-8")
    (tmp_path / "stations" / "fridge.yaml").unlink()
    assert "Wrote 1 files" in command("init", tmp_path).err
    assert (tmp_path / "config" / "q1.yaml").read_text(encoding="utf-8") == "mine"
    assert command("init", tmp_path / "config" / "q1.yaml").status == 2


@pytest.mark.slow
@pytest.mark.parametrize("script", sorted(set(SCRIPTS) - set(OWN)))
def test_every_script_runs_on_the_simulated_station(tmp_path, script, capsys):
    command("init", tmp_path)
    run = runpy.run_path(str(tmp_path / "measurements" / script), run_name="__main__")["run"]
    assert (run.status, run.simulated) == ("finished", True)
    assert run.experiment.replace("-", "_") + ".py" == script
    assert f"run {run.run_id} (simulated): finished" in capsys.readouterr().out
    assert (tmp_path / f"{run.experiment}-{run.run_id}.png").exists()
    assert pdhqubit.load_run(run.guid, tmp_path / "pdhqubit.db").results == run.results
    assert [claim for claim in beside_the_paper([run]) if not claim.met] == []


@pytest.mark.slow
@pytest.mark.parametrize("script", OWN)
def test_the_scripts_for_own_sequences_draw_them_and_their_result(tmp_path, script):
    command("init", tmp_path)
    words = [sys.executable, tmp_path / "measurements" / script]
    done = subprocess.run(words, capture_output=True, encoding="utf-8", check=False)
    assert (done.returncode, "warning" in done.stderr.lower()) == (0, False), done.stderr
    assert (tmp_path / OWN[script]).exists()
    assert len(list(tmp_path.glob("*-sequence.png"))) == 1


def test_a_stored_run_is_analysed_without_qcodes_or_plotting():
    database = str(ROOT / "tests" / "data" / "format-1.db")
    code = f"import sys, pdhqubit; pdhqubit.load_run(1, {database!r}).results; print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert {"qcodes", "matplotlib", "pyvisa", "zhinst"}.isdisjoint(done.stdout.split())


def test_help_imports_nothing_heavy():
    code = "import sys; from pdhqubit.cli import main; main(['--help']); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    heavy = {"numpy", "numba", "qcodes", "xarray", "matplotlib", "pydantic", "scipy"}
    assert "fit-resonator" in done.stdout
    assert heavy.isdisjoint(done.stdout.split())
