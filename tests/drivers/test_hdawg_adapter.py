"""Requests, through the adapter, Zurich's compiler and the twin, to volts at the connectors."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from zhinst.core import compile_seqc

from hdawg_bench import Bench, program, pulse
from lab import CONFIG, STATION, edited
from pdhqubit import InputError, open_station, run
from pdhqubit.pulses import RECORD_LEAD, Pulse, Record, Request, Shot, Tone, Window
from pdhqubit.rig import Wiring
from pdhqubit.rig.adapters._hdawg import HDAWGAdapter
from pdhqubit.testing import AWGTests
from pdhqubit_drivers import InstrumentTimeout, Program, ProgramError
from pdhqubit_drivers._hdawg_program import cache_used

RATE = 2.4e9
DRIVE, READOUT = 4.9e9, 6.8e9
QUBIT = DRIVE + 87.3e6
LIMITS = {
    "readout_attenuation": 20,
    "drive_attenuation": 20,
    "output_gain": 20,
    "max_fridge_power": 0,
    "max_digitizer_input": 1,
}
THREE = tuple(Tone(READOUT + f, -20, phase) for f, phase in ((-20e6, 1), (0, 0), (20e6, 2)))


@pytest.fixture
def bench():
    with Bench() as bench:
        yield bench


def adapter(bench, **wiring):
    return HDAWGAdapter(bench.awg, Wiring(**LIMITS, **wiring))


def turn(start, phase=0.0, power=-6.0, duration=40e-9, frequency=QUBIT):
    return Pulse(start, duration, (Tone(frequency, power, phase),), edge=duration / 2)


def shot(*drive, duration=1e-6):
    start = max((p.end for p in drive), default=0) + 20e-9
    return Shot((Pulse(start, duration, THREE),), (Record(start, (("carrier", READOUT),)),), drive)


def ramsey(delay):
    return shot(turn(0), turn(40e-9 + delay, 2 * np.pi * 1e6 * delay))


def request(shots, period=12e-6, repeats=1):
    return Request(tuple(shots), repeats, period, Window(0, 1e-6, 1e-6, 0), READOUT, DRIVE)


def play(bench, awg, asked):
    awg.validate(asked)
    prepared = awg.prepare(asked, 0.0, 0.0)
    awg.set_up()
    awg.load(prepared, asked.repeats)
    awg.start()
    awg.check()
    return bench.fridge.playbacks[-1].cores


def unrolled(core):
    """The field in shares of the generator's full scale, and the two markers."""
    field, markers = np.zeros(core.length, complex), np.zeros((2, core.length), bool)
    for index, start in zip(core.wave_index, core.start, strict=True):
        wave = core.waves[index]
        here = slice(start, start + wave.volts.shape[1])
        field[here], markers[:, here] = (wave.volts[0] + 1j * wave.volts[1]) / 0.5, wave.markers
    return field, markers


def rises(marker):
    return np.flatnonzero(np.diff(marker.astype(int), prepend=0) == 1)


def assert_played(cores, asked):
    """Every sample follows the phase rules, but for one constant phase on the drive."""
    (drive, drive_markers), (readout, readout_markers) = map(unrolled, cores)
    period = round(asked.period * RATE)
    records = [
        number * period + round(record.start * RATE) - round(RECORD_LEAD * RATE)
        for number, s in enumerate(asked.shots * asked.repeats)
        for record in s.records
    ]
    (zero,) = set(rises(readout_markers[1]) - records)
    assert len(drive) == len(readout) == 2400 + asked.count * period
    for field, gate, line in (
        (drive, drive_markers[0], "drive"),
        (readout, readout_markers[0], "readout"),
    ):
        wanted = np.zeros_like(field)
        for number, s in enumerate(asked.shots * asked.repeats):
            for p in getattr(s, line):
                n = round(p.start * RATE) + np.arange(round(p.duration * RATE))
                time = (n if line == "drive" else n - n[0]) / RATE
                for tone in p.tones:
                    offset = tone.frequency - (DRIVE if line == "drive" else READOUT)
                    wave = np.exp(1j * (2 * np.pi * offset * time + tone.phase))
                    wanted[zero + number * period + n] += (
                        10 ** (tone.power / 20) * wave * p.envelope(len(n))
                    )
        common = np.angle(np.vdot(wanted, field)) if line == "drive" else 0
        assert np.abs(field - wanted * np.exp(1j * common)).max() < 1e-4
        assert gate[wanted != 0].all()


def test_ramsey_delays_off_the_grid_keep_the_qubits_frame(bench):
    asked = request([ramsey(delay) for delay in np.linspace(3e-9, 7.7777e-6, 41)], repeats=2)
    assert_played(play(bench, adapter(bench), asked), asked)


def test_201_delays_and_their_references_make_few_waves(bench):
    shots = [
        s
        for d in np.linspace(0, 8.1234e-6, 201)
        for s in (ramsey(d), shot(), shot(turn(0, power=0)))
    ]
    drive, readout = adapter(bench).prepare(request(shots), 0, 0)
    assert len(drive.waves) <= 16 + 5  # the places on the grid, and delays too short for a pause
    assert len(readout.waves) <= 16


def test_amplitudes_and_phases_share_one_wave(bench):
    shots = [
        shot(turn(0, phase, power)) for phase in (0.3, 2, -np.pi / 2) for power in (-30, 0, -6)
    ]
    awg, asked = adapter(bench), request(shots)
    assert [len(prepared.waves) for prepared in awg.prepare(asked, 0, 0)] == [1, 1]
    assert_played(play(bench, awg, asked), asked)


def test_modulation_is_used_only_while_a_phase_needs_it(bench):
    awg, modes = adapter(bench), []
    for phase in (np.pi, 1.0, 0.0):
        asked = request([shot(turn(0)), shot(turn(0, phase, -12))])
        assert_played(play(bench, awg, asked), asked)
        modes.append([bench.get(f"awgs/{core}/outputs/1/modulation/mode") for core in (0, 1)])
    assert modes == [[0, 0], [6, 0], [0, 0]]


def test_shapes_tones_records_and_both_lines_at_once(bench):
    drag = tuple(np.hanning(9) * np.exp(0.3j * np.arange(9)))
    both = Pulse(0.4e-6, 0.3e-6, (Tone(QUBIT, -9, 1), Tone(QUBIT - 210e6, -12)), shape=drag)
    starts = (0.0, 3.0001e-6)
    one = Shot(
        (*(Pulse(start, 1e-6, THREE, 50e-9) for start in starts), Pulse(0.2e-6, 2e-6, THREE[:1])),
        tuple(Record(start, (("carrier", READOUT),)) for start in starts),
        (both, turn(0.5e-6, power=-20), replace(both, start=2.0003e-6)),
    )
    asked = request([one, replace(one, drive=())], repeats=2)
    assert_played(play(bench, adapter(bench), asked), asked)


@pytest.mark.parametrize("wait", [1e-3, 2.5])
def test_a_long_wait_takes_no_memory(bench, wait):
    awg, asked = adapter(bench), request([ramsey(wait), ramsey(wait / 2)], period=wait + 1e-4)
    drive, readout = play(bench, awg, asked)
    assert max(wave.volts.shape[1] for wave in drive.waves + readout.waves) < 3000
    assert np.diff(drive.start)[[0, 2]] / RATE == pytest.approx(
        [wait + 40e-9, wait / 2 + 40e-9], abs=7e-9
    )
    assert drive.length == readout.length == 2400 + round(2 * asked.period * RATE)


def test_pulses_that_touch_never_add_up(bench):
    length = 100.6 / RATE  # rounds up, so that the next would begin on its last sample
    train = [Pulse(k * length, length, (Tone(DRIVE, 0),)) for k in range(20)]
    field, _ = unrolled(play(bench, adapter(bench), request([shot(*train)]))[0])
    assert np.abs(field).max() == pytest.approx(1, abs=1e-4)
    assert np.count_nonzero(field) == pytest.approx(20 * 100.6, abs=1)


def test_a_changed_wait_or_phase_is_not_compiled_again(bench):
    awg = adapter(bench)
    play(bench, awg, request([ramsey(1.001e-6)]))  # on the grid, both pulses would be one wave
    bench.fridge.writes.clear()
    for delay in (1.2345e-6, 7.002e-6):
        asked = request([ramsey(delay)])
        assert_played(play(bench, awg, asked), asked)
    assert not [node for node in bench.fridge.writes if "elf" in node]


def turned(phase, repeats=1):
    return request([shot(turn(0), turn(1.001e-6, phase))], repeats=repeats)


def test_new_waves_tables_and_registers_share_the_starts_transaction(bench):
    def turns(phase, edge, repeats):
        pulses = (replace(turn(k * 1e-6, k * phase), edge=edge) for k in range(2))
        return request([shot(*pulses)], repeats=repeats)

    awg, asked = adapter(bench), turns(2.0, 10e-9, 3)
    play(bench, awg, turns(1.0, 20e-9, 1))
    awg.finish()
    bench.fridge.calls = 0
    bench.fridge.writes.clear()
    assert_played(play(bench, awg, asked), asked)
    assert bench.fridge.calls == 2  # the start and the check
    kinds = [node.split("/")[2] for node in bench.fridge.writes]
    assert {"waveform", "userregs", "commandtable"} <= set(kinds[:-2])
    assert kinds[-2:] == ["enable", "enable"]


def test_a_start_that_times_out_is_sent_again_with_its_changes(bench):
    awg = adapter(bench)
    play(bench, awg, turned(1.0))
    asked = turned(1.0, repeats=3)
    awg.load(awg.prepare(asked, 0.0, 0.0), 3)
    bench.fridge.faults["visa_timeout"] = 1
    with pytest.raises(InstrumentTimeout):
        awg.start()
    awg.recover(False)
    assert_played(play(bench, awg, asked), asked)


@pytest.mark.parametrize("checked", [True, False])
def test_a_table_that_was_refused_at_the_start_is_never_taken_as_loaded(bench, checked):
    awg = adapter(bench)
    play(bench, awg, turned(1.0))
    drive, readout = awg.prepare(turned(2.0), 0.0, 0.0)
    spoiled = replace(drive, table="{"), readout
    awg.load(spoiled, 1)
    awg.start()
    if checked:
        with pytest.raises(ProgramError, match="core 0 refused the command table"):
            awg.finish()
    awg.recover(False)  # as after the digitizer's timeout
    with pytest.raises(ProgramError, match="core 0 refused the command table"):
        awg.load(spoiled, 1)


def test_a_load_that_was_never_started_leaves_nothing_behind(bench):
    awg = adapter(bench)
    play(bench, awg, request([ramsey(1.001e-6)]))
    for asked in (request([ramsey(1.001e-6)], repeats=2), request([shot(turn(0), duration=2e-6)])):
        awg.load(awg.prepare(request([ramsey(7.002e-6)]), 0.0, 0.0), 5)
        assert_played(play(bench, awg, asked), asked)


def test_more_pulses_than_table_entries_play_if_they_repeat(bench):
    train = [turn(k * 400e-9, frequency=DRIVE, phase=k % 4) for k in range(1100)]
    asked = request([shot(*train)], period=450e-6)
    assert_played(play(bench, adapter(bench), asked), asked)


def growing(limit, n):
    return {
        "command table": lambda: request([shot(turn(0, power=-0.01 * k)) for k in range(n)]),
        "wave cache": lambda: request(
            [shot(turn(0, duration=(40 + 3 * k) * 1e-9)) for k in range(n)]
        ),
        "instructions": lambda: request([shot(turn(0))] * n, period=1e-3),
    }[limit]()


@pytest.mark.parametrize(
    ("limit", "least", "most"),
    [
        ("command table", 1024, 1025),
        ("wave cache", 150, 300),
        pytest.param("instructions", 4000, 4200, marks=pytest.mark.slow),
    ],
)
def test_the_largest_request_that_passes_is_played(bench, limit, least, most):
    awg = adapter(bench)
    awg.validate(growing(limit, least))
    bench.fridge.calls = 0
    with pytest.raises(InputError, match=f"{limit}.*interleave fewer"):
        awg.validate(growing(limit, most))
    while most - least > 1:
        try:
            awg.validate(growing(limit, middle := (least + most) // 2))
            least = middle
        except InputError:
            most = middle
    assert bench.fridge.calls == 0
    assert len(play(bench, awg, growing(limit, least))[0].start) == least


@settings(max_examples=15)
@given(st.lists(st.integers(20, 200).map(lambda n: 16 * n), min_size=1, max_size=6))
def test_what_is_said_to_fit_the_cache_does(kinds):
    lengths = []
    while cache_used(more := [*lengths, kinds[len(lengths) % len(kinds)]]) <= 1:
        lengths = more
    source = program("executeTableEntry(0);", *map(pulse, sorted(lengths))).source
    _, report = compile_seqc(source, "HDAWG4", "", 0, samplerate=RATE)
    assert not report.get("wavemem", {}).get("exceedsFpgaMemory")


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        (request([ramsey(20e-6)]), "Lengthen readout.shot_period"),
        (request([shot(turn(0, duration=15e-3))], period=16e-3), "wave memory"),
        (request([shot(turn(-1e-9))]), "negative"),
        (request([shot(turn(0, duration=np.nan))]), "not a number"),
        (request([shot(turn(0, phase=np.inf))]), "not a number"),
        (request([shot(turn(0, power=np.nan))]), "not a number"),
        (request([shot(replace(turn(0), shape=(0, 0.8 + 0.8j)))]), "above 1"),
    ],
)
def test_what_cannot_be_played_is_refused_with_a_cure(bench, asked, message):
    with pytest.raises(InputError, match=message):
        adapter(bench).validate(asked)


@pytest.mark.parametrize("lead", [0, 160e-9, 1.5e-6])
def test_the_gate_leads_by_the_stations_setting(bench, lead):
    asked = request([shot(Pulse(0, 50e-9, (Tone(DRIVE, -3),)))])
    cores = play(bench, adapter(bench, gate_lead=lead), asked)
    assert_played(cores, asked)
    for field, markers in map(unrolled, cores):
        assert np.flatnonzero(field)[0] - rises(markers[0])[0] == round(lead * RATE)


LEFTOVERS = {
    "sigouts/2/delay": 2.1e-9,
    "sigouts/1/offset": 0.3,
    "sigouts/0/range": 3.0,
    "sigouts/1/direct": 1,
    "sigouts/3/filter": 1,
    "sigouts/2/precompensation/enable": 1,
    "triggers/out/3/delay": 9e-9,
    "awgs/0/outputs/1/amplitude": 0.5,
    "awgs/1/outputs/0/gains/0": 0.7,
    "awgs/0/outputs/0/gains/1": 0.2,
    "awgs/1/outputs/0/modulation/mode": 2,
    "awgs/0/userregs/1": 77,
    "oscs/0/freq": 31e6,
    "sines/1/harmonic": 3,
    "system/awg/channelgrouping": 1,
    "system/clocks/sampleclock/freq": 2e9,
}


@pytest.mark.parametrize("options", ["PC", "MF PC"])
def test_leftovers_do_not_reach_the_outputs_and_are_put_back(options):
    with Bench(options=options) as bench:
        for node, value in (
            LEFTOVERS | ({"sines/1/oscselect": 2} if "MF" in options else {})
        ).items():
            bench.set(node, value)
        bench.awg.reconnect()
        before, awg, asked = bench.settings(), adapter(bench), request(map(ramsey, (1e-6, 2.22e-6)))
        assert_played(play(bench, awg, asked), asked)
        for step in (awg.stop, awg.switch_off, awg.restore):
            step()
        assert bench.settings() == before


def image_rejection(core):
    field, _ = unrolled(core)
    steady = field[np.flatnonzero(np.abs(field) > 1e-3)[0] + 240 :][:1920]
    turning = np.exp(2j * np.pi * 20e6 * np.arange(1920) / RATE)
    return 20 * np.log10(abs(np.vdot(turning, steady) / np.vdot(turning.conj(), steady)))


@pytest.mark.parametrize(
    ("wiring", "image"),
    [
        ({"awg_delays": (0, 0, 2.1e-9, 0)}, np.tan(np.pi * 20e6 * 2.1e-9)),
        ({"awg_delays": (0, 0, 25e-9, 24.5e-9)}, np.tan(np.pi * 20e6 * 0.5e-9)),
        ({"awg_amplitudes": (1, 1, 1, 0.9)}, 0.1 / 1.9),
    ],
)
def test_the_stations_skew_and_imbalance_give_their_image(bench, wiring, image):
    upper = replace(shot(), readout=(Pulse(0, 1e-6, THREE[2:]),))
    _, readout = play(bench, adapter(bench, **wiring), request([upper]))
    assert image_rejection(readout) == pytest.approx(-20 * np.log10(image), abs=0.05)


def test_the_gate_covers_a_delayed_and_filtered_pulse(bench):
    awg = adapter(
        bench,
        awg_delays=(25e-9,) * 4,
        awg_marker_delays=(0, 0, 20e-9, 10e-9),
        awg_filter=True,
        awg_precompensation=True,
    )
    field, (gate, trigger) = unrolled(play(bench, awg, request([shot()]))[1])
    lit = np.flatnonzero(np.abs(field) > 1e-3)
    assert lit[0] - rises(trigger)[0] == 240 + 60 + 72 - 24
    assert abs(field[lit[0]]) < 0.7 * abs(field[lit[0] + 120])  # the filter's rise
    assert gate[lit[0] - 240 : lit[-1] + 1].all()


def test_a_held_gate_stays_shut_until_released(bench):
    awg, open_for = adapter(bench), []
    for shut in (True, False, True):
        awg.hold_gate(shut)
        open_for.append(unrolled(play(bench, awg, request([shot()]))[1])[1][0].any())
    assert open_for == [False, True, False]


def neighbour(bench, core):
    """A flux bias on the core's outputs, and a program that runs until it is stopped."""
    elf, _ = compile_seqc("playZero(32);", "HDAWG8", "", core, samplerate=RATE)
    bench.set(f"awgs/{core}/elf/data", elf)
    for n in (2 * core, 2 * core + 1):
        for node, value in {"range": 5.0, "offset": 0.4, "on": 1}.items():
            bench.set(f"sigouts/{n}/{node}", value)
    bench.set(f"awgs/{core}/enable", 1)


@pytest.mark.parametrize(("drive", "readout"), [(0, 1), (3, 0), (2, 3)])
def test_an_hdawg8s_other_cores_are_left_alone(drive, readout):
    cores = {"drive_core": drive, "readout_core": readout}
    busy, flagged = set(range(4)) - {drive, readout}
    with Bench(model="HDAWG8", **cores) as bench:
        neighbour(bench, busy)
        bench.set(f"awgs/{flagged}/synchronization/enable", 1)
        before, awg, asked = (
            bench.settings(),
            adapter(bench, **cores),
            request(map(ramsey, (1e-6, 2.22e-6))),
        )
        awg.stop()
        awg.switch_off()
        assert_played(play(bench, awg, asked), asked)
        for step in (lambda: awg.recover(True), awg.switch_off, awg.restore):
            step()
        assert bench.settings() == before
        assert before[f"awgs/{busy}/enable"] == 1
        theirs = (f"awgs/{busy}/", *(f"sigouts/{2 * busy + side}/" for side in (0, 1)))
        written = {node for node in bench.fridge.writes if node.startswith(theirs)}
        assert written <= {f"awgs/{busy}/synchronization/enable"}


def test_after_a_run_one_core_starts_alone(bench):
    awg = adapter(bench)
    play(bench, awg, request([shot()]))
    awg.restore()
    bench.set("awgs/0/single", 1)
    bench.set("awgs/0/elf/data", bench.awg.prepare(0, Program("playZero(64);", ())).elf)
    bench.set("awgs/0/enable", 1)
    assert bench.fridge.playbacks[-1].cores[0].length == 64


@pytest.mark.parametrize("shared", ["system/clocks/sampleclock/freq", "system/awg/channelgrouping"])
def test_a_shared_setting_is_not_changed_under_a_live_output(shared):
    with Bench(model="HDAWG8") as bench:
        bench.set(shared, LEFTOVERS[shared])
        bench.set("sigouts/6/on", 1)
        awg = adapter(bench)
        with pytest.raises(ProgramError, match=r"interrupt .*output 7.*LabOne"):
            awg.set_up()
        awg.restore()
        assert bench.fridge.writes == []


def test_a_bias_switched_on_during_the_run_outlasts_it():
    with Bench(model="HDAWG8") as bench:
        bench.set("system/clocks/sampleclock/freq", 2e9)
        awg = adapter(bench)
        awg.set_up()
        bench.awg.ch7.offset(0.2)
        bench.awg.ch7.on(True)
        bench.fridge.writes.clear()
        awg.restore()
        assert not [node for node in bench.fridge.writes if node.startswith("sigouts/6/")]


@pytest.mark.parametrize(
    ("wiring", "message"),
    [({"readout_core": 2}, "readout_core.*0 to 1"), ({"awg_precompensation": True}, "lacks")],
)
def test_wiring_that_the_model_cannot_serve_is_refused(wiring, message):
    with Bench(options="") as bench, pytest.raises(InputError, match=message):
        adapter(bench, **wiring)


@pytest.fixture
def hdawg8(tmp_path):
    """The simulated station, with the rig on outputs 7 and 8, and 3 and 4."""
    twin = 'connection: "pdhqubit_twins:HDAWGTwin"'
    options = "connection_options: {model: HDAWG8, drive_core: 1, readout_core: 3}"
    return edited(
        STATION,
        tmp_path / "hdawg8.yaml",
        ("readout_core: 1", "readout_core: 3"),
        ("drive_core: 0", "drive_core: 1"),
        (twin, f"{twin}\n      {options}"),
    )


class TestAsAnAWG(AWGTests):
    @pytest.fixture
    def station(self, hdawg8):
        with open_station(hdawg8) as station:
            yield station


def test_a_run_keeps_a_flux_bias_and_stores_its_own_outputs_settings(hdawg8, tmp_path):
    left = {
        "awg.ch1.offset": 0.4,
        "awg.ch1.on": True,
        "awg.ch7.delay": 2.1e-9,
        "awg.ch8.offset": 0.1,
    }
    with open_station(hdawg8, left | {"rig.awg_delays": [1e-9, 1e-9, 0, 0]}) as station:
        done = run(
            "single-shot", station, CONFIG, shots=1000, db=tmp_path / "a.db", progress=False, seed=0
        )
        awg = station.awg
        assert (awg.ch1.offset(), awg.ch1.on(), awg.ch7.delay(), awg.ch8.offset()) == tuple(
            left.values()
        )
        assert not any(output.on() for output in awg.outputs[1:])
    assert done.results["fidelity"]["pdh"] > 0.83
    stored = done._stored.snapshot()["station"]["instruments"]["awg"]["submodules"]
    assert [stored[name]["parameters"]["delay"]["value"] for name in ("ch3", "ch7")] == [1e-9, 0]
