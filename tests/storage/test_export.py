import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from lab import command, simulate
from pdhqubit import RunError


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("export")


@pytest.fixture(scope="module")
def shots_run(folder):
    return simulate("single-shot", folder, shots=1000, blocks=4)


@pytest.fixture(scope="module")
def scan(folder, shots_run):
    return simulate("mist", folder, shots=1000, detunings=[0, 5e6], powers=[-45, -40, -35])


def export(folder, run, name, *options):
    words = ("export", run.run_id, "--db", folder / "pdhqubit.db", "--out", folder / name)
    assert command(*words, *options).status == 0
    return folder / name


def test_netcdf_holds_the_grid_the_shots_and_the_record(folder, scan):
    with xr.open_datatree(export(folder, scan, "scan.nc"), engine="h5netcdf") as tree:
        assert dict(tree.sizes) == {"detuning": 2, "power": 3}
        assert tree["power"].units == "dBm"
        assert tree["point"].values.ravel().tolist() == scan.summary().point.values.tolist()
        assert json.loads(tree.attrs["results"]) == scan.results
        assert json.loads(tree.attrs["settings"]) == scan.settings
        assert tree.attrs["simulated"] == 1
        name = next(iter(scan.shots(4)))
        shots = tree["shots"].isel(index=4)
        assert (shots["at_detuning"], shots["at_power"]) == (5e6, -40)
        assert np.array_equal(shots[f"{name}_i"] + 1j * shots[f"{name}_q"], scan.shots(4)[name])
        assert len(tree.groups) == 4  # the references and their shots too


def test_csv_has_a_row_a_point(folder, shots_run):
    table = pd.read_csv(export(folder, shots_run, "points.csv"))
    assert table.columns[0] == "block"
    assert table.pdh_e_q.tolist() == pytest.approx(shots_run.summary().pdh_e.imag.values.tolist())


def test_exported_shots_reconstruct_to_the_same_fidelity(folder, shots_run):
    results = command("reconstruct", export(folder, shots_run, "s.csv", "--shots"), "--json").json
    assert results["results"]["fidelity"] == pytest.approx(shots_run.results["fidelity"], abs=0.003)


def test_export_never_overwrites_the_database(folder, shots_run):
    database = folder / "pdhqubit.db"
    for words in (("export", 1, "--format=csv"), ("report",)):
        assert command(*words, "--db", database, "--out", database).status == 2
    assert command("export", 1, "--db", database, "--out", folder / "run.xlsx").status == 2


PLAIN_QCODES = """
import json, sys
sys.modules["pdhqubit"] = None  # importing it now fails
from qcodes.dataset import connect, load_by_guid, load_by_id

connection = connect(sys.argv[1])
summary = load_by_id(1, connection)
record = json.loads(summary.metadata["pdhqubit_record"])
shots = load_by_guid(record["sections"]["blocks"]["shots"]["guid"], connection)
assert shots.parent_dataset_links[0].tail == summary.guid
assert summary.completed and "readout" in summary.snapshot["station"]["instruments"]
carrier = shots.to_xarray_dataset().carrier
print(json.dumps([
    summary.to_xarray_dataset().fidelity_pdh.values.tolist(),
    carrier.dims, carrier.shape, carrier.attrs["unit"], float(carrier[2, 7].imag),
]))
"""


def test_runs_load_with_plain_qcodes(folder, shots_run):
    words = [sys.executable, "-c", PLAIN_QCODES, str(folder / "pdhqubit.db")]
    printed = subprocess.run(words, stdout=subprocess.PIPE, text=True, check=True).stdout
    assert json.loads(printed) == [
        shots_run.summary().fidelity_pdh.values.tolist(),
        *(["block", "shot"], [4, 500], "V"),
        float(shots_run.shots(2).carrier[7].imag),
    ]


@pytest.mark.parametrize("option", ["--shots", "--section=points"])
def test_netcdf_refuses_the_options_of_csv(folder, shots_run, option):
    outcome = command("export", 1, "--db", folder / "pdhqubit.db", "--out", folder / "x.nc", option)
    assert (outcome.status, "this is for CSV" in outcome.err) == (2, True)


def test_the_export_of_a_failed_run_says_so(tmp_path):
    faults = {"fridge.fault_count": -1, "fridge.fault": "lost_trigger"}
    with pytest.raises(RunError):
        simulate("single-shot", tmp_path, faults, shots=100)
    outcome = command("export", 1, "--db", tmp_path / "pdhqubit.db", "--out", tmp_path / "a.csv")
    assert "warning: The run failed" in outcome.out + outcome.err
