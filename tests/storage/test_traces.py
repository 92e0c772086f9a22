import errno
import json
import shutil
import subprocess
import sys

import h5py
import numpy as np
import pytest

import pdhqubit
from lab import CONFIG, FILES, STATION, command, simulate
from pdhqubit.engine._recorder import PointRecorder
from pdhqubit.storage._reader import list_runs

STORED_WINDOW = {"window_start": "400 ns", "window_length": 1.6e-6}


def files(folder):
    return sorted(folder.glob("*.traces/*/*"))


def assert_traces_give_the_stored_shots(run, database):
    stored = pdhqubit.load_run(run, database)._stored
    again = pdhqubit.load_run(run, database, **STORED_WINDOW)._stored
    assert stored.points
    for section in stored.sections:
        for ours, theirs in zip(stored.each_point(section), again.each_point(section), strict=True):
            assert ours.identical(theirs)


def test_the_files_are_announced_and_explain_themselves_to_plain_h5py(tmp_path):
    database = tmp_path / "é #1.db"
    outcome = command(
        "run", "single-shot", *FILES, "--db", database, "--keep-traces", "--set=shots=1000"
    )
    assert outcome.status == 0
    first = outcome.err.index("Raw traces: about ")
    assert first < outcome.err.index("Run 1:")
    announced = 1e9 * float(outcome.err[first:].split()[3])
    assert announced == pytest.approx(sum(f.stat().st_size for f in files(tmp_path)), rel=0.03)

    run = pdhqubit.load_run(1, database)
    assert [path.name for path in files(tmp_path)] == ["blocks-000000.h5", "blocks-000001.h5"]
    with h5py.File(files(tmp_path)[1]) as file:
        assert (file.attrs["format_version"], file.attrs["run_guid"]) == (1, run.guid)
        assert file["channel1"].dtype == np.int16
        assert file["channel1"].chunks[1] == file["channel1"].shape[1]
        assert np.array_equal(file["shots/prepared"], run.shots(1).prepared)
        assert np.array_equal(file["shots/time"], run.shots(1).time)
        demodulation = json.loads(file.attrs["recipe"])
        volts = (file["channel1"][:] + 1j * file["channel2"][:]) * file.attrs["volts_per_code"]
        window = np.arange(*demodulation["window"])
        turns = dict(demodulation["slots"][0])["carrier"] * window / file.attrs["sample_rate"]
    carrier = (volts[:, window] * np.exp(-2j * np.pi * turns)).mean(axis=1)
    assert abs(carrier) == pytest.approx(abs(run.shots(1).carrier.values), rel=1e-3)
    # These are the format: a change to them needs a new version, and a reader for this one.
    assert list(demodulation) == [
        *("sample_rate", "record_size", "window", "slots", "records_per_shot", "carrier"),
        *("time_of_flight", "digitizer_delay", "paired", "swapped", "image", "square_law"),
    ]


def test_a_database_moves_with_its_traces(tmp_path):
    simulate("single-shot", tmp_path / "a", shots=100, keep_traces=True)
    (tmp_path / "a").rename(tmp_path / "b")
    database = (tmp_path / "b" / "pdhqubit.db").rename(tmp_path / "b" / "renamed.db")
    assert_traces_give_the_stored_shots(1, database)


def test_no_traces_are_kept_unless_asked_for(tmp_path):
    simulate("single-shot", tmp_path, shots=100)
    assert not list(tmp_path.glob("*.traces"))


@pytest.mark.parametrize("fault", ["lost_trigger", "overrange"])
def test_a_point_retried_half_way_through_its_batches_is_not_doubled(tmp_path, monkeypatch, fault):
    monkeypatch.setattr("pdhqubit.rig._acquirer._BATCH_BYTES", 200_000)
    params = {"fridge.fault": fault, "fridge.fault_instrument": "digitizer"}
    params |= {"fridge.fault_after": 4, "fridge.fault_count": 1}
    run = simulate("single-shot", tmp_path, params, shots=200, keep_traces=True)
    assert run.summary().retries.values.tolist() == [0, 1]
    assert len(files(tmp_path)) == 2
    assert_traces_give_the_stored_shots(1, tmp_path / "pdhqubit.db")


# Runs the real command line, and waits to be killed in the middle of the fourth point's file.
STALLING = """
import sys, time
from pdhqubit.cli import main
from pdhqubit.storage import _traces

write = _traces._DeferredErrorFile.write
def stalling(file, data):
    if len(data) > 10_000 and (_traces.Path(file.name).parent / "blocks-000002.h5").exists():
        write(file, memoryview(data)[:5000])
        print("writing", file=sys.__stdout__, flush=True)
        time.sleep(100)
    return write(file, data)
_traces._DeferredErrorFile.write = stalling
main(sys.argv[1:])
"""


def test_traces_survive_kill_9_and_a_resumed_run_has_them_all_without_a_copy(tmp_path):
    database = tmp_path / "pdhqubit.db"
    words = ["run", "single-shot", *FILES, "--db", database, "--keep-traces"]
    words += ["--set=shots=500", "--set=blocks=5"]
    script = [sys.executable, "-c", STALLING, *map(str, words)]
    with subprocess.Popen(script, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as process:
        assert process.stdout.readline().strip() == b"writing"
        process.kill()
    (killed,) = list_runs(database)
    assert (killed.status, killed.points) == ("interrupted", 3)
    assert_traces_give_the_stored_shots(1, database)

    resumed = command("resume", 1, "--station", STATION, "--db", database, "--json")
    assert resumed.json["status"] == "finished"
    whole = [path for path in files(tmp_path) if path.suffix == ".h5"]
    assert sorted(path.name for path in whole) == [f"blocks-00000{k}.h5" for k in range(5)]
    announced = 1e9 * float(resumed.err.split("Raw traces: about ")[1].split()[0])
    assert announced == pytest.approx(2 * whole[0].stat().st_size, rel=0.1)
    assert_traces_give_the_stored_shots(resumed.json["run_id"], database)
    weighted = pdhqubit.load_run(resumed.json["run_id"], database, matched_filter=True)
    assert weighted.results["fidelity"]["heterodyne"] > 0.8


def test_traces_too_large_for_the_disk_are_refused_before_anything_is_on(tmp_path, monkeypatch):
    usage = shutil.disk_usage(tmp_path)._replace(free=3_000_000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with pytest.raises(pdhqubit.RunError, match=r"needs 0\.005.* GB and 0\.003 GB are free"):
        simulate("single-shot", tmp_path, shots=1000, keep_traces=True)
    assert not list(tmp_path.iterdir())
    assert simulate("single-shot", tmp_path, shots=1000).status == "finished"


def stopped_by(mishap, tmp_path, monkeypatch):
    """The error of a run that has a mishap before its third point is stored."""
    database, keep = tmp_path / "pdhqubit.db", PointRecorder.keep

    def keep_after_mishap(recorder, *arguments):
        if recorder._writer.run.points == 2:
            mishap()
        return keep(recorder, *arguments)

    monkeypatch.setattr(PointRecorder, "keep", keep_after_mishap)
    settings = {"shots": 2000, "keep_traces": True, "progress": False}
    with pdhqubit.open_station(STATION) as station:
        with pytest.raises(pdhqubit.RunError) as raised:
            pdhqubit.run("single-shot", station, CONFIG, db=database, **settings)
        assert not any(generator.output() for generator in (station.readout, station.drive))
    (stopped,) = list_runs(database)
    assert (stopped.status, stopped.points, len(files(tmp_path))) == ("failed", 2, 2)
    assert_traces_give_the_stored_shots(1, database)
    return str(raised.value)


def test_a_write_that_the_system_refuses_stops_the_run_with_rf_off(tmp_path, monkeypatch):
    resource = pytest.importorskip("resource", reason="Windows has no limit on a file's size")
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, usual[1]))

    try:
        assert "traces cannot be written" in stopped_by(limit, tmp_path, monkeypatch)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


def test_a_full_disk_is_called_so(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    message = stopped_by(lambda: monkeypatch.setattr("os.fsync", full), tmp_path, monkeypatch)
    assert "the disk is full" in message
