"""The HDAWG twin plays what crossed its wire, and refuses what it cannot."""

import json
import re
from io import BytesIO

import numpy as np
import pytest
from elftools.elf.elffile import ELFFile
from hypothesis import given
from hypothesis import strategies as st
from zhinst.core import compile_seqc, errors, ziDAQServer
from zhinst.toolkit import Session, Waveforms

from hdawg_bench import RACK, Bench, program, pulse
from pdhqubit_drivers import ProgramError
from pdhqubit_drivers._hdawg import Program, Waveform
from pdhqubit_twins._awg import HDAWGTwin
from pdhqubit_twins._seqc import parse
from pdhqubit_twins._sequencer import Play, run

ONE = "executeTableEntry(0);"
STEP = 1 / 32767


@pytest.fixture
def bench():
    with Bench() as bench:
        bench.switch_on()
        yield bench


def compiled(source):
    return compile_seqc(source, "HDAWG4", "", 0, samplerate=2.4e9)[0]


def timeline(body):
    """Of waves of 32 and 64 samples, with 3 in register 0."""
    source = program(body, pulse(32), pulse(64)).source
    compiled(source)  # only what the compiler accepts reaches the twin
    return run(parse(source), (32, 64), {0: Play(0), 1: Play(1)}, (3,) + (0,) * 15)


def load_table(bench, *entries):
    table = {"header": {"version": "1.2"}, "table": entries}
    bench.set("awgs/0/commandtable/data", json.dumps(table))


def device_log(bench):
    return bench.server.getString("/dev8000/raw/error/json/errors")


def test_it_offers_nothing_that_a_real_connection_lacks():
    offered = {name for name in vars(HDAWGTwin) if not name.startswith("_")}
    assert offered <= set(dir(ziDAQServer))


def test_the_plain_toolkit_can_play_a_wave_on_it(bench):
    device = Session("simulated", connection=HDAWGTwin(RACK)).connect_device("dev8000")
    waves, ramp = Waveforms(), np.linspace(-1, 1, 64)
    waves[0] = (ramp, -ramp, np.where(ramp > 0, 1, 4))
    core = device.awgs[1]
    core.load_sequencer_program(waves.get_sequence_snippet() + ONE)
    core.write_to_waveform_memory(waves)
    entry = {"index": 0, "waveform": {"index": 0}}
    core.commandtable.upload_to_device({"header": {"version": "1.1.0"}, "table": [entry]})
    device.system.clocks.referenceclock.source("external")
    assert device.system.clocks.referenceclock.status() == 0
    core.enable_sequencer(single=True)
    core.wait_done()
    (wave,) = bench.fridge.playbacks[0].cores[1].waves
    np.testing.assert_allclose(wave.volts, [ramp / 2, -ramp / 2], atol=STEP)
    np.testing.assert_array_equal(wave.markers, [ramp > 0, ramp < 0])


def test_a_long_run_has_every_shot_in_its_place(bench):
    waves = [pulse(4800, i=k / 100) for k in range(100)]
    table = tuple(np.random.default_rng(0).integers(100, size=1024))
    shots = "".join(
        f"playZero(240); executeTableEntry({k}); playZero(474960);" for k in range(1024)
    )
    body = f"var repeats = getUserReg(0); repeat (repeats) {{ {shots} }} waitWave();"
    bench.awg.set_register(0, 0, 128)
    played = bench.play(program(body, *waves, table=table))
    np.testing.assert_array_equal(played.start, 240 + 480_000 * np.arange(131072, dtype=np.int64))
    assert played.length == 480_000 * 131072
    heights = np.array([wave.volts[0, 0] for wave in played.waves])
    np.testing.assert_allclose(heights[played.wave_index], np.tile(table, 128) / 200, atol=STEP)
    bench.awg.set_register(0, 0, 0)
    assert (bench.play().length, len(bench.play().start)) == (0, 0)


@pytest.mark.parametrize(
    ("body", "starts", "length"),
    [
        ("playWave(1, i1, 2, q1); /* playZero(64); */ playWave(i0, q0); // end", [0, 64], 96),
        (f"repeat (getUserReg(0) - 1) {{ playZero(32); {ONE} }}", [32, 96], 128),
        ("var k; for (k = 0; k < 2; k++) { executeTableEntry(1 - k); }", [0, 64], 96),
        (f"var t = 32; repeat (3) {{ {ONE} playZero(t); t += 16; }}", [0, 64, 144], 240),
        (f"var t = 32; repeat (3) {{ playZero(t); t = 64; {ONE} }}", [32, 128, 224], 256),
        ("var k = 0; repeat (3) { executeTableEntry(k); k = 1 - k; }", [0, 32, 96], 128),
        (f"repeat (2) {{ setUserReg(1, getUserReg(1) + 1); repeat (getUserReg(1)) {{ {ONE} }} }}",
         [0, 32, 64], 96),
        ("const t = 32; repeat (1) { const u = 2 * t; playZero(u); } playZero(t);", [], 96),
        (f"playZero(33); {ONE} playZero(0);", [48], 112),
        ("repeat (131072) { playZero(2400000); }", [], 131072 * 2400000),
    ],
)  # fmt: skip
def test_timing(body, starts, length):
    result = timeline(body)
    assert (result.start.tolist(), result.length) == (starts, length)


@pytest.mark.parametrize(
    "expression",
    ["7 / 2 * 64", "2e-6 * 2.4e9", "-7 % 4 * -32", "0x40 + 0b100000", "1 << 2 + 4", "128 - 32 - 16",
     "64 | 48 & 32", "(3 < 4) * 64", "1024 >> 2 >> 1", "0.5e3 + 12"],
)  # fmt: skip
def test_arithmetic_agrees_with_the_compiler(expression):
    source = f"playZero({expression});"
    assembly = ELFFile(BytesIO(compiled(source))).get_section_by_name(".asm").data()
    assert timeline(source).length == int(re.search(rb"wvfs 0, R0, (\d+)", assembly)[1])


STATEMENTS = st.recursive(
    st.sampled_from([ONE, "executeTableEntry(1);", "playZero(t);", "t += 16;", "t = 48;"]),
    lambda inner: st.tuples(st.integers(0, 4), st.lists(inner, min_size=1, max_size=3)),
    max_leaves=8,
)


def spelled(statement, unroll):
    if isinstance(statement, str):
        return statement
    count, body = statement[0], "".join(spelled(inner, unroll) for inner in statement[1])
    return body * count if unroll else f"repeat ({count}) {{ {body} }}"


@given(st.lists(STATEMENTS, min_size=1, max_size=3))
def test_a_repeat_plays_as_if_written_out(statements):
    looped, flat = (
        timeline("var t = 32;" + spelled((3, statements), unroll)) for unroll in (False, True)
    )
    assert (looped.length, looped.plays) == (flat.length, flat.plays)
    np.testing.assert_array_equal([looped.start, looped.index], [flat.start, flat.index])


def test_registers_written_by_the_program_can_be_read(bench):
    counter = Program("setUserReg(2, getUserReg(2) + 5); playZero(32);", ())
    bench.play(counter)
    bench.play()
    assert bench.get("awgs/0/userregs/2") == 10


@pytest.mark.parametrize(
    ("statement", "named"),
    [
        ("waitDigTrigger(1);", "'waitDigTrigger'"),
        ("repeat (0) { setTrigger(1); }", "'setTrigger'"),
        ("while (true) { playZero(32); }", "'while'"),
        ("if (getUserReg(0)) { playZero(32); }", "'if'"),
        ("var r = getPRNGValue();", "'getPRNGValue'"),
        ("playZero(64, 1);", "playZero with 2 arguments"),
        ("playWave(2, i0, 1, q0);", "one placeholder on each output"),
        ("var r = ~getUserReg(0);", "'~'"),
    ],
)
def test_an_unsupported_statement_fails_the_upload_by_name(bench, statement, named):
    bench.load(program(ONE, pulse()))
    with pytest.raises(ProgramError, match=f"refused the program: .*line 2, .*{named}"):
        bench.load(program(ONE + statement, pulse()))
    with pytest.raises(ProgramError, match="no program"):
        bench.play()


@pytest.mark.parametrize(
    ("body", "named"),
    [
        ("var t = 40; playZero(t);", r"playZero\(40\)"),
        ("var k = 5; executeTableEntry(k);", r"executeTableEntry\(5\)"),
        (f"repeat (2) {{ {ONE} waitWave(); }}", "after waitWave"),
        (f"repeat (100000000) {{ {ONE} }}", "at most"),
        ("var k; for (k = 0; k < 1; k = 0) { playZero(32); }", "has not ended"),
    ],
)
def test_what_shows_only_in_a_run_is_a_sequencer_error(bench, monkeypatch, body, named):
    monkeypatch.setattr("pdhqubit_twins._sequencer.MAX_STEPS", 1000)
    with pytest.raises(ProgramError, match=f"did not start: .*{named}"):
        bench.play(program(body, pulse()))
    assert bench.fridge.playbacks == []


@pytest.mark.parametrize(
    ("node", "value", "named"),
    [
        ("awgs/0/single", 0, "single = 0"),
        ("awgs/0/outputs/1/modulation/mode", 1, "modulation/mode = 1"),
        ("awgs/0/outputs/0/hold", 1, "holding"),
        ("sines/1/enables/0", 1, "enables/0 = 1"),
    ],
)
def test_a_setting_that_is_not_simulated_is_not_ignored(bench, node, value, named):
    bench.play(program(ONE, pulse()))
    bench.set(node, value)
    with pytest.raises(ProgramError, match=named):
        bench.play()


def test_volts_follow_the_output_settings(bench):
    bench.load(program(ONE, pulse(i=0.5, q=-0.25)))
    bench.awg.ch1.range(2)
    bench.awg.ch1.offset(0.1)
    bench.awg.ch2.offset(-0.2)
    bench.set("awgs/0/outputs/1/gains/1", -0.5)
    played = bench.play()
    np.testing.assert_allclose(played.waves[0].volts[:, 5], [0.6, -0.1375], atol=STEP)
    assert played.idle_volts == (0.1, -0.2)

    bench.set("sigouts/0/direct", 1)
    bench.awg.ch2.on(False)
    played = bench.play()
    np.testing.assert_allclose(played.waves[0].volts[:, 5], [0.2, 0], atol=STEP)
    assert played.idle_volts == (0, 0)
    assert played.waves[0].markers[1].sum() == 8


@pytest.mark.parametrize(
    ("source", "high"),
    [
        ("marker", [32, 8]),
        ("partner_marker", [8, 32]),
        ("second_marker", [0, 0]),
        ("sequencer_trigger_1", [0, 0]),
        ("low", [0, 0]),
        ("high", [64, 64]),
    ],
)
def test_marker_routing(bench, source, high):
    bench.awg.ch3.marker_source(source)
    bench.awg.ch4.marker_source(source)
    bench.load(program(ONE, pulse()), core=1)
    bench.awg.start([1])
    assert bench.fridge.playbacks[0].cores[1].waves[0].markers.sum(axis=1).tolist() == high
    assert bench.awg.ch4.marker_source() == source


def test_a_marker_without_a_placeholder_bit_stays_low(bench):
    both = program(ONE, pulse())
    source = both.source.replace("q0 = placeholder(64, true, false)", "q0 = placeholder(64)")
    played = bench.play(Program(source, both.waves, both.table))
    assert played.waves[0].markers.sum(axis=1).tolist() == [32, 0]


def test_a_wave_without_markers_has_two_words_a_sample(bench):
    ramp, low = np.linspace(0, 1, 64), np.zeros(64, bool)
    played = bench.play(program(ONE, Waveform(ramp, -ramp, low, low), markers="false, false"))
    np.testing.assert_allclose(played.waves[0].volts, [ramp / 2, -ramp / 2], atol=STEP)


def test_the_rate_divider_stretches_everything(bench):
    bench.load(program(f"playZero(32); {ONE}", pulse()))
    bench.set("awgs/0/time", 2)
    played = bench.play()
    assert (played.start.tolist(), played.length) == ([128], 384)
    assert played.waves[0].markers.sum(axis=1).tolist() == [128, 32]


def test_table_amplitudes_scale_each_output(bench):
    bench.load(program(f"{ONE} executeTableEntry(1);", pulse(i=1, q=1), table=(0, 0)))
    wave = {"waveform": {"index": 0}}
    scaled = {"index": 0, **wave, "amplitude0": {"value": 0.5}, "amplitude1": {"value": -1}}
    load_table(bench, scaled, {**scaled, "index": 1, "amplitude0": {"value": 0}})
    assert [w.volts[:, 0].tolist() for w in bench.play().waves] == [[0.25, -0.5], [0, -0.5]]
    load_table(bench, scaled, {"index": 1, **wave})
    with pytest.raises(ProgramError, match="whether it lasts"):
        bench.play()


@pytest.mark.parametrize(
    ("fields", "named"),
    [
        ({"phase0": {"value": 90, "increment": True}}, "increment"),
        ({"oscillatorSelect": {"value": 1}}, "oscillatorSelect"),
        ({"amplitude0": {"value": 0.1, "increment": True}}, "increment"),
        ({"amplitude1": {"value": 1.5}}, "beyond"),
        ({"waveform": {"index": 7}}, "wave 7"),
        ({"waveform": 7}, "cannot be parsed"),
        ({"index": 1024}, "1024"),
    ],
)
def test_a_bad_table_sets_the_failure_bit(bench, fields, named):
    bench.load(program(ONE, pulse()))
    load_table(bench, {"index": 0, "waveform": {"index": 0}, **fields})
    assert bench.get("awgs/0/commandtable/status") == 8
    assert named in device_log(bench)


def test_a_new_elf_empties_the_waves(bench):
    loaded = program("playWave(1, i0, 2, q0);", pulse())
    assert bench.play(loaded).waves[0].volts.any()
    bench.set("awgs/0/elf/data", compiled(loaded.source))
    (wave,) = bench.play().waves
    assert wave.volts.shape == (2, 64)
    assert not wave.volts.any()
    assert not wave.markers.any()


def test_uploads_that_do_not_fit_are_refused(bench):
    bench.load(program(ONE, pulse()))
    for index, words in ((0, np.zeros(128, np.uint16)), (1, np.zeros(192, np.uint16))):
        with pytest.raises(errors.InvalidArgumentError):
            bench.set(f"awgs/0/waveform/waves/{index}", words)
    with pytest.raises(errors.NotFoundError):
        bench.set("awgs/2/enable", 1)
    with pytest.raises(errors.ReadOnlyError):
        bench.set("awgs/0/ready", 1)
    foreign = compile_seqc("playZero(32);", "SHFSG8", "", 0)[0]
    for elf, named in ((b"junk", "not an ELF"), (foreign, "another kind")):
        bench.set("awgs/0/elf/data", elf)
        assert bench.get("awgs/0/ready") == 0
        assert named in device_log(bench)


def test_synchronisation_flags(bench):
    for core in (0, 1):
        bench.load(program(ONE, pulse()), core)
        bench.set(f"awgs/{core}/enable", 1)
    started = [[core is not None for core in p.cores] for p in bench.fridge.playbacks]
    assert started == [[True, False], [False, True]]

    for core in (0, 1):
        bench.set(f"awgs/{core}/synchronization/enable", 1)
    bench.set("awgs/0/enable", 1)
    assert bench.awg.running()
    assert len(bench.fridge.playbacks) == 2
    bench.set("awgs/1/enable", 1)
    assert None not in bench.fridge.playbacks[2].cores


def test_a_wave_keeps_its_identity_until_its_data_or_output_changes(bench):
    body = f"{ONE} executeTableEntry(1);"
    kept, replaced = bench.play(program(body, pulse(), pulse(i=0.1))).waves
    waves = bench.play(program(body + "playZero(32);", pulse(), pulse(i=0.2))).waves
    assert waves[0] is kept
    assert waves[1] is not replaced
    bench.awg.ch3.range(2)
    assert bench.play().waves[0] is kept
    bench.awg.ch1.range(2)
    assert bench.play().waves[0] is not kept


def test_a_sweep_does_not_keep_every_wave(bench, monkeypatch):
    monkeypatch.setattr("pdhqubit_twins._awg_core.KEPT_SAMPLES", 2**14)
    waves = [bench.play(program(ONE, pulse(i=k / 10))).waves[0] for k in (0, 1, 2, 3, 2, 0)]
    assert waves[4] is waves[2]
    assert waves[5] is not waves[0]
