"""Help, notebooks, and results as people read them."""

import pickle
import re
from importlib.metadata import version

import nbclient
import nbformat
import pytest

import pdhqubit
from lab import CONFIG, STATION, command, edited, simulate
from pdhqubit.analysis import rows
from pdhqubit.engine import experiment_names


def test_the_version_and_whole_summaries():
    assert command("--version").out == f"pdhqubit {version('pdhqubit')}\n"
    assert "..." not in command("--help").out.partition("Commands:")[2]


def test_run_alone_lists_the_experiments():
    listed = command("run")
    assert listed.status == 0
    assert re.findall(r"^([\w-]+)  +\S", listed.out, re.MULTILINE) == experiment_names()


@pytest.mark.parametrize("name", experiment_names())
def test_every_setting_is_listed_with_what_it_takes(name):
    table = command("run", name, "--help").out.split("\n\n")[1].splitlines()
    assert all(len(re.split(r"  +", line)) == 3 for line in table), table


def test_settings_are_listed_with_units_and_defaults():
    text = command("run", "drift", "--help").out
    assert re.search(r"carrier_power +-42 dBm +-140 dBm to 30 dBm", text)
    assert re.search(r"modulation_frequencies +\[5 MHz, 10 MHz, 20 MHz, 30 MHz\]", text)
    assert "--station" in text


def test_results_are_written_with_prefixes():
    results = {
        "flight_s": 3.029e-7,
        "flight_s_err": 1.2e-9,
        "f_hz": 6.7725001e9,
        "f_hz_err": 2600.0,
    }
    results |= {"carrier_hz": 6.771905e9, "drift_hz_per_s": 0.002, "t_s": 7200.0, "lost_hz": None}
    assert [text for _, text in rows(results)] == [
        *("302.9 ± 1.2 ns", "6.7725001 ± 0.0000026 GHz", "6.771905 GHz", "0.002", "7200 s", "none")
    ]


def test_all_shots_come_at_once_within_the_limit(tmp_path, monkeypatch):
    run = simulate("single-shot", tmp_path, shots=300, blocks=3)
    shots = run.shots()
    assert dict(shots.sizes) == {"index": 3, "shot": 200}
    assert (shots.carrier[2] == run.shots(2).carrier).all()
    monkeypatch.setattr("pdhqubit.engine._run._MOST_BYTES", 10_000)
    with pytest.raises(pdhqubit.InputError, match="a point at a time"):
        run.shots()


def test_a_finished_calibration_writes_its_config_later(tmp_path):
    config = edited(CONFIG, tmp_path / "c.yaml")
    simulate("ramsey", tmp_path, {"fridge.q1.frequency": 5.9683e9}, points=31, shots=200)
    options = ("--db", tmp_path / "pdhqubit.db", "--write-config", config)
    assert command("analyze", 1, *options).status == 0
    assert pdhqubit.load_config(config).qubits["q1"].frequency == pytest.approx(5.9683e9, abs=2e4)
    other = simulate("single-shot", tmp_path, shots=100).run_id
    assert "calibrates nothing" in command("analyze", other, *options).err


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::DeprecationWarning", "ignore::ResourceWarning"
)  # Jupyter's own
def test_in_a_real_notebook(tmp_path):
    opening = f"import pdhqubit\nstation = pdhqubit.open_station({str(STATION)!r})"
    measuring = (
        f"run = pdhqubit.run('single-shot', station, {str(CONFIG)!r}, sample='<b>', shots=500)"
    )
    drawing = f"pdhqubit.PulseSequence().x90().measure().plot({str(CONFIG)!r})"
    sources = (opening, opening, measuring, "run", "run.figure()", drawing)
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.execute(notebook, cwd=str(tmp_path), timeout=300)
    shown = [
        next((output["data"] for output in cell.outputs if "data" in output), {})
        for cell in notebook.cells
    ]
    assert re.search(r"<progress.*max='100' value='100'", shown[2]["text/html"])
    assert re.search(r"fidelity\.pdh.*<img", shown[3]["text/html"])
    assert "image/png" in shown[4]
    assert "image/png" in shown[5]


def test_a_labs_report_has_units_no_key_twice_and_nothing_of_the_paper(tmp_path):
    simulate("single-shot", tmp_path, shots=100)
    simulate("time-of-flight", tmp_path)
    assert command("report", "--db", tmp_path / "pdhqubit.db").status == 0
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert re.search(r"time_of_flight_s</th><td>\d{3}[\d.]* ± [\d.]+ ns<", page)
    assert "modulation_frequency</th><td>30 MHz<" in page
    assert not re.search(r"<td>[^<]*\de-0[79]|Beside the paper|>(old|config)\.", page)


def test_each_value_of_a_list_has_its_unit():
    results = {"resonators_hz": [6772491534.0, None], "t1_s": [2e-5], "t1_s_err": [1.5e-6]}
    assert dict(rows(results)) == {
        "resonators_hz": "[6.772491534 GHz, none]",
        "t1_s": "[20.0 ± 1.5 µs]",
    }


def test_a_run_can_go_to_another_process(tmp_path):
    run = simulate("single-shot", tmp_path, shots=100)
    assert pickle.loads(pickle.dumps(run)).results == run.results
