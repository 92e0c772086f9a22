"""Each slip either works, or gets one line that names it and exit status 2."""

import codecs
import shutil
import sqlite3
from contextlib import closing

import pytest

import pdhqubit
from lab import CONFIG, FILES, STATION, command, edited, simulate
from pdhqubit.config import parse_assignments
from pdhqubit.config._models import read_config
from pdhqubit.config._units import to_number, with_unit
from pdhqubit.rig._station_file import read_station


def refusal(*words):
    outcome = command(*words)
    assert outcome.status == 2, outcome.err
    assert outcome.out == ""
    (line,) = outcome.err.splitlines()
    return line


def refused_run(tmp_path, *words, station=STATION, config=CONFIG):
    database = tmp_path / "pdhqubit.db"
    files = ("--station", station, "--config", config, "--db", database)
    line = refusal("run", "single-shot", *files, *words)
    assert not database.exists()
    return line


SAVED = {
    "bom": lambda text: codecs.BOM_UTF8 + text.encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16-be": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "micro sign": lambda text: text.replace(" us", " µs").encode(),
    "greek mu": lambda text: text.replace(" us", "μs").encode(),
    "cp1252": lambda text: text.replace(" us", " µs").encode("cp1252"),
    "exponents": lambda text: text.replace(" GHz", "e9").replace(" MHz", "e6").encode(),
    "lower case": lambda text: text.replace("GHz", "ghz").replace(" dBm", "dbm").encode(),
    "pasted": lambda text: text.replace("-20 dBm", "−20\xa0dBm").encode(),
}


@pytest.mark.parametrize("way", SAVED)
def test_files_as_people_save_them(tmp_path, way):
    config, station = tmp_path / "config.yaml", tmp_path / "station.yaml"
    config.write_bytes(SAVED[way](CONFIG.read_text(encoding="utf-8")))
    station.write_bytes(SAVED[way](STATION.read_text(encoding="utf-8")))
    assert read_config(config).qubits == read_config(CONFIG).qubits
    assert read_config(config).readout == read_config(CONFIG).readout
    with pdhqubit.open_station(station) as opened:
        assert opened.rig.intermediate_frequency() == 50e6
        assert opened.rig.max_fridge_power() == -5


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("linewidth:", "linewdith:", "qubits.q1.linewdith: no such key. Did you mean 'linewidth'"),
        ("readout:", "readuot:", "Did you mean 'readout'"),
        ("6.7725 GHz", "6.7725", "resonator_frequency: 6.7725 Hz is outside"),
        ("6.7725 GHz", "6.7725", "Did you mean '6.7725 GHz'"),
        ("6.7725 GHz", "6,7725 GHz", "with a point for decimals"),
        ("-1.189 MHz", "-1.189", "Give its unit"),
        ("21 us", ".nan", "t1: nan is not a finite number"),
        ("21 us", "21 MHz", "t1: '21 MHz' has the wrong unit"),
        ("21 us", "true", "t1: True is not a number"),
        ("594 kHz", "0.594 mhz", "write '0.594 MHz' for mega"),
        ("    t1: 21 us\n", "", "qubits.q1.t1: this is missing"),
        ("    t1: 21 us\n", "    t1: 21 us\n    t1: 3 us\n", "line 9: 't1' is given twice"),
        ("    t1: 21 us\n", "\tt1: 21 us\n", "there is a tab"),
        ("400 ns", "2.3 us", "the window starts at 2.3 us"),
        ("  q1:", "  q 1:", "Use letters, digits"),
        ("  single-shot:", "  singleshot:", "Did you mean 'single-shot'"),
        ("    interval:", "    intervall:", "experiments.drift.intervall: no such key"),
    ],
)
def test_slips_in_the_config(tmp_path, old, new, words):
    config = edited(CONFIG, tmp_path / "my config.yaml", (old, new))
    line = refused_run(tmp_path, config=config)
    assert "my config.yaml" in line
    assert words in line


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("{initial_value: ext", "{intial_value: ext", "Did you mean 'initial_value'"),
        ("    address: PXI", "    adress: PXI", "Did you mean 'address'"),
        ("reference_source:", "referense_source:", "Did you mean 'reference_source'"),
        ("serial:", "serail:", "Did you mean 'serial'"),
        ("      serial: dev8000\n", "", "its serial is missing"),
        ("max_fridge_power", "max_fridge_powr", "Did you mean 'max_fridge_power'"),
        ("      max_fridge_power: -5 dBm\n", "", "max_fridge_power: this is missing"),
        ("drivers.HDAWG", "drivers.HDAWG4", "Did you mean 'HDAWG'"),
        ("pdhqubit_drivers.HDAWG", "nowhere.HDAWG", "cannot import 'nowhere'"),
        ("      lo: lo", "      lo: lo2", "Did you mean 'lo'"),
        ("      awg: awg", "      awg: lo", "cannot serve as the awg"),
        ("50 MHz", "50", "Give its unit"),
        ("250 MS/s", "300 MS/s", "sample_rate must be"),
        ("10.0e+6}", "10 us}", "wrong unit"),
        ("10.0e+6}", ".nan}", "reference_frequency"),
        ("{initial_value: external}", "{initial_value: outside}", "readout.reference_source"),
    ],
)
def test_slips_in_the_station(tmp_path, old, new, words):
    station = edited(STATION, tmp_path / "rack.yaml", (old, new))
    line = refused_run(tmp_path, station=station)
    assert "rack.yaml" in line
    assert words in line


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ("--set=shot=5", "--set shot: no such key. Did you mean 'shots'"),
        ("--set=shots", "NAME=VALUE"),
        ("--set=shots=1e9", "less than or equal to 1000000"),
        ("--set=shots=-5", "--set shots"),
        ("--set=shots=100.5", "not a whole number"),
        ("--set=condition=free", "'locked', 'unlocked' or 'timing'"),
        ("--set=modulation_frequency=30", "Did you mean '30 MHz'"),
        ("--set=modulation_frequency=30 Mhz", "Letter case matters"),
        ("--set=carrier_power=nan", "not a number"),
        ("--set=carrier_power=[1", "cannot read the value"),
        ("--set=qubit=q2", "Choose from: q1"),
        ("--set=readout.duraton=1us", "Did you mean 'duration'"),
        ("--param=fridge.q1.t11=1", "Did you mean 't1'"),
        ("--param=frige.q1.t1=1", "Did you mean 'fridge'"),
        ("--param=fridge.q1=1", "this is no parameter"),
        ("--param=fridge.q1.t1=5 MHz", "wrong unit"),
        ("--param=fridge.q1.t1=.nan", "not a finite number"),
        ("--param=fridge.q1.resonator_frequency=6.77", "resonator_frequency"),
        ("--param=readout.peak_power=1", "can only be read"),
        ("--param=readout.reference_source=external;:OUTP ON", "readout.reference_source"),
        ("--param=rig.max_iq_amplitude=2", "max_iq_amplitude: 2 V is outside"),
        ("--seed=-1", "seed"),
    ],
)
def test_slips_on_the_command_line(tmp_path, option, words):
    assert words in refused_run(tmp_path, option)


@pytest.mark.parametrize("encoding", ["cp1251", "gbk", "cp932"])
def test_a_name_in_an_unknown_code_page_is_not_stored_garbled(tmp_path, encoding):
    text = CONFIG.read_text(encoding="utf-8").replace("q1 chip", "Образец")
    (tmp_path / "c.yaml").write_bytes(text.encode(encoding))
    assert "line 3: its letters" in refused_run(tmp_path, config=tmp_path / "c.yaml")


@pytest.mark.parametrize(
    "name",
    ["0042", "1.10", "1e3", "0x1F", "1_000", "+7", "2024-05-01", "2024-13-01", "true", ".inf"],
)
def test_a_name_stays_as_it_was_typed(tmp_path, name):
    config = edited(CONFIG, tmp_path / "c.yaml", ("q1 chip", name))
    assert read_config(config).sample == name
    given = parse_assignments([f"sample={name}"], "--set")
    assert read_config(CONFIG).changed(given, "--set").sample == name


def test_a_name_that_looks_like_a_number_is_stored_and_a_number_stays_one(tmp_path):
    config = edited(CONFIG, tmp_path / "c.yaml", ("q1 chip", "0042"))
    files = ("--station", STATION, "--config", config, "--db", tmp_path / "a.db")
    assert command("run", "single-shot", *files, "--set=shots=0100").status == 0
    assert pdhqubit.load_run(1, tmp_path / "a.db").settings["shots"] == 100
    with closing(sqlite3.connect(tmp_path / "a.db")) as connection:
        assert connection.execute("SELECT sample_name FROM experiments").fetchall() == [("0042",)]


@pytest.mark.parametrize("flag", ["--figure", "--db", "--write-config"])
@pytest.mark.parametrize("name", ["file/x.png", "folder.png", "x" * 300 + ".png"], ids=len)
def test_an_output_that_cannot_be_written_is_refused_at_once(tmp_path, monkeypatch, flag, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pdhqubit.rig.open_station", None)
    (tmp_path / "file").touch(), (tmp_path / "folder.png").mkdir()
    assert name in refusal("run", "resonator", *FILES, flag, name)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["file", "folder.png"]


def test_a_figure_of_an_unknown_kind_is_refused_at_once(tmp_path):
    assert "End the name in .png" in refused_run(tmp_path, "--figure", tmp_path / "x.xyz")


def test_the_wrong_file(tmp_path):
    assert "this is a config" in refused_run(tmp_path, station=CONFIG)
    assert "this is a station" in refused_run(tmp_path, config=STATION)
    assert "no such file" in refused_run(tmp_path, config=tmp_path / "absent.yaml")
    (tmp_path / "empty.yaml").touch()
    assert "holds no" in refused_run(tmp_path, station=tmp_path / "empty.yaml")
    assert "Did you mean 'drift'" in refusal("run", "drfit", *FILES)


def test_limits_in_a_station_narrow_a_range_and_never_widen_it(tmp_path):
    line = "      reference_source: {initial_value: external}\n"
    limited = edited(
        STATION, tmp_path / "s.yaml", (line, line + "      power: {limits: [-9, 99]}\n")
    )
    with pdhqubit.open_station(limited) as station:
        for level in (-10, 50):
            with pytest.raises(ValueError, match="invalid"):
                station.readout.power(level)


def test_the_hardware_station_is_the_simulated_one_with_other_transports():
    real, simulated = read_station(STATION.with_name("fridge.yaml")), read_station(STATION)
    assert simulated.keys() - real.keys() == {"fridge"}
    for name, entry in real.items():
        assert entry["type"] == simulated[name]["type"]
        assert entry.get("parameters") == simulated[name].get("parameters")
    hooks = {"clock": None, "jpa": None}
    assert real["rig"]["init"] == simulated["rig"]["init"] | hooks


@pytest.mark.parametrize("number", [6.7725e9, -1.189e6, 2e-6, 3.0125e-7, 0.0, 7200.0, 154e-6])
@pytest.mark.parametrize("unit", ["Hz", "s", "V", "dBm"])
def test_a_written_quantity_reads_back(number, unit):
    assert to_number(with_unit(number, unit), unit) == number


def test_a_path_with_spaces_accents_and_signs(tmp_path):
    database = tmp_path / "Données #3 100%20" / "run #1.db"
    taken = command("run", "single-shot", *FILES, "--db", database, "--set=shots=200", "--json")
    assert taken.json == command("analyze", 1, "--db", database, "--json").json
    assert [path for path in tmp_path.rglob("*") if path.is_file()] == [database]


def test_a_foreign_database_is_never_altered(tmp_path, measured_data):
    original = measured_data / "other" / "qcodes_schema8_2019_scalar.db"
    copy = tmp_path / "foreign.db"
    shutil.copyfile(original, copy)
    assert command("list", "--db", copy, "--json").json == {"runs": []}
    for words in (["analyze", 1], ["report"], ["export", 1], ["replay", 1]):
        assert "holds no runs of pdhqubit" in refusal(*words, "--db", copy)
    assert "old QCoDeS" in refusal("run", "single-shot", *FILES, "--db", copy)
    assert copy.read_bytes() == original.read_bytes()
    assert list(tmp_path.iterdir()) == [copy]


def test_files_that_are_no_database(tmp_path):
    simulate("single-shot", tmp_path, shots=2000)
    whole = (tmp_path / "pdhqubit.db").read_bytes()
    with closing(sqlite3.connect(tmp_path / "other.db")) as other:
        other.execute("CREATE TABLE contacts (name)")
    (tmp_path / "text.db").write_text("frequency,power\n" * 99, encoding="utf-8")
    (tmp_path / "cut.db").write_bytes(whole[: len(whole) // 2])
    (tmp_path / "holed.db").write_bytes(whole[:4096] + bytes(len(whole) - 4096))
    for name in ("other.db", "text.db", "cut.db", "holed.db"):
        before = (tmp_path / name).read_bytes()
        assert name in refusal("analyze", 1, "--db", tmp_path / name)
        assert name in refusal("run", "single-shot", *FILES, "--db", tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    assert "no such database" in refusal("list", "--db", tmp_path / "absent.db")
    assert "this is a folder" in refusal("list", "--db", tmp_path)
    assert not (tmp_path / "absent.db").exists()


@pytest.mark.parametrize("run", ["99", "0", "abc", "1' OR '1'='1", "9" * 30])
def test_an_unknown_run(tmp_path, run):
    simulate("single-shot", tmp_path, shots=100)
    assert "there is no run" in refusal("analyze", run, "--db", tmp_path / "pdhqubit.db")
