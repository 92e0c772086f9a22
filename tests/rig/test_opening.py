"""Opening a station: the power limit, and the instruments of other people."""

import pytest
from qcodes.instrument import Instrument
from qcodes.instrument_drivers.mock_instruments import DummyChannelInstrument

import pdhqubit
from lab import CONFIG, FILES, STATION, command, edited
from other_racks import panel, with_qcodes_generators
from pdhqubit import InputError
from pdhqubit_twins._generator import find_generator
from pdhqubit_twins._rack import find_rack, remove_rack

UNEQUAL = {"rig.drive_attenuation": 26, "fridge.drive_attenuation": 26}
REFERENCE = "      reference_source: {initial_value: external}\n"
DUMMY = "qcodes.instrument_drivers.mock_instruments.DummyChannelInstrument"


@pytest.fixture
def rack():
    """The twins as a colleague leaves them. They outlive the station, for a look afterwards."""
    for role in ("readout", "drive"):
        find_generator(role, "fridge")
    yield find_rack("fridge")
    remove_rack("fridge")


def leave_on(rack, role, level):
    rack.twins[role].respond(f":SOUR:POW:POW {level};:OUTP:STAT 1")


def with_readout(tmp_path, text):
    return edited(STATION, tmp_path / "station.yaml", (REFERENCE, REFERENCE + text))


def with_instruments(tmp_path, text):
    return edited(STATION, tmp_path / "station.yaml", ("instruments:\n", f"instruments:\n{text}"))


@pytest.mark.parametrize(
    "params",
    [
        {"readout.power": 25, "readout.output": True},
        {"readout.output": "on", "readout.power": "15.1 dBm"},
        {"drive.power": 21.1, "drive.output": True},
        {"readout.power": 10, "readout.crest_factor": 6, "readout.output": True},
        {"readout.power": 10, "readout.output": True, "drive.power": 16, "drive.output": True},
        {"readout.power": 10, "readout.output": True, "rig.max_fridge_power": -11},
    ],
)
def test_too_much_power_is_refused_before_anything_is_set(rack, params):
    before = repr(rack.generators["readout"]), repr(rack.generators["drive"])
    with pytest.raises(InputError, match=r"--param .*max_fridge_power"):
        pdhqubit.open_station(STATION, UNEQUAL | params)
    assert (repr(rack.generators["readout"]), repr(rack.generators["drive"])) == before


@pytest.mark.parametrize(("role", "level"), [("readout", 15), ("drive", 21)])
def test_each_line_may_go_up_to_the_limit(role, level):
    params = UNEQUAL | {f"{role}.power": level, f"{role}.output": True}
    with pdhqubit.open_station(STATION, params) as station:
        assert station.fridge.watch_power()[role] == pytest.approx(-5, abs=0.01)


@pytest.mark.parametrize(
    "text",
    [
        "      power: {initial_value: 25}\n",
        "      power: {initial_value: -5, offset: 30}\n",
        "    add_parameters:\n      level: {source: power, offset: 20, initial_value: 5}\n",
    ],
)
def test_an_initial_value_is_refused_too(rack, tmp_path, text):
    station = with_readout(tmp_path, "      output: {initial_value: true}\n" + text)
    outcome = command("check", "--station", station, "--config", CONFIG)
    assert outcome.status == 2
    assert "+5.0 dBm on the fridge" in outcome.err
    assert not rack.generators["readout"].output


def test_a_generator_that_is_on_counts_when_its_power_is_raised(rack):
    leave_on(rack, "readout", 0)
    with pytest.raises(InputError, match=r"--param readout\.power"):
        pdhqubit.open_station(STATION, {"readout.power": 25})
    assert (rack.generators["readout"].level, rack.generators["readout"].output) == (0, True)


def test_the_order_of_safe_values_does_not_matter(rack, monkeypatch):
    twin, levels = rack.twins["readout"], []
    twin.respond(":SOUR:POW:POW 25")
    respond, state = twin.respond, rack.generators["readout"]

    def watched(message):
        answer = respond(message)
        levels.extend([state.level] * state.output)
        return answer

    monkeypatch.setattr(twin, "respond", watched)
    with pdhqubit.open_station(STATION, {"readout.output": True, "readout.power": 0}):
        assert state.output
    assert set(levels) == {0}


@pytest.mark.parametrize(
    "words",
    [
        ("check", "--param=lo.power=99"),
        ("check", "--param=rig.sample_rate=3"),
        ("run", "single-shot", "--set=sideband_power=0"),
    ],
)
def test_a_generator_found_above_the_limit_is_switched_off(rack, tmp_path, monkeypatch, words):
    monkeypatch.chdir(tmp_path)
    leave_on(rack, "drive", 25), leave_on(rack, "readout", -20)
    outcome = command(*words, *FILES)
    assert outcome.status == 2
    assert "warning: drive was found on, with up to +5.0 dBm" in outcome.err
    assert not rack.generators["drive"].output
    assert rack.generators["readout"].output


def test_both_generators_found_above_the_limit_are_switched_off(rack):
    leave_on(rack, "readout", 25), leave_on(rack, "drive", 20)
    with pdhqubit.open_station(STATION) as station:
        assert max(station.fridge.watch_power().values()) < -200


@pytest.mark.parametrize("sideband_power", [0, 99])
def test_a_refused_run_asks_the_generator_and_not_its_cache(rack, tmp_path, sideband_power):
    with pdhqubit.open_station(STATION) as station:
        leave_on(rack, "readout", 25)
        with pytest.raises(InputError):
            pdhqubit.run(
                "single-shot", station, CONFIG, db=tmp_path / "a.db", sideband_power=sideband_power
            )
        assert not rack.generators["readout"].output


def test_a_run_stores_what_was_found(rack, tmp_path):
    leave_on(rack, "readout", 25)
    with pdhqubit.open_station(STATION) as station:
        first, second = (
            pdhqubit.run("single-shot", station, CONFIG, db=tmp_path / "a.db", shots=100)
            for _ in range(2)
        )
    assert "readout was found on" in first.warnings[0]
    assert "found on" not in str(second.warnings)


@pytest.mark.parametrize(
    ("key", "looser", "stricter"),
    [
        ("max_fridge_power", 0, -6),
        ("max_iq_amplitude", 0.5, 0.4),
        ("max_digitizer_input", 3, 1),
        ("drive_attenuation", 30, 10),
    ],
)
def test_raising_a_limit_prints_a_notice(capsys, key, looser, stricter):
    for value in (looser, stricter):
        pdhqubit.open_station(STATION, {f"rig.{key}": value}).close()
        assert (key in capsys.readouterr().err) == (value == looser)


class Unplugged(Instrument):
    def __init__(self, name):
        raise OSError("no answer")


BROKEN = [
    "{type: nowhere.Magnet}",
    f"{{type: {__name__}.Unplugged}}",
    f"{{type: {DUMMY}, init: {{colour: red}}}}",
    f"{{type: {DUMMY}, adress: GPIB0::1}}",
    f"{{type: {DUMMY}, parameters: {{A.temperature: {{initial_value: 999}}}}}}",
    "",
]


@pytest.mark.parametrize("entry", BROKEN)
def test_an_unused_instrument_that_cannot_load_is_a_warning(tmp_path, capsys, entry):
    file = with_instruments(tmp_path, f"  magnet: {entry}\n")
    with pdhqubit.open_station(file) as station:
        assert "magnet" not in station.components
        assert station.readout.reference_source() == "external"
    assert "warning: magnet is left out" in capsys.readouterr().err
    with pytest.raises((InputError, pdhqubit.RunError), match="magnet"):
        pdhqubit.open_station(file, {"magnet.A.temperature": 1})


def test_an_instrument_that_does_not_answer_costs_one_line(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("logging.root.handlers", [])  # as outside pytest
    pump = '{type: pdhqubit_drivers.SGS100A, address: "µ 📡", init: {visalib: "@pdhqubit_twins"}}'
    pdhqubit.open_station(with_instruments(tmp_path, f"  pump: {pump}\n")).close()
    (line,) = capsys.readouterr().err.splitlines()
    assert "µ 📡 is no twin's address" in line


def test_rig_only_leaves_a_colleagues_instruments_alone(tmp_path, monkeypatch, capsys):
    opened, connect = [], DummyChannelInstrument.add_submodule
    monkeypatch.setattr(
        DummyChannelInstrument,
        "add_submodule",
        lambda self, *more: (opened.append(self.name), connect(self, *more))[1],
    )
    text = f"  theirs: {{type: {DUMMY}}}\n  mine: {{type: {DUMMY}}}\n  gone: {BROKEN[0]}\n"
    file = with_instruments(tmp_path, text)
    words = ("--station", file, "--config", CONFIG, "--db", tmp_path / "a.db", "--set=shots=100")
    outcome = command("run", "single-shot", *words, "--rig-only", "--param=mine.A.temperature=3")
    assert (outcome.status, set(opened)) == (0, {"mine"})
    assert "gone" not in outcome.err
    with pdhqubit.open_station(file) as station:
        assert {"theirs", "mine"} <= station.components.keys()


def test_the_jpas_switch_is_one_of_the_rigs_instruments(tmp_path):
    file = with_instruments(tmp_path, "  pump: {type: nowhere.Pump}\n")
    for rig_only in (False, True):
        with pytest.raises(InputError, match="cannot import 'nowhere'"):
            pdhqubit.open_station(file, {"rig.jpa": "pump.output"}, rig_only=rig_only)


def test_add_parameters_takes_what_qcodes_takes(tmp_path):
    text = f"""  cryostat:
    type: {DUMMY}
    parameters:
      channels[1].temperature: {{alias: still}}
    add_parameters:
      A.millikelvin:
        source: B.still
        docstring: The still, in mK.
        label: Still
        unit: mK
        scale: 1.0e-3
        limits: "0, 900"
        monitor: false
        initial_value: 800
"""
    with pdhqubit.open_station(with_instruments(tmp_path, text)) as station:
        added = station.cryostat.A.millikelvin
        assert (added.__doc__, added.label, added.unit) == ("The still, in mK.", "Still", "mK")
        assert station.cryostat.B.temperature() == pytest.approx(0.8)
        with pytest.raises(ValueError, match="901"):
            added(901)


def test_an_instrument_that_does_not_answer_leaves_no_generator_above_the_limit(rack, monkeypatch):
    monkeypatch.setattr(rack.twins["readout"], "fault", lambda kind: kind == "dropped_connection")
    leave_on(rack, "drive", 25)
    with pytest.raises(pdhqubit.RunError, match="readout"):
        pdhqubit.open_station(STATION)
    assert not rack.generators["drive"].output


@pytest.mark.parametrize(
    ("left", "stays_on"),
    [
        (":SOUR:POW:POW 20;:SOUR:POW:OFFS -30", False),
        (":SOUR:POW:POW 10;:SOUR:IQ:CRES 8", False),
        (":SOUR:POW:POW 10;:SOUR:POW:OFFS 30", True),
    ],
)
def test_the_level_behind_qcodes_driver_is_judged_at_the_connector(rack, tmp_path, left, stays_on):
    rack.twins["readout"].respond(f"{left};:OUTP:STAT 1")
    with with_qcodes_generators(tmp_path, ["readout"]) as path, pdhqubit.open_station(path):
        assert rack.generators["readout"].output == stays_on


def test_a_refused_run_leaves_the_stations_warnings_for_the_next(rack, tmp_path):
    leave_on(rack, "readout", 25)
    with pdhqubit.open_station(STATION) as station:
        with pytest.raises(InputError):
            pdhqubit.run("single-shot", station, CONFIG, db=tmp_path / "a.db", shots=-1)
        run = pdhqubit.run("single-shot", station, CONFIG, db=tmp_path / "a.db", shots=100)
    assert sum("readout was found on" in text for text in run.warnings) == 1


def test_an_lo_left_modulated_is_made_plain_for_the_run(tmp_path, monkeypatch):
    seen = []
    with pdhqubit.open_station(STATION) as station:
        station.lo.iq_enabled(True), station.lo.pulse_gating(True)
        fetch = type(station.digitizer).fetch

        def watched(*args, **kwargs):
            seen.append(panel("lo", ":SOUR:IQ:STAT?;:SOUR:PULM:STAT?"))
            return fetch(*args, **kwargs)

        monkeypatch.setattr(type(station.digitizer), "fetch", watched)
        pdhqubit.run("single-shot", station, CONFIG, db=tmp_path / "a.db", shots=100)
        assert set(seen) == {"0;0"}
        assert panel("lo", ":SOUR:IQ:STAT?;:SOUR:PULM:STAT?") == "1;1"
