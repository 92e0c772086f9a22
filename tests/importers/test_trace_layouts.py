"""One resonator, saved in every layout, must give the same fit."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import pdhqubit
from file_samples import (
    noise,
    resonator,
    table,
    write_hdf5,
    write_labber,
    write_matlab_73,
    write_pycqed,
    write_quantify,
)
from pdhqubit import InputError

F = np.linspace(6.197e9, 6.203e9, 121)
Z = resonator(F)
DB, DEG, RAD, ZERO = 20 * np.log10(abs(Z)), np.angle(Z, deg=True), np.angle(Z), 0 * F
PAIRS = np.stack([Z.real, Z.imag], axis=-1)
OTHER = resonator(F, dip=0.3, width=9e5)
POWERS, WIDTHS = np.array([-20.0, -40.0, -30.0]), np.array([4e5, 8e5, 6e5])
SWEEP = np.array([resonator(F, width=width) for width in WIDTHS])
FLAT = {"f": np.tile(F, 3), "p": np.repeat(POWERS, F.size), "z": SWEEP.ravel()}


def text(content):
    return lambda path: path.write_text(content, encoding="utf-8")


def npz(**arrays):
    return lambda path: np.savez(path, **arrays)


def netcdf(variables, coords, engine="h5netcdf", **options):
    return lambda path: xr.Dataset(variables, coords).to_netcdf(path, engine=engine, **options)


def records(**fields):
    return np.rec.fromarrays(list(fields.values()), names=list(fields))


def block(name, header, *columns):
    return f"BEGIN {name}\n{table(header, *columns)}END\n\n"


PACKED = {
    "I": {"dtype": "int16", "scale_factor": 1e-5, "add_offset": 0.05, "_FillValue": -32768},
    "Q": {"dtype": "int16", "scale_factor": 4e-6, "_FillValue": -32768},
}
PARTS = {"I": ("freq", Z.real), "Q": ("freq", Z.imag)}
COLUMNS = {"freq": F, "re": Z.real, "im": Z.imag}
FRAME = pd.DataFrame(COLUMNS)
ANRITSU = "PNT,FREQ1.GHZ,LOGMAG1,PHASE1.DEG,FREQ2.MHZ,REAL2,IMAG2"
ONE = {
    "rs db.csv": text(
        table(
            "freq[Hz],db:Trc1_S11,ang:Trc1_S11,db:Trc2_S21,ang:Trc2_S21", F, -DB, DEG, DB, DEG
        ).replace(",", ";")
    ),
    "rs linear.dat": text(
        "# Version 1.00\n#\n"
        + table("freq[Hz],mag:Trace_S21,ang:Trace_S21", F, abs(Z), DEG).replace(",", " ")
    ),
    "rs formatted.csv": text(table("freq[Hz],Trc1_S21[dB],Trc2_S21[deg]", F, DB, DEG)),
    "pna second block.csv": text(
        "!CSV A.01.01\n"
        + block("CH1_DATA", "Freq(Hz),S11(DB)", F[:50], DB[:50])
        + block("CH2_DATA", "Freq(Hz),S21(REAL),S21(IMAG)", F, Z.real, Z.imag)
    ),
    "pna displayed.csv": text(
        "!CSV A.01.01\n" + block("CH1_DATA", "Freq(Hz),S21 Log Mag(dB),S21 Phase(°)", F, DB, DEG)
    ),
    "fieldfox.csv": text(
        "! DATA Freq,S21 re,S21 im\n! FREQ UNIT Hz\n" + block("", "", F, Z.real, Z.imag)
    ),
    "anritsu.csv": text(
        "MS4644B\n!PARAMETER:,S11,S21\n"
        + table(ANRITSU, range(121), F / 1e9, -DB, DEG, F / 1e6, Z.real, Z.imag)
    ),
    "lock-in.txt": text(table("Frequency (MHz),X (V),Y (V)", F / 1e6, Z.real, Z.imag)),
    "polar.txt": text(table("Freq,R,Theta\n[GHz],[V],[deg]", F / 1e9, abs(Z), DEG)),
    "units.csv": text(
        table(
            ",MSR,i,q,phase,frequency\nunit,volt,volt,volt,radian,hertz",
            range(121),
            abs(Z),
            Z.real,
            Z.imag,
            RAD,
            F,
        )
    ),
    "short rows.s2p": text(
        "# Hz S RI R 50\n" + table("", F, ZERO, ZERO, Z.real, Z.imag).replace(",", " ")
    ),
    "quantify.hdf5": lambda p: write_quantify(
        p, [("Readout clock", "Hz", F)], [("Voltage I", "V", Z.real), ("Voltage Q", "V", Z.imag)]
    ),
    "pycqed.hdf5": lambda p: write_pycqed(
        p, [("RF frequency", "GHz", F / 1e9)], [("w0", "V", Z.real), ("w1", "V", Z.imag)]
    ),
    "labber.hdf5": lambda p: write_labber(
        p, [], {"VNA - S11": (OTHER[None], [F[0]], [5e4]), "VNA - S21": (Z[None], [F[0]], [5e4])}
    ),
    "labber scalars.hdf5": lambda p: write_labber(
        p,
        [("LO - Frequency", "Hz", F[:, None]), ("Demod - Value", "V", Z[:, None])],
        logged=["Demod - Value"],
    ),
    "qibocal.npz": npz(
        **{
            "0": records(
                freq=F, signal=abs(Z), phase=np.unwrap(RAD), error_signal=abs(OTHER), error_phase=DB
            )
        }
    ),
    "struct.mat": lambda p: scipy.io.savemat(
        p, {"scan": {"f": F[:, None], "S21": Z, "note": "cold", "ifbw": 10}}, do_compression=True
    ),
    "four.mat": lambda p: scipy.io.savemat(p, {"freq": F, "s21": Z}, format="4"),
    "seven.mat": lambda p: write_matlab_73(p, {"scan/freq": F, "scan/S21": Z}),
    "seven pairs.mat": lambda p: write_matlab_73(p, {"freq": F, "data": PAIRS}),
    "lists.json": text(
        json.dumps({"power": -30, "data": {k: v.tolist() for k, v in COLUMNS.items()}}, indent=1)
    ),
    "pairs.json": text(json.dumps({"frequencies": F.tolist(), "s21": PAIRS.tolist()})),
    "rows.json": text(json.dumps(np.column_stack([F, DB, DEG]).tolist())),
    **{f"{o}.json": text(FRAME.to_json(orient=o)) for o in ("records", "columns", "split")},
    "columns.npy": lambda p: np.save(p, np.column_stack([F, DB, RAD])),
    "rows.npy": lambda p: np.save(p, [F, Z.real, Z.imag]),
    "complex.npy": lambda p: np.save(p, [F, Z]),
    "first axis.npz": npz(freqs=F, s21=PAIRS.T),
    "prefixed.npz": npz(vna_frequency=F, vna_mag_db=DB, vna_phase_deg=DEG, if_frequency=5e7),
    "packed.nc": netcdf(PARTS, {"freq": F}, encoding=PACKED),
    "packed three.nc": netcdf(PARTS, {"freq": F}, "scipy", encoding=PACKED),
}


@pytest.fixture(scope="module")
def expected():
    return pdhqubit.fit_resonator(F, Z).results


def written(tmp_path, writers, name):
    writers[name](tmp_path / name)
    return tmp_path / name


@pytest.mark.parametrize("name", ONE)
def test_one_trace(run, tmp_path, expected, name):
    results = run("fit-resonator", written(tmp_path, ONE, name))
    assert expected["q_internal"] == pytest.approx(6.2e9 / 6e5 / 0.2, rel=0.02)
    assert results["geometry"] == "hanger"
    for key in ("resonator_frequency_hz", "q_internal", "background_amplitude"):
        assert results[key] == pytest.approx(expected[key], rel=3e-4)


STEPS = np.array([[1.0, 1.0], [2.0, 2.0]])
SEVERAL = {
    "matrix.npz": npz(frequency=F, power=POWERS, s21=SWEEP),
    "transposed.npz": npz(
        frequency=F, power=POWERS, db=20 * np.log10(abs(SWEEP.T)), deg=np.angle(SWEEP.T, deg=True)
    ),
    "grids.mat": lambda p: scipy.io.savemat(
        p, {"freq": np.tile(F, (3, 1)), "power": np.tile(POWERS, (121, 1)).T, "S21": SWEEP}
    ),
    "unlabelled.npz": npz(f=F, data=np.stack([SWEEP.real, SWEEP.imag], -1)),
    "unfinished.npz": npz(f=F, s21=np.vstack([SWEEP, np.nan * Z])),
    "dimensions.nc": netcdf(
        {"y": (("f", "power", "ReIm"), np.stack([SWEEP.T.real, SWEEP.T.imag], -1))},
        {"f": F, "power": POWERS},
    ),
    "detunings.nc": netcdf(
        {"I": (("qubit", "detuning"), SWEEP.real), "Q": (("qubit", "detuning"), SWEEP.imag)},
        {
            "qubit": ["a", "b", "c"],
            "detuning": F - 6.2e9,
            "full_freq": (("qubit", "detuning"), np.tile(F, (3, 1))),
        },
    ),
    "groups.h5": lambda p: write_hdf5(
        p, {"freq": F} | {f"r{k}/s21": z for k, z in enumerate(SWEEP)}
    ),
    "qubits.npz": npz(
        **{
            f"{n}_q{k}": v
            for k, z in enumerate(SWEEP)
            for n, v in (("freq", F), ("I", z.real), ("Q", z.imag))
        }
    ),
    "cells.mat": lambda p: scipy.io.savemat(
        p, {"scans": np.array([{"f": F, "z": z} for z in SWEEP])}
    ),
    "quantify.hdf5": lambda p: write_quantify(
        p,
        [("Frequency", "Hz", FLAT["f"]), ("Power", "dBm", FLAT["p"])],
        [("Magnitude", "V", abs(FLAT["z"])), ("Phase", "deg", np.angle(FLAT["z"], deg=True))],
    ),
    "channels.hdf5": lambda p: write_quantify(
        p,
        [("Frequency", "Hz", F)],
        [c for z in SWEEP for c in (("I", "V", z.real), ("Q", "V", z.imag))],
    ),
    "pycqed.hdf5": lambda p: write_pycqed(
        p,
        [("Frequency", "Hz", FLAT["f"]), ("Power", "dBm", FLAT["p"])],
        [("I", "V", FLAT["z"].real), ("Q", "V", FLAT["z"].imag)],
    ),
    "labber.hdf5": lambda p: write_labber(
        p, [("VNA - Power", "dBm", POWERS[:, None])], {"VNA - S21": (SWEEP, [F[0]], [5e4])}
    ),
    "labber stopped.hdf5": lambda p: write_labber(
        p,
        [("Power", "dBm", STEPS), ("Flux", "V", STEPS.T)],
        {"S21": (SWEEP, F[0] + [0, 1e7, 2e7], [5e4] * 3)},
    ),
    "qibocal.npz": npz(
        **{f'"q{k}"': records(freq=F, msr=abs(z), phase=np.angle(z)) for k, z in enumerate(SWEEP)}
    ),
    "qibocal states.npz": npz(
        **{f"[0, {k}]": records(freq=F, i=z.real, q=z.imag) for k, z in enumerate(SWEEP)}
    ),
    "pna.csv": text(
        "".join(
            block(f"CH{k}_DATA", "Freq(Hz),S21(REAL),S21(IMAG)", F, z.real, z.imag)
            for k, z in enumerate(SWEEP)
        )
    ),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_several_traces_give_cells(run, tmp_path, name):
    cells = run("fit-resonator", written(tmp_path, SEVERAL, name))["cells"]
    assert sorted(c["linewidth_hz"] for c in cells) == pytest.approx(sorted(WIDTHS), rel=0.02)
    assert len({str(cell["at"]) for cell in cells}) == 3
    for cell in cells:
        for power in set(cell["at"].values()) & set(POWERS):
            assert cell["linewidth_hz"] == pytest.approx(WIDTHS[power == POWERS][0], rel=0.02)


def test_labbers_channels_are_named_in_part_or_as_stored(run, tmp_path):
    path = written(tmp_path, SEVERAL, "labber.hdf5")
    cells = run("fit-resonator", path, "--by", "power", "--pick", "s21=Traces/VNA - S21")["cells"]
    assert cells[0]["at"] == {"VNA - Power (dBm)": -20}


def test_labbers_inner_step_runs_fastest(run, tmp_path):
    cells = run("fit-resonator", written(tmp_path, SEVERAL, "labber stopped.hdf5"))["cells"]
    assert [list(cell["at"].values()) for cell in cells] == [[1, 1], [2, 1], [1, 2]]
    assert cells[2]["resonator_frequency_hz"] == pytest.approx(6.22e9, abs=1e4)


@pytest.mark.parametrize("by", ["axis0", "0", "power"])
def test_by_takes_an_array_or_an_axis(run, tmp_path, by):
    cells = run("fit-resonator", written(tmp_path, SEVERAL, "matrix.npz"), "--by", by)["cells"]
    assert [cell["at"] for cell in cells] == [{"power": power} for power in POWERS]


def test_a_shallow_dip_along_an_axis_of_two_is_re_and_im(run, tmp_path):
    z = 1 - 0.02 / (1 + 2j * (F - 6.2e9) / 6e5) + 5e-4 * noise(3, F.shape)
    np.savez(tmp_path / "pairs.npz", f=F, s21=np.column_stack([z.real, z.imag]))
    assert "real and imaginary" in run("fit-resonator", tmp_path / "pairs.npz")["read_as"]


def test_a_flat_sweep_is_asked_about(run, refusal, tmp_path):
    punchout = records(
        freq=FLAT["f"], amp=FLAT["p"], signal=abs(FLAT["z"]), phase=np.angle(FLAT["z"])
    )
    np.savez(path := tmp_path / "data.npz", **{"0": punchout})
    assert '--by "amp"' in refusal("fit-resonator", path)
    assert run("fit-resonator", path, "--by", "amp")["cells"][0]["at"] == {"qubit": "0", "amp": -40}


@pytest.mark.parametrize(
    ("arrays", "picks"),
    [
        ({"a": F, "b": Z, "c": OTHER}, "frequency=a s21=b"),
        ({"run/a": F, "run/b": DB, "run/c": DEG}, "frequency=run/a db=b deg=run::c"),
        (
            {"a": F, "re": OTHER.real, "im": OTHER.imag, "b": Z.real, "c": Z.imag},
            "frequency=a re=b im=c",
        ),
        (
            {"a": np.column_stack([Z.real, F, Z.imag]), "b": F},
            "frequency=a[:,1] re=a[:,0] im=a[:,2]",
        ),
        ({"freq": F, "s21": OTHER, "y": Z, "z": OTHER}, "s21=y"),
    ],
)
def test_an_unknown_layout_is_listed_and_then_picked(
    run, refusal, tmp_path, expected, arrays, picks
):
    write_hdf5(path := tmp_path / "own.h5", arrays)
    for options in ([], ["--columns", "frequency,re,im"]):
        message = refusal("fit-resonator", path, *options)
        assert "--pick" in message
        assert "--columns" not in message
        assert all(f"'{name}' {values.shape}" in message for name, values in arrays.items())
    results = run("fit-resonator", path, *(f"--pick={pick}" for pick in picks.split()))
    assert results["q_internal"] == pytest.approx(expected["q_internal"])


@pytest.mark.parametrize(
    ("pick", "cause"),
    [("s21", "ROLE=NAME"), ("s21=x", "what is 'x'"), ("colour=power", "not used")],
)
def test_a_wrong_pick_is_refused(refusal, tmp_path, pick, cause):
    assert cause in refusal(
        "fit-resonator", written(tmp_path, SEVERAL, "matrix.npz"), "--pick", pick
    )


@pytest.mark.parametrize(
    ("content", "name", "options"),
    [
        (
            table("freq,S22 re,S22 im", F, *[p(resonator(F, dip=1.6)) for p in (np.real, np.imag)]),
            "a.csv",
            [],
        ),
        (
            table("freq,re,im", F, *[p(resonator(F, dip=1.6)) for p in (np.real, np.imag)]),
            "a.csv",
            ["--geometry", "reflection"],
        ),
        (
            "# Hz S RI\n"
            + "".join(
                f"{f} {z.real} {z.imag} 0 0 0 0 0 0\n"
                for f, z in zip(F, resonator(F, dip=1.6), strict=True)
            ),
            "a.s2p",
            ["--parameter", "s11"],
        ),
    ],
    ids=["named", "option", "parameter"],
)
def test_reflection(run, save, content, name, options):
    results = run("fit-resonator", save(content, name), *options)
    assert (results["geometry"], results["warnings"]) == ("reflection", [])
    assert results["q_coupling"] == pytest.approx(6.2e9 / 6e5 / 0.8, rel=0.01)
    hanger = run("fit-resonator", save(content, name), *options[:2], "--geometry", "hanger")
    assert "--geometry reflection" in hanger["warnings"][0]


@pytest.mark.parametrize(
    "content",
    [
        table("", F, DB),
        table("Frequency,Magnitude", F, abs(Z)),
        table("Frequency, Formatted Data, Formatted Data", F, DB, ZERO),
        table("freq,mag,phase", F, DB, ZERO),
        table("freq,re,im", F, abs(Z), ZERO),
        block("CH1_DATA", "Freq(Hz),S21 Log Mag(dB)", F, DB + 40),
    ],
    ids=range(6),
)
def test_a_magnitude_alone_gives_frequency_and_linewidth(run, save, content):
    results = run("fit-resonator", save(content))
    assert results["linewidth_hz"] == pytest.approx(6e5, rel=0.01)
    assert results["q_internal"] is None
    assert "no phase" in results["warnings"][0]


def test_offsets_are_named_and_the_centre_is_added(run, refusal, save, expected):
    about_zero = save(table("detuning (MHz),i,q", (F - 6.2e9) / 1e6, Z.real, Z.imag))
    assert "--centre" in refusal("fit-resonator", about_zero)
    results = run("fit-resonator", about_zero, "--centre", "6.2GHz")
    assert results["q_loaded"] == pytest.approx(expected["q_loaded"])
    for start, q_is_given in ((6.1969e9, False), (6.15e9, True)):
        results = run("fit-resonator", save(table("f (Hz),i,q", F - start, Z.real, Z.imag)))
        assert "offsets" in results["warnings"][0]
        assert (results["q_loaded"] is not None) == q_is_given


def test_the_form_of_a_bare_survey_is_judged_on_all_its_resonators(run, save):
    f = np.linspace(6.19e9, 6.23e9, 601)
    z = resonator(f) * np.prod([1 - 0.8 / (1 + 2j * (f - c) / 6e5) for c in (6.21e9, 6.22e9)], 0)
    results = run("fit-resonator", save(table("", f, 20 * np.log10(abs(z)), np.angle(z))))
    assert [c["linewidth_hz"] for c in results["cells"]] == pytest.approx([6e5] * 3, rel=0.02)


def test_arrays_in_python(expected):
    results = pdhqubit.fit_resonator(list(F - 6e9), list(Z), centre=6e9).results
    assert "from 6000000000 Hz" in results["read_as"]
    assert results | {"read_as": ""} == pytest.approx(expected | {"read_as": ""})
    assert pdhqubit.fit_resonator(F, Z, "reflection").results["q_coupling"] == pytest.approx(
        2 * expected["q_coupling"]
    )
    for magnitude in (abs(Z), DB):
        assert pdhqubit.fit_resonator(F, magnitude).results["linewidth_hz"] == pytest.approx(
            6e5, rel=0.01
        )
    assert len(pdhqubit.fit_resonator(F, SWEEP).results["cells"]) == 3
    for bad in ((F[1:], Z), (F, Z, "notch"), ("abc", Z), (F[:5], Z[:5]), ([], [])):
        with pytest.raises(InputError):
            pdhqubit.fit_resonator(*bad)


@pytest.mark.parametrize(
    ("arrays", "geometry"),
    [
        ({"res11/f": F, "res11/s21": Z}, "hanger"),
        ({"res11/f": F, "res11/data": Z}, "hanger"),
        ({"f": F, "dataS11": Z}, "reflection"),
        ({"S11/f": F, "S11/data": Z}, "reflection"),
        ({"S11": np.column_stack([F, PAIRS])}, "reflection"),
    ],
)
def test_the_geometry_follows_the_name_of_the_parameter(run, tmp_path, arrays, geometry):
    write_hdf5(tmp_path / "a.h5", arrays)
    assert run("fit-resonator", tmp_path / "a.h5")["geometry"] == geometry


@pytest.mark.parametrize("name", ["res_6GHz/detuning", "detuning_6GHz"])
def test_a_frequency_in_a_name_is_no_unit(run, tmp_path, name):
    write_hdf5(tmp_path / "a.h5", {name: F - 6.2e9, "s21": Z})
    results = run("fit-resonator", tmp_path / "a.h5", "--centre", "6.2GHz")
    assert results["linewidth_hz"] == pytest.approx(6e5, rel=0.02)


def test_positive_offsets_are_not_taken_as_gigahertz(refusal, save):
    path = save(table("offset,re,im", (F - 6.195e9) / 1e6, Z.real, Z.imag))
    assert "--centre" in refusal("fit-resonator", path)


@pytest.mark.parametrize(
    ("name", "values"),
    [("Analog magnitude (V)", abs(Z)), ("feedback mag", abs(Z)), ("feedline mag", DB + 100)],
)
def test_db_or_linear_goes_by_whole_words(run, save, name, values):
    results = run("fit-resonator", save(table(f"freq,{name},phase (deg)", F, values, DEG)))
    assert ("dB" in results["read_as"]) == (name == "feedline mag")


@pytest.mark.parametrize("name", ["r{}/s21", "s21_q{}"])
def test_groups_beyond_the_limit_are_refused(refusal, tmp_path, monkeypatch, name):
    monkeypatch.setattr("pdhqubit.importers._open._MOST_GROUPS", 2)
    write_hdf5(tmp_path / "a.h5", {"freq": F} | {name.format(k): Z for k in range(3)})
    assert "over the limit of 2" in refusal("fit-resonator", tmp_path / "a.h5")


def test_a_picked_array_named_res11_is_no_reflection(run, tmp_path):
    write_hdf5(tmp_path / "a.h5", {"f": F, "res11": Z})
    assert run("fit-resonator", tmp_path / "a.h5", "--pick", "s21=res11")["geometry"] == "hanger"
