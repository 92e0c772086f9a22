"""The HDAWG driver, on the real toolkit and compiler, against its twin."""

import json
import logging
import sys

import numpy as np
import pytest
from qcodes.instrument import Instrument
from qcodes.station import Station
from zhinst.core import compile_seqc, errors
from zhinst.utils import convert_awg_waveform

from hdawg_bench import RACK, Bench, open_awg, program, pulse
from pdhqubit_drivers import (
    ConnectionLost,
    InstrumentError,
    InstrumentTimeout,
    ProgramError,
    ReferenceLost,
    TableEntry,
    _hdawg,
    _hdawg_program,
)
from pdhqubit_drivers._hdawg import HDAWG, Program, Waveform
from pdhqubit_twins._awg_device import Device
from pdhqubit_twins._rack import find_rack

ONE = "executeTableEntry(0);"
TWO = "executeTableEntry(0); playZero(96); executeTableEntry(1);"


@pytest.fixture
def bench():
    with Bench() as bench:
        yield bench


def uploads(bench, loaded):
    bench.fridge.writes.clear()
    bench.load(loaded)
    return [node.removeprefix("awgs/0/") for node in bench.fridge.writes]


def log(code, severity, message):
    entry = {"code": code, "severity": severity, "message": message}
    find_rack(RACK).twins["awg"]._log.append(entry)


def answer(monkeypatch, node, values):
    """Have the device give `values` for `node` before its own answer."""
    values, read = iter(values), Device.read
    monkeypatch.setattr(
        Device,
        "read",
        lambda self, name: next(values, read(self, name)) if name == node else read(self, name),
    )


def test_opening_and_a_snapshot_change_nothing(bench):
    snapshot = bench.awg.snapshot(update=True)
    assert bench.fridge.writes == []
    assert len(json.dumps(snapshot)) < 25_000
    assert snapshot["parameters"]["IDN"]["value"]["model"] == "HDAWG4"
    assert snapshot["submodules"]["ch4"]["parameters"]["range"]["value"] == 1.0
    assert bench.awg.outputs[3] is bench.awg.ch4


def test_loads_from_station_yaml_and_keeps_its_state_when_closed(bench, tmp_path):
    path = tmp_path / "station.yaml"
    path.write_text(
        f"""
instruments:
  from_yaml:
    type: pdhqubit_drivers._hdawg.HDAWG
    init:
      serial: DEV8000
      connection: "pdhqubit_twins._awg:HDAWGTwin"
      connection_options: {{fridge: {RACK}}}
    parameters:
      sample_rate: {{initial_value: 2.0e+9}}
      reference_source: {{initial_value: external}}
      ch3.range: {{initial_value: 2}}
      ch3.offset: {{initial_value: -0.01}}
      ch3.marker_source: {{initial_value: marker}}
""",
        encoding="utf-8",
    )
    Station(config_file=str(path), default=False).load_instrument("from_yaml").close()
    awg = bench.awg
    assert (awg.sample_rate(), awg.reference_source()) == (2e9, "external")
    assert (awg.ch3.range(), awg.ch3.offset(), awg.ch3.marker_source()) == (2, -0.01, "marker")


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"serial": "dev1"}, ConnectionLost, "cannot reach dev1"),
        ({"connection": "hdawg_bench:Missing"}, InstrumentError, "module:attribute"),
    ],
)
def test_a_failure_to_open_leaves_the_name_free(bench, options, error, message):
    with pytest.raises(error, match=f"^other: .*{message}"):
        open_awg("other", **options)
    assert not Instrument.exist("other")


def test_a_factory_that_gives_nothing_never_falls_back_to_the_host(monkeypatch):
    monkeypatch.setattr("zhinst.toolkit.Session", lambda *a, **k: pytest.fail("session opened"))
    with pytest.raises(InstrumentError, match="returned None"):
        HDAWG("other", "dev8000", connection="gc:enable")


def test_another_labone_release_is_refused(bench, monkeypatch):
    monkeypatch.setattr("zhinst.toolkit.driver.devices.base.zhinst_version_str", "99.1.0.1")
    with pytest.raises(InstrumentError, match="LabOne version"):
        open_awg("other")


@pytest.mark.parametrize(
    ("labone", "cure"),
    [
        ("22.08.0.36541", "oldest that works is 24.07. Update LabOne"),
        ("24.10.0.65175", 'pip install "zhinst-core==24.10.*" "zhinst-toolkit==0.7.1"'),
        ("25.04.1.17", 'pip install "zhinst-core==25.4.*" "zhinst-toolkit==1.2.0"'),
        ("99.01.0.1", 'pip install "zhinst-core==99.1.*" "zhinst-toolkit>=1.2"'),
    ],
)
def test_a_data_server_of_another_release_gets_its_pip_line(bench, monkeypatch, labone, cure):
    monkeypatch.setattr("zhinst.core.__version__", "26.7.2.5")
    with pytest.raises(
        InstrumentError, match=f"^other: the LabOne version is {labone[:5]}"
    ) as error:
        open_awg("other", labone=labone)
    assert cure in str(error.value)


def test_a_toolkit_too_new_for_its_core_gets_its_pip_line(bench, monkeypatch):
    monkeypatch.setattr("zhinst.core.__version__", "25.10.1.4")
    monkeypatch.setitem(sys.modules, "zhinst.toolkit", None)
    with pytest.raises(InstrumentError, match=r'core==25\.10\.\*" "zhinst-toolkit==1\.2\.0"'):
        open_awg("other")


def test_the_cache_is_judged_when_an_old_compiler_does_not(bench, monkeypatch):
    def old_compiler(*arguments, **options):
        elf, report = compile_seqc(*arguments, **options)
        return elf, {"messages": report["messages"]}

    monkeypatch.setattr(_hdawg_program, "compile_seqc", old_compiler)
    bench.awg.prepare(0, program(ONE, *[pulse(1504)] * 128))
    with pytest.raises(ProgramError, match="overflow the cache"):
        bench.awg.prepare(0, program(ONE, *[pulse(1504)] * 129))


def test_the_wire_format_is_zurichs(bench):
    rng = np.random.default_rng(1)
    codes = rng.integers(-32767, 32768, (2, 64)).astype(np.int16)
    first, second = rng.random((2, 64)) < 0.5
    wave = Waveform(*(codes / 32767), first, second)
    (sent,) = bench.awg.prepare(0, program(ONE, wave)).waves
    assert sent == convert_awg_waveform(*codes, markers=first + 4 * second).tobytes()


def test_a_waveform_does_not_follow_the_array_it_was_made_from():
    samples = np.zeros(64)
    wave = Waveform(samples, samples, samples > 0, samples > 0)
    samples[:] = 2
    assert not wave.i.any()


def test_full_scale_itself_is_played(bench):
    bench.switch_on()
    volts = bench.play(program(ONE, pulse(i=1 + 1e-12, q=-1))).waves[0].volts
    assert volts[:, 0].tolist() == [0.5, -0.5]


ZERO, LOW = np.zeros(64), np.zeros(64, bool)
SOURCE = program(ONE, pulse()).source
REFUSED = {
    "Compiler Error": Program("playZero(;", ()),
    "warns.*33": Program("playZero(33);", ()),
    "warns.*72": program(ONE, pulse(72)),
    "overflow the cache": program(ONE, *[pulse(2048)] * 129),
    r"i\[0\] = 1.001": program(ONE, pulse(i=1.001)),
    r"q\[0\] = nan": program(ONE, pulse(q=np.nan)),
    r"q\[0\] = -inf": program(ONE, pulse(q=-np.inf)),
    r"i\[0\] = -32768": program(ONE, pulse(i=np.int16(-32768))),
    "real numbers": program(ONE, pulse(i=0.5j)),
    "one length": program(ONE, Waveform(ZERO, ZERO[:48], LOW, LOW)),
    "dtype bool": program(ONE, Waveform(ZERO, ZERO, ZERO, LOW)),
    "96 samples, its placeholder 64": Program(SOURCE, (pulse(96),), (0,)),
    "1 wave indices, but 2": Program(SOURCE, (pulse(), pulse()), (0,)),
    "1 wave indices, but 0": Program(SOURCE, (), (0,)),
    "raises a marker": program(ONE, pulse(), markers="false, false"),
    "without gaps": Program(SOURCE.replace("q0, 0", "q0, 1"), (pulse(), pulse()), (1,)),
    "two outputs": Program(f"assignWaveIndex(placeholder(64), 0); {ONE}", (pulse(),), (0,)),
    "entry 0 plays wave 1": program(ONE, pulse(), table=(1,)),
    "entry 0 plays wave -1": program(ONE, pulse(), table=(-1,)),
    "amplitude within": program(ONE, pulse(), table=(TableEntry(0, 1.01),)),
    "finite phase": Program(
        SOURCE.replace("1, i0, 2", "1, 2, i0, 1, 2"), (pulse(),), (TableEntry(0, 1, np.nan),)
    ),
    "table phases need": program(ONE, pulse(), table=(TableEntry(0, 1, 0.3),)),
    "1025 entries": program(ONE, pulse(), table=(0,) * 1025),
    "executes table entry 2": program("const k = 1; executeTableEntry(k + 1);", pulse()),
    "table has 0": program("var k = getUserReg(0); executeTableEntry(k);", pulse(), table=()),
}


@pytest.mark.parametrize("message", REFUSED)
def test_prepare_refuses_in_one_line_without_touching_the_instrument(bench, message):
    bench.fridge.calls = 0
    with pytest.raises(ProgramError, match=f"^bench_awg: core 1: .*{message}") as refusal:
        bench.awg.prepare(1, REFUSED[message])
    assert "\n" not in str(refusal.value)
    assert bench.fridge.calls == 0


def test_what_the_compiler_lets_through_is_refused(bench):
    awg = bench.awg
    for call in (
        lambda: awg.prepare(2, Program("playZero(32);", ())),
        lambda: awg.set_register(0, 16, 1),
        lambda: awg.set_register(0, 0, -1),
        lambda: awg.set_register(0, 0, 1.5),
        lambda: awg.start([]),
        lambda: awg.start([0, 2]),
        lambda: awg.load(1, awg.prepare(0, Program("playZero(32);", ()))),
    ):
        with pytest.raises(ProgramError):
            call()
    assert bench.fridge.writes == []


def test_only_what_changed_is_uploaded(bench):
    everything = ["elf/data", "waveform/waves/0", "waveform/waves/1", "commandtable/data"]
    first, second = pulse(), pulse(i=0.1)
    bench.load(program(TWO, first, first))
    assert uploads(bench, program(TWO, pulse(), pulse())) == []
    assert uploads(bench, program(TWO, first, second)) == ["waveform/waves/1"]
    assert uploads(bench, program(TWO, first, second, table=(1, 0))) == ["commandtable/data"]
    longer = program(TWO + "playZero(32);", first, second, table=(1, 0))
    assert uploads(bench, longer) == everything
    bench.awg.forget()
    assert uploads(bench, longer)[-4:] == everything


def test_a_point_takes_four_calls(bench):
    bench.play(program(ONE, pulse()))
    bench.fridge.calls = 0
    bench.awg.wait(1)
    bench.play(program(ONE, pulse(i=0.1)))
    bench.awg.check()
    assert bench.fridge.calls == 4


def test_a_load_cut_short_is_not_trusted(bench, monkeypatch):
    bench.switch_on()
    old = program(TWO, pulse(), pulse())
    bench.load(old)
    write = Device.write

    def fail_on_second_wave(self, name, value):
        if name.endswith("waves/1"):
            raise errors.TimeoutError("The command timed out.")
        return write(self, name, value)

    with monkeypatch.context() as patch:
        patch.setattr(Device, "write", fail_on_second_wave)
        with pytest.raises(InstrumentTimeout):
            bench.load(program(TWO, pulse(i=0.1), pulse(i=0.1)))
    assert bench.play(old).waves[0].volts[0, 0] == pytest.approx(0.25, abs=1e-5)


def test_load_waits_until_the_core_is_ready(bench, monkeypatch):
    replies = iter([0, 0, 0, 1])
    answer(monkeypatch, "awgs/0/ready", replies)
    bench.load(program(ONE, pulse()))
    assert list(replies) == []


def test_a_table_that_the_device_refuses_is_an_error(bench):
    bench.awg._link.table_version = "0.2"
    with pytest.raises(ProgramError, match=r"refused the command table.*version 0\.2"):
        bench.load(program(ONE, pulse()))


def test_what_an_earlier_user_left_does_not_reach_the_outputs(bench):
    bench.switch_on()
    for node, value in {
        "system/awg/channelgrouping": 1,
        "awgs/0/time": 3,
        "awgs/0/outputs/0/gains/0": 0.1,
        "awgs/0/outputs/0/hold": 1,
        "awgs/0/outputs/1/modulation/mode": 2,
        "awgs/1/synchronization/enable": 1,
        "sigouts/1/direct": 1,
        "sines/0/enables/1": 1,
    }.items():
        bench.set(node, value)
    played = bench.play(program(ONE, pulse()))
    assert played.length == 64
    np.testing.assert_allclose(played.waves[0].volts[:, 0], [0.25, -0.125], atol=1e-5)


def test_cores_start_together_or_alone_as_asked(bench):
    bench.load(program(ONE, pulse()), 0)
    bench.load(Program("playZero(64);", ()), 1)
    for cores in ([0, 1], [1], [1, 0], [0]):
        bench.awg.start(cores)
    started = [[core is not None for core in p.cores] for p in bench.fridge.playbacks]
    assert started == [[True, True], [False, True], [True, True], [True, False]]


def test_a_core_without_a_program_does_not_leave_the_other_waiting(bench):
    bench.load(program(ONE, pulse()))
    with pytest.raises(ProgramError, match=r"core 1 did not start.*no program"):
        bench.awg.start([0, 1])
    assert not bench.awg.running()
    assert bench.fridge.playbacks == []


def test_a_run_under_way_is_left_alone_until_stopped(bench):
    awg = bench.awg
    awg.stop()
    bench.fridge.endless = True
    bench.play(program(ONE, pulse()))
    with pytest.raises(InstrumentTimeout, match="sequence to end"):
        awg.wait(0.01)
    for call in (bench.play, lambda: bench.load(program(ONE, pulse(i=0)))):
        with pytest.raises(InstrumentError, match="still playing"):
            call()
    assert awg.running()
    awg.stop()
    assert not awg.running()
    assert bench.fridge.stops == 1


def test_the_sample_rate_changes_with_the_outputs_off(bench):
    awg = bench.awg
    stale = awg.prepare(0, program(ONE, pulse()))
    awg.ch2.on(True)
    bench.fridge.writes.clear()
    awg.sample_rate(2e9)
    assert bench.fridge.writes == ["sigouts/1/on", _hdawg.SAMPLE_RATE, "sigouts/1/on"]
    assert [output.on() for output in awg.outputs] == [False, True, False, False]
    with pytest.raises(ProgramError, match="prepared for"):
        awg.load(0, stale)
    bench.play(program(ONE, pulse()))
    assert bench.fridge.playbacks[-1].sample_rate == 2e9


def test_a_range_that_the_device_rounds_is_an_error(bench):
    with pytest.raises(ValueError, match=r"0\.7"):
        bench.awg.ch1.range(0.7)
    bench.awg.ch1.range.vals = None  # a station's `limits` replaces the validator
    with pytest.raises(InstrumentError, match=r"range became 0\.8, not 0\.7"):
        bench.awg.ch1.range(0.7)
    assert bench.awg.ch1.range.cache.get() == 0.8


def test_a_range_applies_even_if_the_direct_path_was_left_on(bench):
    bench.set("sigouts/0/direct", 1)
    bench.awg.ch1.range(2)
    assert bench.get("sigouts/0/direct") == 0


def test_a_missing_reference_is_never_a_silent_fall_back(bench):
    awg = bench.awg
    bench.fridge.faults["lost_reference"] = 1
    with pytest.raises(ReferenceLost, match="Reference Clock In"):
        awg.reference_source("external")
    assert (awg.reference_source(), awg.reference_status()) == ("internal", "error")
    with pytest.raises(ReferenceLost):
        awg.check()
    awg.reference_source("internal")
    awg.check()


def test_a_reference_lost_in_a_run_is_reported_until_selected_again(bench):
    awg = bench.awg
    awg.reference_source("external")
    bench.fridge.faults["lost_reference"] = 1
    bench.play(program(ONE, pulse()))
    for _ in range(2):
        with pytest.raises(ReferenceLost):
            awg.check()
        awg.reconnect()
    awg.reference_source("external")
    bench.play()
    awg.check()
    assert [p.external_reference for p in bench.fridge.playbacks] == [False, True]


def test_locking_is_waited_for_but_not_for_ever(bench, monkeypatch):
    replies = iter([0, 2, 2, 2, 0])
    answer(monkeypatch, _hdawg.STATUS, replies)
    bench.awg.reference_source("external")
    assert list(replies) == []
    monkeypatch.setattr(_hdawg, "LOCK_TIMEOUT", 0.005)
    answer(monkeypatch, _hdawg.STATUS, [2] * 1000)
    with pytest.raises(ReferenceLost):
        bench.awg.reference_source("external")


def test_the_error_log_raises_once_and_warnings_are_logged(bench, caplog):
    log("HOT", 1, "The device is warm")
    with caplog.at_level(logging.WARNING):
        bench.awg.check()
    assert "The device is warm" in caplog.text
    for code, severity in (("BAD", 2.0), ("AWGRUNTIMEERROR", 1)):
        log(code, severity, "It went wrong")
        with pytest.raises(InstrumentError, match=f"It went wrong .{code}"):
            bench.awg.check()
        bench.awg.check()


def test_errors_from_before_opening_are_not_ours(bench):
    log("OLD", 2, "Yesterday")
    bench.awg.close()
    bench.awg = open_awg()
    log("NEW", 2, "Today")
    with pytest.raises(InstrumentError, match=r"reports: Today \(NEW\)$"):
        bench.awg.check()


def test_a_timeout_costs_one_call(bench):
    bench.fridge.faults["visa_timeout"] = 1
    with pytest.raises(InstrumentTimeout, match="bench_awg: writing sigouts/0/on"):
        bench.awg.ch1.on(True)
    assert bench.awg.ch1.on() is False


def test_a_dropped_connection_stays_down_until_reconnect(bench):
    awg, loaded = bench.awg, program(ONE, pulse())
    awg.ch1.range(2)
    bench.load(loaded)
    bench.fridge.faults["dropped_connection"] = 2
    for call in (awg.check, awg.stop, awg.reconnect, awg.running):
        with pytest.raises(ConnectionLost, match=r"^bench_awg: "):
            call()
    awg.reconnect()
    assert awg.ch1.range() == 2
    assert "elf/data" in uploads(bench, loaded)
