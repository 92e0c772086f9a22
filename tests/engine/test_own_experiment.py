"""A lab's own Experiment: as an object, from a file and from a package."""

import math
import runpy
from dataclasses import replace

import numpy as np
import pytest

import pdhqubit
from lab import CONFIG, FILES, ROOT, STATION, command, edited, simulate
from pdhqubit import Experiment, InputError, PulseSequence, RunError
from pdhqubit.analysis import Analysis
from pdhqubit.engine import ExperimentSettings, Plan, Point, Section
from pdhqubit.storage import Axis, Column

SCRIPT = ROOT / "measurements" / "own_experiment.py"
STRONGER = {"fridge.q1.rabi_frequency": 103e6, "fridge.q1.t2": 30e-6}
SECTION = Section(
    "search",
    (Axis("power", "Carrier power", "dBm", None),),
    (Column("size", "Size of the carrier", "V"),),
    lambda shots, point, run: {"size": abs(shots.carrier.values.mean())},
)


def point(setup, power, **options):
    request = setup.request(PulseSequence().measure(carrier_power=power), 50)
    return Point("search", {"power": power}, request, **options)


def search(step=6, enough=0.01):
    """Raises the power from below until the carrier is large enough."""

    def plan(setup):
        def stages(run):
            while (last := run.summary().isel(index=-1))["size"] < enough:
                run = yield [point(setup, last.power.item() + step / 2 * k) for k in (1, 2)]

        return Plan((SECTION,), [point(setup, -72)], stages=stages)

    def analyze(run, setup):
        return Analysis({"powers": run.summary().power.values})

    return Experiment("search", ExperimentSettings, plan, analyze)


def test_a_file_is_run_by_name_and_recovers_the_truth(tmp_path):
    database = ("--db", tmp_path / "a.db", "--json")
    params = [f"--param={name}={value}" for name, value in STRONGER.items()]
    taken = command("run", SCRIPT, *FILES, *database, "--set=readout=scissors", "--seed=0", *params)
    results = taken.json["results"]
    assert taken.json["experiment"] == "pi-train"
    assert results["excess"] == pytest.approx(0.03, abs=0.005)

    # Without its code there are still the data, the stored results, a figure and a report.
    loaded = pdhqubit.load_run(1, tmp_path / "a.db")
    assert (loaded.results, loaded.summary().sizes["index"]) == (results, 11)
    assert loaded.figure().axes[0].get_xlabel() == "Pairs"
    assert command("report", "--db", tmp_path / "a.db").status == 0
    assert command("analyze", 1, *database).json["results"] == results
    refused = command("replay", 1, *database)
    assert (refused.status, "--experiment FILE.py" in refused.err) == (2, True)
    assert command("replay", 1, *database, "--experiment", SCRIPT).status == 0


def test_a_package_adds_one_under_the_entry_point(tmp_path, monkeypatch):
    (tmp_path / "our_lab.py").write_text(SCRIPT.read_text(encoding="utf-8"), encoding="utf-8")
    (info := tmp_path / "our_lab-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: our-lab\nVersion: 1\n", encoding="utf-8")
    entry = "[pdhqubit.experiments]\npi-train = our_lab:EXPERIMENT\n"
    (info / "entry_points.txt").write_text(entry, encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    heading = ("experiments:\n", "experiments:\n  pi-train: {most_pairs: 4, shots: 100}\n")
    run = simulate("pi-train", tmp_path, config=edited(CONFIG, tmp_path / "c.yaml", heading))
    assert run.summary().sizes["index"] == 5
    assert command("replay", 1, "--db", tmp_path / "pdhqubit.db").status == 0
    assert "Did you mean 'pi-train'" in command("run", "pi-trian", *FILES).err


def test_a_heading_for_absent_code_is_noted_and_a_misspelt_one_refused(tmp_path):
    def with_heading(name):
        heading = ("experiments:\n", f"experiments:\n  {name}: {{shots: 100}}\n")
        config = edited(CONFIG, tmp_path / "c.yaml", heading)
        return simulate("single-shot", tmp_path, config=config, shots=100)

    assert "experiments.pi-train is not used" in with_heading("pi-train").warnings[0]
    with pytest.raises(InputError, match="Did you mean 'single-shot'"):
        with_heading("single_shot")


def test_a_built_in_name_does_not_bring_the_built_in_analysis(tmp_path):
    run = simulate(replace(search(), name="ramsey"), tmp_path)
    assert pdhqubit.load_run(1, tmp_path / "pdhqubit.db").results == run.results


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = 1", "defines 0 experiments"),
        ("\nimport nothing_like_this", "ModuleNotFoundError.*mine.py, line 2"),
        ("def (", "SyntaxError"),
    ],
)
def test_a_bad_file_is_refused_in_one_line(tmp_path, text, words):
    (tmp_path / "mine.py").write_text(text, encoding="utf-8")
    with pytest.raises(InputError, match=words):
        simulate(tmp_path / "mine.py", tmp_path)


def test_slips_in_the_plan_are_refused_and_in_the_analysis_lose_nothing(tmp_path):
    own = runpy.run_path(str(SCRIPT))["EXPERIMENT"]
    with pytest.raises(InputError, match="pi-train: plan: ZeroDivisionError"):
        simulate(replace(own, plan=lambda setup: 1 / 0), tmp_path)
    run = simulate(replace(own, analyze=lambda *_: 1 / 0), tmp_path, most_pairs=4, shots=50)
    assert (run.status, run.summary().sizes["index"]) == ("finished", 5)
    assert "The analysis failed: ZeroDivisionError" in run.warnings[0]
    assert "excess" in pdhqubit.load_run(1, tmp_path / "pdhqubit.db", experiment=own).results


def test_points_whose_columns_differ_are_refused(tmp_path):
    def plan(setup):
        other = setup.request(PulseSequence().measure().label(extra=1), 50)
        return Plan((SECTION,), [point(setup, -50), replace(point(setup, -49), request=other)])

    with pytest.raises(InputError, match="at power = -49: the point differs"):
        simulate(replace(search(), plan=plan), tmp_path)


def test_labels_are_matched_by_name(tmp_path):
    def plan(setup):
        shots = [PulseSequence().measure().label(**x) for x in ({"a": 1, "b": 2}, {"b": 4, "a": 3})]
        return Plan((SECTION,), [Point("search", {"power": 0}, setup.request(shots, 10))])

    shots = simulate(replace(search(), plan=plan), tmp_path).shots(0)
    assert (shots.a.values[:2].tolist(), shots.b.values[:2].tolist()) == ([1, 3], [2, 4])


def test_a_search_decides_from_what_is_stored(tmp_path):
    usual, lossy = (
        simulate(search(), tmp_path, {"fridge.extra_loss": loss}).results["powers"]
        for loss in (0, 12)
    )
    assert lossy == [*usual, *(usual[-1] + np.arange(3, 13, 3))]


def test_a_stage_over_the_limit_never_reaches_the_fridge(tmp_path):
    with pdhqubit.open_station(STATION, {"rig.max_fridge_power": -30}) as station:
        seen = station.fridge.watch_power()
        with pytest.raises(RunError, match=r"worked out during the run.*max_fridge_power"):
            pdhqubit.run(search(enough=math.inf), station, CONFIG, db=tmp_path / "a.db")
        assert not station.readout.output()
    assert -37 < max(seen.values()) <= -30


@pytest.mark.parametrize("after", [2, 3])  # inside a stage, and between two
def test_a_stopped_search_resumes_to_the_same_points(tmp_path, after):
    (tmp_path / "mine.py").write_text(
        f"import runpy\nEXPERIMENT = runpy.run_path({__file__!r})['search']()", encoding="utf-8"
    )
    whole = simulate(search(), tmp_path, db=tmp_path / "whole.db").results
    fault = {"fridge.fault": "lost_trigger", "fridge.fault_after": after, "fridge.fault_count": -1}
    with pytest.raises(RunError):
        simulate(search(), tmp_path, fault)
    options = ("--db", tmp_path / "pdhqubit.db", "--experiment", tmp_path / "mine.py", "--json")
    assert len(pdhqubit.load_run(1, tmp_path / "pdhqubit.db").results["powers"]) == after
    resumed = command("resume", 1, "--station", STATION, "--param=fridge.fault_count=0", *options)
    assert resumed.json["results"] == whole


def test_a_references_retries_are_its_own(tmp_path):
    references = replace(SECTION, name="reference")

    def plan(setup):
        reference = replace(point(setup, -45), section="reference")
        return Plan((SECTION, references), [point(setup, -50, reference=reference)])

    fault = {"fridge.fault": "lost_trigger", "fridge.fault_after": 0, "fridge.fault_count": 2}
    run = simulate(replace(search(), plan=plan), tmp_path, fault)
    assert (run.summary("reference").retries.item(), run.summary().retries.item()) == (2, 0)


@pytest.mark.parametrize("value", [None, np.ones(3), 1j, "large"])
def test_a_summary_value_that_its_column_cannot_hold_is_stored_as_nan(tmp_path, value):
    section = replace(
        SECTION,
        columns=(*SECTION.columns, Column("other", "Other")),
        summarize=lambda shots, point, run: {"size": value, "other": 2},
    )
    own = replace(search(), plan=lambda setup: Plan((section,), [point(setup, -72)]))
    run = simulate(own, tmp_path)
    assert (math.isnan(run.summary()["size"].item()), run.summary().other.item()) == (True, 2)
    assert "stored as NaN" in run.warnings[0]
