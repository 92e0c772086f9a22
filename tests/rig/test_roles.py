"""Other instruments in the rig's roles, and settings that other users left on them."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import pdhqubit
from lab import CONFIG, STATION, edited, simulate
from other_racks import panel, with_qcodes_generators, with_synth
from pdhqubit import InputError, RunError
from pdhqubit.rig import Acquirer, Roles, Wiring
from pdhqubit.rig.adapters import AnyGeneratorAdapter, SA220PAdapter
from pdhqubit_twins._rack import find_rack

TWIN = 'library: "pdhqubit_twins:AqMD3Twin"'
LEFTOVERS = {
    "LOSC:SOUR": "EXT",
    "OPM": "BBBY",
    "FREQ:OFFS": "7000000",
    "POW:OFFS": "-12",
    "POW:ALC": "ON",
    "PULM:TRIG:EXT:IMP": "G10K",
    "IQ:IMP:STAT": "1",
    "IQ:IMP:LEAK:I": "4",
    "IQ:IMP:QUAD": "-7",
}


class WithoutStamps(SA220PAdapter):
    def __init__(self, instrument, wiring):
        super().__init__(instrument, wiring)
        self.capabilities = self.capabilities.model_copy(update={"time_stamps": False})

    def fetch(self, timeout):
        return replace(super().fetch(timeout), stamps=None)


class HalfAnAdapter:
    def __init__(self, instrument, wiring):
        self.name = instrument.name


@pytest.fixture
def adapters(monkeypatch):
    """Makes this file's adapters importable as `my_adapters`."""
    module = type(sys)("my_adapters")
    vars(module).update(WithoutStamps=WithoutStamps, Half=HalfAnAdapter, Any=AnyGeneratorAdapter)
    monkeypatch.setitem(sys.modules, "my_adapters", module)


def run(station, folder, experiment="single-shot", **settings):
    settings = {"shots": 1000, "blocks": 2, "seed": 0, "progress": False} | settings
    return pdhqubit.run(experiment, station, CONFIG, db=folder / "a.db", **settings)


def card_with(folder, options):
    return edited(
        STATION, folder / "card.yaml", (TWIN, f"{TWIN}\n      library_options: {options}")
    )


def during(monkeypatch, look):
    """What `look` gives while each acquisition plays."""
    fetch, seen = Acquirer.fetch, []

    def look_and_fetch(*arguments):
        seen.append(look())
        return fetch(*arguments)

    monkeypatch.setattr(Acquirer, "fetch", look_and_fetch)
    return seen


def parameters(finished, instrument):
    snapshot = finished._stored.snapshot()["station"]["instruments"][instrument]["parameters"]
    return {name: entry.get("value") for name, entry in snapshot.items()}


@pytest.fixture(params=["ours", "QCoDeS's"])
def either_station(request, tmp_path):
    if request.param == "ours":
        with pdhqubit.open_station(STATION) as opened:
            yield opened
    else:
        with with_qcodes_generators(tmp_path) as path, pdhqubit.open_station(path) as opened:
            yield opened


def test_leftovers_on_the_generators_are_overridden_named_and_put_back(
    either_station, tmp_path, monkeypatch
):
    def held():
        return {r: {key: panel(r, f"{key}?") for key in LEFTOVERS} for r in ("readout", "drive")}

    for role in ("readout", "drive"):
        for header, value in LEFTOVERS.items():
            panel(role, f"{header} {value}")
    panel("lo", "FREQ:OFFS -3e6;:LOSC:SOUR EXT")
    generators = find_rack("fridge").generators
    seen = during(monkeypatch, lambda: (held(), replace(generators["readout"])))
    finished = run(either_station, tmp_path)
    assert finished.results["fidelity"]["heterodyne"] > 0.8
    settings, readout = seen[0]
    assert readout.level == pytest.approx(-13.4, abs=0.2)
    for role in ("readout", "drive"):
        assert settings[role]["POW:ALC"] == "OFFT"
        assert settings[role]["PULM:TRIG:EXT:IMP"] == "G50"
        assert settings[role]["IQ:IMP:LEAK:I"] == settings[role]["IQ:IMP:QUAD"] == "0"
    assert held() == {"readout": LEFTOVERS, "drive": LEFTOVERS}
    for words in ("lo was left on an external LO", "drive was left with IQ corrections"):
        assert any(words in warning for warning in finished.warnings)


def test_a_station_may_keep_the_drives_corrections_and_a_high_impedance(tmp_path, monkeypatch):
    params = {"rig.drive_impairments": True, "rig.gate_impedance": 10e3, "drive.leakage_i": 0.3}
    seen = during(monkeypatch, lambda: panel("drive", "IQ:IMP:LEAK:I?;:PULM:TRIG:EXT:IMP?"))
    simulate("single-shot", tmp_path, params, shots=100, blocks=2)
    assert seen == ["0.3;G10K"] * 2


def test_the_true_reference_is_recorded_and_left_as_found(either_station, tmp_path):
    panel("readout", "ROSC:SOUR INT")
    finished = run(either_station, tmp_path, shots=200)
    recorded = parameters(finished, "readout")
    assert recorded.get("reference_source", recorded.get("ref_osc_source")) in ("internal", "INT")
    assert any("on its internal reference" in warning for warning in finished.warnings)
    assert panel("readout", "ROSC:SOUR?") == "INT"


@pytest.mark.parametrize("fault", ["visa_timeout", "dropped_connection"])
def test_qcodes_own_driver_runs_free_and_recovers_from_a_fault(tmp_path, fault):
    params = {"fridge.fault": fault, "fridge.fault_instrument": "readout", "fridge.fault_after": 2}
    with with_qcodes_generators(tmp_path) as path, pdhqubit.open_station(path, params) as station:
        finished = run(station, tmp_path, condition="unlocked", blocks=4)
        assert panel("readout", "ROSC:SOUR?;:OUTP?") == "EXT;0"
    fidelity = finished.results["fidelity"]
    assert fidelity["heterodyne"] < 0.65 < 0.8 < fidelity["pdh"]
    assert finished.summary().retries.sum() == 1


@pytest.mark.parametrize(
    ("panel_command", "settings", "words"),
    [
        ("POW:LIM -18", {}, "its level limit is -18 dBm"),
        ("*CLS", {"qubits.q1.frequency": "13 GHz"}, "Data out of range"),
    ],
)
def test_what_qcodes_own_driver_would_let_pass_stops_the_run(
    tmp_path, panel_command, settings, words
):
    with with_qcodes_generators(tmp_path) as path, pdhqubit.open_station(path) as station:
        panel("readout", panel_command)
        with pytest.raises(RunError, match=words):
            run(station, tmp_path, **settings)


@pytest.fixture
def pumped():
    """A station whose JPA is switched through a driver, and the pump's front panel."""
    with pdhqubit.open_station(STATION) as station:
        front_panel = station.fridge.jpa_enabled
        station.fridge.add_parameter("pump", get_cmd=front_panel.get, set_cmd=front_panel.set)
        station.fridge.pump(True)
        station.rig.jpa("fridge.pump")
        yield station, front_panel


def test_a_pump_switched_off_at_its_panel_is_on_for_the_run_only(pumped, tmp_path, monkeypatch):
    station, front_panel = pumped
    front_panel(False)
    seen = during(monkeypatch, front_panel.get)
    finished = run(station, tmp_path, shots=200)
    assert seen == [True, True]
    assert parameters(finished, "fridge")["pump"] is True
    assert front_panel() is False


def test_a_pump_that_goes_off_during_a_point_costs_a_retry(pumped, tmp_path, monkeypatch):
    station, front_panel = pumped
    seen = during(monkeypatch, lambda: front_panel(False) if not seen else None)
    finished = run(station, tmp_path, shots=200)
    assert finished.summary().retries.values.tolist() == [1, 0]
    assert any("the JPA was found off" in warning for warning in finished.warnings)


def test_a_channel_serves_as_the_lo_and_its_neighbour_is_left_alone(tmp_path):
    with pdhqubit.open_station(with_synth(tmp_path), {"synth.ch1.state": "ON"}) as station:
        assert run(station, tmp_path).results["fidelity"]["heterodyne"] > 0.8
        assert (station.synth.ch1.state(), station.synth.ch1.frequency()) == ("ON", None)
        assert station.synth.ch2.state() == "OFF"


@pytest.mark.parametrize(
    ("key", "value", "words"),
    [
        ("digitizer", "fridge", "it lacks sample_rate, .*arm.* in rig.digitizer_adapter"),
        ("readout", "fridge", "cannot serve as the readout: .* lacks frequency, power"),
        ("awg", "fridge", "cannot serve as the awg: .* lacks"),
        ("lo", "fridge.q1", "cannot tell which parameter switches"),
        ("lo", "fridge.q7", "there is no 'q7'"),
        ("lo", "fridge.noise", "no instrument or channel"),
        ("drive", "readout", "cannot serve as the drive and as the readout"),
        ("clock", "lo", "it lacks now, sleep"),
        ("digitizer_adapter", "my_adapters.Half", "lacks abort, arm, capabilities, check"),
        ("readout_adapter", "my_adapters.Any", "cannot serve as the readout: it lacks capab"),
        ("lo_adapter", "my_adapters.Missing", "cannot import 'my_adapters.Missing'"),
        ("lo_adapter", "os.getcwd", "is not a class"),
    ],
)
def test_a_refusal_lists_what_is_lacking(adapters, key, value, words):
    with pdhqubit.open_station(STATION) as station, pytest.raises(InputError, match=words):
        station.rig.parameters[key](value)
        Roles(station.components)


def test_an_open_rig_refuses_what_its_digitizer_cannot_do():
    with pdhqubit.open_station(STATION) as station:
        with pytest.raises(InputError, match="250 MS/s, 500 MS/s, 1 GS/s or 2 GS/s"):
            station.rig.sample_rate("1.8 GS/s")
        with pytest.raises(InputError, match=r"survives 0\.6 V"):
            station.rig.digitizer_range(0.5)


def test_without_time_stamps_each_point_is_a_segment_and_its_batches_are_joined(adapters, tmp_path):
    station = card_with(tmp_path, "{memory_samples: 300000}")
    params = {"rig.digitizer_adapter": "my_adapters.WithoutStamps"}
    finished = simulate("single-shot", tmp_path, params, station, shots=2000, blocks=2)
    assert finished.summary().segment.values.tolist() == [0, 1]
    times = np.concatenate([finished.shots(point).time for point in (0, 1)])
    assert np.all(np.diff(times) > 0)
    assert np.median(np.diff(times)) == pytest.approx(200e-6)
    assert finished.results["fidelity"]["heterodyne"] > 0.83
    del sys.modules["my_adapters"]
    assert pdhqubit.load_run(1, tmp_path / "pdhqubit.db").results["fidelity"]["pdh"] > 0.8


def test_a_card_found_restarting_its_stamps_is_set_right(tmp_path):
    station = card_with(tmp_path, "{time_reset_mode: 1}")
    finished = simulate("single-shot", tmp_path, station=station, shots=600, blocks=3)
    assert finished.summary().segment.values.tolist() == [0, 0, 0]


def test_stamps_that_restart_all_the_same_cost_no_fidelity_and_draw_a_warning(tmp_path):
    with pdhqubit.open_station(STATION) as station:
        find_rack("fridge").twins["digitizer"].card.set("time_reset_mode", 1)
        finished = run(station, tmp_path, shots=3000, blocks=6)
    assert finished.summary().segment.values.tolist() == list(range(6))
    assert finished.results["fidelity"]["heterodyne"] > 0.84
    assert sum("time stamps of digitizer went back" in w for w in finished.warnings) == 1


def test_a_probe_may_clip_between_records(tmp_path):
    station = card_with(tmp_path, "{overrange_between_records: true}")
    with pdhqubit.open_station(station) as opened:
        settings = {"detunings": [20e6], "powers": [-8], "shots": 1000, "progress": False}
        finished = pdhqubit.run("mist", opened, CONFIG, db=tmp_path / "a.db", seed=0, **settings)
        capture, _ = find_rack("fridge").twins["digitizer"].card.memory()
        assert capture.overrange == (True, True)
        assert find_rack("fridge").twins["digitizer"].card.idle_aborts == 0
    assert (finished.status, finished.summary().retries.sum()) == ("finished", 0)


def test_an_old_stored_wiring_has_capabilities_without_qcodes():
    script = """
import sys
from pdhqubit.rig import Wiring
limits = {"max_fridge_power": -5, "max_digitizer_input": 2.8}
wiring = Wiring(readout_attenuation=20, drive_attenuation=20, output_gain=23, **limits)
assert wiring.digitizer_bandwidth == 115e6 and wiring.capabilities.awg_rate == 2.4e9
assert not {"qcodes", "pdhqubit_drivers", "pyvisa"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_the_wiring_survives_being_stored():
    with pdhqubit.open_station(STATION) as station:
        wiring = Roles(station.components).wiring
    assert Wiring.model_validate_json(wiring.model_dump_json()) == wiring
