"""One user of a rack at a time."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import pytest
from qcodes.station import Station

import pdhqubit
from lab import CONFIG, FILES, STATION, command, edited
from pdhqubit import RunError
from pdhqubit.rig import holding_rack
from pdhqubit.rig._rack_lock import holding_instrument
from pdhqubit_twins import serve_generator
from pdhqubit_twins._rack import find_rack

HOLDER = """
import sys, pdhqubit
from pdhqubit.rig import holding_rack
with pdhqubit.open_station(sys.argv[1]) as station, holding_rack(station, "the night's run"):
    print("holding", flush=True)
    sys.stdin.read()
"""


def run(station, tmp_path, **settings):
    settings |= {"db": tmp_path / "a.db", "shots": 200, "progress": False}
    return pdhqubit.run("single-shot", station, CONFIG, **settings)


@pytest.mark.parametrize("plain", [False, True])
def test_a_live_run_keeps_every_other_user_out(tmp_path, monkeypatch, plain):
    refusals, physics = [], None

    def intrude(playback):
        before = repr(find_rack("fridge").generators)
        with ThreadPoolExecutor(1) as pool:
            refusals.append(pool.submit(run, station, tmp_path, condition="unlocked").exception())
            params = {"readout.frequency": 5e9}
            refusals.append(pool.submit(pdhqubit.open_station, STATION, params).exception())
        assert command("check", *FILES).status == 1
        assert repr(find_rack("fridge").generators) == before
        play(playback)

    with pdhqubit.open_station(STATION) as opened:
        station = Station(*opened.components.values(), default=False) if plain else opened
        physics = find_rack("fridge").physics
        play = physics.play
        monkeypatch.setattr(physics, "play", intrude)
        assert run(station, tmp_path).status == "finished"
        monkeypatch.undo()
        assert run(station, tmp_path).status == "finished"
    assert refusals
    for refusal in refusals:
        assert isinstance(refusal, RunError)
        assert "held by the run single-shot" in str(refusal)
        assert f"process {os.getpid()}" in str(refusal)


def test_a_run_inside_a_block_that_holds_the_rack_is_refused(tmp_path):
    with pdhqubit.open_station(STATION) as station, holding_rack(station, "a readout"):
        station.readout.power(25), station.readout.on()
        with pytest.raises(RunError, match="held by a readout"):
            run(station, tmp_path)
        assert station.readout.output()  # it is the holder's to switch


def test_another_process_is_named_until_it_is_killed(tmp_path):
    twin = 'address: TCPIP0::lo.fridge::INSTR\n    init:\n      visalib: "@pdhqubit_twins"'
    with serve_generator("lo", "shared") as address:
        theirs, mine = (
            edited(
                STATION, tmp_path / name, (twin, f'address: {text}\n    init: {{visalib: "@py"}}')
            )
            for name, text in (("a.yaml", address), ("b.yaml", address.replace("TCPIP0", "TCPIP")))
        )
        words = [sys.executable, "-c", HOLDER, str(theirs)]
        with subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
            try:
                assert holder.stdout.readline()
                before = repr(find_rack("shared").generators)
                outcome = command("check", "--station", mine, "--config", CONFIG)
                assert outcome.status == 1
                assert "'lo' is held by the night's run" in outcome.err
                assert f"process {holder.pid}" in outcome.err
                assert repr(find_rack("shared").generators) == before
                # Its other instruments are twins of its own, at the same addresses as these.
                pdhqubit.open_station(STATION).close()
            finally:
                holder.kill()
        pdhqubit.open_station(mine).close()


@pytest.mark.parametrize(
    ("address", "same"),
    [
        ("TCPIP::{}::hislip0::INSTR", True),
        ("tcpip0::{}::inst0::instr", True),
        ("TCPIP0::{}::5025::SOCKET", True),
        ("TCPIP0::{}::gpib0,5::INSTR", False),
        ("TCPIP0::{}-b::INSTR", False),
    ],
)
def test_an_address_is_locked_however_it_is_spelled(tmp_path, monkeypatch, address, same):
    monkeypatch.setattr("pdhqubit.rig._rack_lock._FOLDER", tmp_path / "locks")
    host = "generator.invalid"  # locking dials nothing
    with (
        holding_instrument("theirs", {"address": f"TCPIP0::{host}::INSTR"}, "a run"),
        pytest.raises(RunError, match="held by a run") if same else nullcontext(),
        holding_instrument("mine", {"address": address.format(host)}, "a check"),
    ):
        pass


def test_two_simulated_racks_in_one_process(tmp_path):
    text = STATION.read_text(encoding="utf-8").replace("fridge", "cold").replace("_cold", "_fridge")
    for name in ("readout", "drive", "lo", "awg", "digitizer", "rig"):
        text = text.replace(f"\n  {name}:", f"\n  {name}2:").replace(f": {name}\n", f": {name}2\n")
    text = text.replace(':HDAWGTwin"', ':HDAWGTwin"\n      connection_options: {fridge: cold}')
    text = text.replace(':AqMD3Twin"', ':AqMD3Twin"\n      library_options: {fridge: cold}')
    (tmp_path / "cold.yaml").write_text(text, encoding="utf-8")
    with (
        pdhqubit.open_station(STATION) as first,
        holding_rack(first, "a run"),
        pdhqubit.open_station(tmp_path / "cold.yaml") as second,
    ):
        assert run(second, tmp_path).status == "finished"
