import errno
import pickle
import re
import textwrap
import zipfile

import h5py
import numpy as np
import pytest
import xarray as xr

from file_samples import noise, table, write_hdf5
from pdhqubit.cli import main
from pdhqubit.importers._kind import MAX_TEXT_BYTES


@pytest.fixture
def clean(run, save):
    def clean(command):
        if command not in CLEAN_RESULTS:
            CLEAN_RESULTS[command] = run(command, save(CLEAN_FILES[command]))
        return CLEAN_RESULTS[command]

    return clean


PREPARED = np.arange(200) % 2
SHOTS = 2 * PREPARED + noise(0, (200,))
SHOTS_CSV = table("prepared,i,q", PREPARED, SHOTS.real, SHOTS.imag)

F = np.linspace(6.770e9, 6.775e9, 101)
S21 = 0.1 * np.exp(-2j * np.pi * F * 5e-8) * (1 - 0.7 / (1 + 2j * (F - 6.7725e9) / 5e5))
S21 += 2e-4 * noise(1, F.shape)
DB, DEG, RAD = 20 * np.log10(abs(S21)), np.angle(S21, deg=True), np.angle(S21)
TRACE_CSV = table("frequency_hz,re,im", F, S21.real, S21.imag)


def three_tones(prepared, seed=2):
    """The carrier turns by 0.5 rad in e, under a common phase that is new in every shot."""
    common = np.exp(1j * np.angle(noise(seed, prepared.shape)))
    ideal = {"lower": -0.5, "carrier": np.exp(0.5j * prepared), "upper": 0.5}
    return {
        name: common * (tone + 0.02 * noise(seed + 1 + k, prepared.shape))
        for k, (name, tone) in enumerate(ideal.items())
    }


TONES = three_tones(PREPARED)
PARTS = {f"{n}_{p}": v for n, z in TONES.items() for p, v in (("i", z.real), ("q", z.imag))}
TONES_CSV = table(",".join(["prepared", *PARTS]), PREPARED, *PARTS.values())


CLEAN_FILES = {"classify": SHOTS_CSV, "fit-resonator": TRACE_CSV, "reconstruct": TONES_CSV}
CLEAN_RESULTS = {}


def european(text):
    return text.replace(",", ";").replace(".", ",")


AS_SAVED = {
    "BOM and CRLF": lambda t: t.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 and tabs": lambda t: t.replace(",", "\t").encode("utf-16"),
    "semicolons and decimal commas": lambda t: "sep=;\n" + european(t),
    "spaces and decimal commas": lambda t: european(t).replace(";", "  "),
    "one column localised": lambda t: re.sub(r"\.(\d+)$", r",\1", t.replace(",", ";"), flags=re.M),
    "title and settings": lambda t: f"Cooldown 7, 10 µK\nSpan,1,2\n\n{t}END\n".encode("cp1252"),
    "empty rows and cells": lambda t: t.replace("\n", ",,\n,,,\n\n"),
    "capitals and quotes": lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t.upper()),
    "commented header": lambda t: "# " + t.replace("-", "−"),
    "index column": lambda t: "".join(
        f"{k or ''},{line}\n" for k, line in enumerate(t.splitlines())
    ),
}


@pytest.mark.parametrize("saved", AS_SAVED.values(), ids=AS_SAVED)
@pytest.mark.parametrize("command", CLEAN_FILES)
def test_files_as_people_save_them_give_the_clean_result(run, save, clean, command, saved):
    messy = run(command, save(saved(CLEAN_FILES[command])))
    assert messy | {"read_as": ""} == clean(command) | {"read_as": ""}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no rows of numbers"),
        (SHOTS_CSV + "1,0.5", "line 202: 2 values where 3"),
        (SHOTS_CSV + "1,0,5,0,7\n", "line 202: 5 values where 3"),
        (SHOTS_CSV + "1,oops,0.5\n", "line 202: 'oops' in 'i'"),
        (SHOTS_CSV.replace("prepared", "kind"), "--columns prepared,i,q"),
        (table("prepared,i,q", PREPARED, SHOTS.real, [""] * 200), "'q' is empty"),
        (table("prepared,i,q", 0 * PREPARED, SHOTS.real, SHOTS.imag), "two or three states"),
        (table("prepared,i,re", PREPARED, SHOTS.real, SHOTS.imag), "Which one"),
        ("prepared;i\n" + "0;1,234\n1;2,345\n" * 20, "--decimal comma"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "Excel"),
        (b"PK\x03\x04 cut short", "damaged"),
        (b"\x89HDF\r\n\x1a\n cut short", "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) and len(value) < 40 else "",
)
def test_a_bad_file_gets_one_line_naming_it_and_the_cause(refusal, save, content, cause):
    path = save(content)
    message = refusal("classify", path)
    assert cause in message
    assert path.name in message


@pytest.mark.parametrize("blank", ["", "NaN", "#DIV/0!"])
def test_a_missing_value_in_the_first_column_is_counted_and_no_comment(run, save, blank):
    results = run("fit-resonator", save(TRACE_CSV.replace(str(F[0]), blank)))
    assert results["warnings"] == ["Left out 1 of 101 points, which are not finite."]


@pytest.mark.parametrize("marks", [" ,", ".,", ",.", "'.", "\u00a0,"])
def test_grouped_digits_are_read_with_the_right_decimal_mark(run, save, clean, marks):
    grouped = [f"{f:,.3f}".translate(str.maketrans(",.", marks)) for f in F]
    text = "".join(f"{f};{z.real};{z.imag}\n" for f, z in zip(grouped, S21, strict=True))
    results = run("fit-resonator", save("frequency;re;im\n" + text))
    assert results["resonator_frequency_hz"] == clean("fit-resonator")["resonator_frequency_hz"]


def test_oversized_files_are_refused_unread(refusal, save, tmp_path):
    with save(SHOTS_CSV).open("ab") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    assert "over the limit" in refusal("classify", file.name)
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        for name in TONES:
            file.create_dataset(name, (10**10,), complex, chunks=(1000,))
    assert "over the limit" in refusal("reconstruct", tmp_path / "huge.h5")
    with zipfile.ZipFile(tmp_path / "huge.npz", "w") as archive, archive.open("i.npy", "w") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
        np.lib.format.write_array_header_1_0(file, header)
    assert "over the limit" in refusal("classify", tmp_path / "huge.npz")


@pytest.mark.parametrize(
    "text",
    [
        table("", PREPARED, SHOTS.real, SHOTS.imag),
        "# Shots from Monday\n" + table("", SHOTS.real, SHOTS.imag, PREPARED),
        table("I (mV),Q (mV),State", SHOTS.real, SHOTS.imag, np.array(["|g>", "E"])[PREPARED]),
        table("label,iq", PREPARED, SHOTS),
    ],
    ids=["bare", "label last", "named states", "complex"],
)
def test_shots_in_other_layouts(run, save, clean, text):
    expected = clean("classify")["confusion"]
    assert run("classify", save(text))["confusion"] == expected


def test_shots_with_an_array_for_each_state(run, tmp_path):
    g, e = SHOTS[PREPARED == 0], SHOTS[PREPARED == 1][:60] + 20
    np.savez(tmp_path / "shots.npz", I_g=g.real, Q_g=g.imag, I_e=e.real, Q_e=e.imag)
    results = run("classify", tmp_path / "shots.npz")
    assert (results["shots"], results["fidelity"]) == ([100, 60], 1)


def test_a_sweep_is_asked_about_then_split_or_pooled(run, refusal, save):
    power = np.repeat([-40, -30], 100)
    path = save(
        table("power,prepared,i", power, PREPARED, SHOTS.imag + PREPARED * (power + 40) * 2)
    )
    assert '--by "power"' in refusal("classify", path)
    weak, strong = run("classify", path, "--by", "Power")["cells"]
    assert (strong["at"], strong["fidelity"]) == ({"power": -30}, 1)
    assert weak["fidelity"] < 0.65
    assert run("classify", path, "--pool")["shots"] == [100, 100]


def touchstone(options, frequency, first, second):
    rows = zip(frequency, first, second, strict=True)
    return f"! Analyser\n# {options} R 50\n" + "".join(
        f"{f} 1 0 {a} {b} 1 0 1 0\n" for f, a, b in rows
    )


TRACES = {
    "bare re im.csv": (table("", F, S21.real, S21.imag), "real and imaginary"),
    "bare degrees.csv": (table("", F / 1e9, DB, DEG), "dB and degrees"),
    "bare radians.csv": (table("", F / 1e6, DB, RAD), "dB and radians"),
    "bare gain.csv": (table("", F, DB + 40, DEG), "dB and degrees"),
    "bare linear.csv": (table("", F, abs(S21), RAD), "linear magnitude and radians"),
    "analyser.csv": (table("Freq(Hz),S21(DB),S21(DEG)", F, DB, DEG), "dB and degrees"),
    "no units.csv": (table("phase,mag,freq", RAD, DB, F / 1e9), "GHz (judged by its size)"),
    "unit row.csv": (table("f,mag,phase\nkHz,dB,°", F / 1e3, DB, DEG), "in kHz"),
    "db.s2p": (touchstone("MHz S DB", F / 1e6, DB, DEG), "Touchstone"),
    "commas.S2P": (touchstone("ghz s ma", F / 1e9, abs(S21), DEG).replace(".", ","), "S21"),
    "renamed.txt": (touchstone("Hz S RI", F, S21.real, S21.imag), "Touchstone"),
}


@pytest.mark.parametrize("name", TRACES)
def test_every_form_of_a_trace_gives_the_same_fit_and_is_named(run, save, clean, name):
    text, how = TRACES[name]
    expected, results = clean("fit-resonator"), run("fit-resonator", save(text, name))
    assert expected["linewidth_hz"] == pytest.approx(5e5, rel=0.01)
    assert results["q_internal"] == pytest.approx(expected["q_internal"], rel=1e-6)
    assert how in results["read_as"]


SHALLOW = 1 - 0.02 / (1 + 2j * (F - 6.7725e9) / 5e5) + 5e-4 * noise(3, F.shape)


@pytest.mark.parametrize(
    ("text", "option", "answer"),
    [
        (table("", F / 1e3, DB, DEG), "--frequency-unit", "khz"),
        (table("frequency_hz,db,deg", F / 1e9, DB, DEG), "--frequency-unit", "GHz"),
        # Near 1 + 0i, magnitude and radians are all but the real and imaginary parts.
        (table("", F, SHALLOW.real, SHALLOW.imag), "--form", "re-im"),
        (table("a,b,c,d", DB, F, DB, DEG), "--columns", "-,frequency,db,deg"),
    ],
    ids=["kHz", "wrong unit", "form", "columns"],
)
def test_an_ambiguous_trace_gets_a_question(run, refusal, save, text, option, answer):
    question = refusal("fit-resonator", save(text))
    assert "?" in question
    assert option in question
    results = run("fit-resonator", save(text), f"{option}={answer}")
    assert results["resonator_frequency_hz"] == pytest.approx(6.7725e9, abs=3e4)


def test_a_broken_touchstone_file_is_named(refusal, save):
    text = TRACES["db.s2p"][0]
    assert "cut short" in refusal("fit-resonator", save(text[:-9], "cut.s2p"))
    assert "option line" in refusal("fit-resonator", save(text.replace("#", "!"), "bare.s2p"))
    assert "no S31" in refusal("fit-resonator", save(text, "two.s2p"), "--parameter", "S31")


def test_a_range_without_the_resonance_finds_none(run, save, tmp_path):
    figure = tmp_path / "none.png"
    results = run("fit-resonator", save(TRACE_CSV), "--stop", "6.7707 GHz", "--figure", figure)
    assert (results["status"], results["q_loaded"]) == ("no_resonance", None)
    assert figure.exists()


def test_measured_originals_read_like_their_clean_copies(run, refusal, measured_data):
    for original in ("probst_example.original.s2p", "boulder_nyu_al_inp_30mk.original.csv"):
        paths = [measured_data / "resonators" / n for n in (original, f"{original[:-13]}.csv")]
        first, second = (run("fit-resonator", path)["q_internal"] for path in paths)
        assert first == pytest.approx(second, rel=1e-5)
    by_state = measured_data / "other" / "chalmers_q06_s21_by_state.csv"
    assert '--by "prepared"' in refusal("fit-resonator", by_state)
    assert len(run("fit-resonator", by_state, "--by", "prepared")["cells"]) == 3


def test_reconstruction_matches_the_closed_form_under_a_random_phase(run, save, tmp_path):
    results = run("reconstruct", save(TONES_CSV), "--out", tmp_path / "out.csv")
    assert results["fidelity"]["pdh"] == results["fidelity"]["scissors"] == 1
    assert results["fidelity"]["heterodyne"] < 0.65
    for state, turn in (("g", 0), ("e", 0.5)):
        mean = results["mean"][state]
        truth = {"pdh_i": 0, "pdh_q": np.sin(turn), "scissors_deg": 180 + np.degrees(2 * turn)}
        for key, value in truth.items():
            assert mean[key] == pytest.approx(value, abs=4 * mean[f"{key}_err"])
    written = np.genfromtxt(tmp_path / "out.csv", delimiter=",", names=True)
    lower, carrier, upper = TONES.values()
    pdh = carrier * upper.conj() + lower * carrier.conj()
    assert written["pdh_i"] + 1j * written["pdh_q"] == pytest.approx(pdh)
    assert written["scissors_rad"] == pytest.approx(
        np.angle(carrier**2 / lower / upper) % (2 * np.pi)
    )


def dataset(arrays):
    return xr.Dataset({name: ("shot", values) for name, values in arrays.items()})


LABELLED = {"prepared": PREPARED}
WRITERS = {
    "complex.npz": lambda p: np.savez(p, **TONES, **LABELLED),
    "records.npy": lambda p: np.save(
        p, np.rec.fromarrays([PREPARED, *PARTS.values()], names=["prepared", *PARTS])
    ),
    "groups.h5": lambda p: write_hdf5(
        p, {f"run/{k.replace('_', '/')}": v for k, v in PARTS.items()} | LABELLED
    ),
    "words.h5": lambda p: write_hdf5(p, TONES | {"state": np.array([b"g", b"e"])[PREPARED]}),
    "four.nc": lambda p: dataset(PARTS | LABELLED).to_netcdf(p, engine="h5netcdf"),
    "three.nc": lambda p: dataset(PARTS | LABELLED).to_netcdf(p, engine="scipy"),
    "complex.csv": lambda p: p.write_text(
        table("LSB,Carrier,USB,prepared", *TONES.values(), PREPARED), encoding="utf-8"
    ),
}


@pytest.mark.parametrize("name", WRITERS)
def test_tones_in_every_container(run, clean, tmp_path, name):
    WRITERS[name](tmp_path / name)
    results, expected = run("reconstruct", tmp_path / name), clean("reconstruct")
    assert (results["mean"], results["fidelity"]) == (expected["mean"], expected["fidelity"])


def lab_arrays(powers=1, frequencies=1, states="ge"):
    arrays = {}
    for level, state in enumerate(states):
        tones = three_tones(np.full((powers, frequencies, 50), level), seed=10 * level)
        for name, tone in zip(("lsb", "carrier", "usb"), tones.values(), strict=True):
            tone *= np.arange(1, powers + 1)[:, None, None]
            arrays |= {f"I_{name}_{state}": tone.real, f"Q_{name}_{state}": tone.imag}
    return arrays


def test_the_labs_sweep_gives_a_result_for_each_power_and_frequency(run, tmp_path):
    arrays = {f"Data/IQdat/{key}": values for key, values in lab_arrays(2, 3).items()}
    axes = {"Data/power_points": [-45, -39], "Data/freqs": [6e9, 7e9, 8e9]}
    write_hdf5(tmp_path / "lab.h5", arrays | axes | {"Data/full_data/I_carrier_g": [0.0]})
    cells = run("reconstruct", tmp_path / "lab.h5", "--out", tmp_path / "out.npz")["cells"]
    assert [cell["fidelity"]["pdh"] for cell in cells] == [1] * 6
    assert cells[4]["at"] == {"power": -39, "frequency_hz": 7e9}
    assert cells[4]["mean"]["e"]["pdh_q"] == pytest.approx(4 * np.sin(0.5), rel=0.03)
    with np.load(tmp_path / "out.npz") as out:
        assert np.sum((out["power"] == -39) & (out["prepared"] == 1)) == 150


@pytest.mark.parametrize("filler", [0, np.nan])
def test_a_sweep_stopped_early_keeps_its_finished_cells(run, tmp_path, filler):
    arrays = lab_arrays(powers=2)
    for values in arrays.values():
        values[1] = filler
    np.savez(tmp_path / "lab.npz", **arrays)
    results = run("reconstruct", tmp_path / "lab.npz")
    assert [cell["mean"] is None for cell in results["cells"]] == [False, True]
    assert "power_index = 1, frequency_index = 0: Nothing" in results["warnings"][-1]


def test_netcdf_dimensions_without_coordinates_are_not_read_as_zeros(run, tmp_path):
    arrays = {k: (("power", "frequency", "shot"), v) for k, v in lab_arrays(2, 1, "g").items()}
    xr.Dataset(arrays).to_netcdf(tmp_path / "lab.nc", engine="h5netcdf")
    cells = run("reconstruct", tmp_path / "lab.nc")["cells"]
    assert cells[1]["at"] == {"power_index": 1, "frequency_index": 0}


@pytest.mark.parametrize(("arrays", "key"), [(lab_arrays(states="g"), "g"), (TONES, "all")])
def test_without_both_states_there_are_still_means(run, tmp_path, arrays, key):
    np.savez(tmp_path / "shots.npz", **arrays)
    results = run("reconstruct", tmp_path / "shots.npz")
    assert results["fidelity"] is None
    assert results["warnings"][0].startswith("No fidelity")
    expected = {"g": 180, "all": 180 + np.degrees(0.5)}[key]
    assert results["mean"][key]["scissors_deg"] == pytest.approx(expected, abs=3)


def test_ambiguous_or_incomplete_tones_are_asked_about(run, refusal, save, tmp_path):
    path = tmp_path / "two.h5"
    write_hdf5(path, {f"{q}/{k}": v for q in ("q1", "q2") for k, v in TONES.items()})
    assert "--group" in refusal("reconstruct", path)
    assert "q2::carrier" in run("reconstruct", path, "--group", "/q2")["read_as"]
    assert "being read" in refusal("reconstruct", path, "--out", path)
    assert "no Q of the upper" in refusal("reconstruct", save(TONES_CSV.replace("upper_q", "x")))


def test_an_output_that_fails_half_way_leaves_the_old_file(save, tmp_path, monkeypatch, capsys):
    def full_disk(file, **columns):
        file.write(b"half")
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "savez", full_disk)
    shots, out = save(TONES_CSV), save("earlier shots", "out.npz")
    assert main(["reconstruct", str(shots), "--out", str(out)]) != 0
    assert "No space left" in capsys.readouterr().err
    assert out.read_bytes() == b"earlier shots"
    assert set(tmp_path.iterdir()) == {shots, out}


class Tripwire:
    def __reduce__(self):
        return pytest.fail, ("a pickle was opened",)


@pytest.mark.parametrize("command", ["reconstruct", "classify", "fit-resonator"])
def test_pickles_are_never_opened(refusal, save, tmp_path, command):
    for protocol in range(pickle.HIGHEST_PROTOCOL + 1):
        disguised = save(pickle.dumps({"Data": Tripwire()}, protocol), "data.s2p")
        assert "is a pickle" in refusal(command, disguised)
    np.savez(tmp_path / "data.npz", **TONES, settings={"Data": Tripwire()})
    assert "as a pickle" in refusal(command, tmp_path / "data.npz")


@pytest.mark.parametrize("name", ["it's.pkl", "run.npz", "run.npy"])
def test_the_lines_offered_for_a_pickle_convert_it(run, refusal, tmp_path, name):
    data = {"Data": {"IQdat": lab_arrays(), "power_points": [-42], "freqs": [7e9]}, "Figures": [{}]}
    path = tmp_path / name
    {
        ".pkl": lambda: path.write_bytes(pickle.dumps(data)),
        ".npz": lambda: np.savez(path, **data),
        ".npy": lambda: np.save(path, data),
    }[path.suffix]()
    exec(textwrap.dedent(refusal("reconstruct", path).partition("\n")[2]), {})
    results = run("reconstruct", tmp_path / f"{path.stem}-arrays.npz")
    assert (results["fidelity"]["pdh"], results["at"]) == (1, {"power": -42, "frequency_hz": 7e9})


@pytest.mark.parametrize(
    ("command", "text", "label"),
    [
        ("classify", SHOTS_CSV, "Cross-validated"),
        ("classify", table("prepared,i", PREPARED, SHOTS.real), "Shots per bin"),
        ("fit-resonator", TRACE_CSV, "Residual"),
        ("reconstruct", TONES_CSV, "Heterodyne"),
        ("reconstruct", TONES_CSV.replace("prepared", "x"), "Scissors phase"),
    ],
    ids=["plane", "line", "resonator", "readout", "unlabelled"],
)
def test_figures(run, save, tmp_path, command, text, label):
    run(command, save(text, "$x_^$.csv"), "--figure", tmp_path / "figure.svg")
    assert label in (tmp_path / "figure.svg").read_text(encoding="utf-8")


def test_tones_are_not_pooled_over_a_power_axis(refusal, tmp_path):
    tones = dict.fromkeys(("lower", "carrier", "upper"), np.full((5, 40), 1 + 1j))
    np.savez(tmp_path / "a.npz", **tones, prepared=np.arange(40) % 2, power=np.arange(5))
    assert "Index them by" in refusal("reconstruct", tmp_path / "a.npz")


@pytest.mark.parametrize("by_state", [False, True])
def test_pooled_rows_of_tones_are_told(run, tmp_path, by_state):
    labels = np.arange(2) if by_state else PREPARED
    states = np.broadcast_to(labels[:, None] if by_state else labels, (2, PREPARED.size))
    np.savez(tmp_path / "a.npz", **three_tones(states), prepared=labels)
    warnings = run("reconstruct", tmp_path / "a.npz")["warnings"]
    assert ("2 rows were pooled" in str(warnings)) != by_state
