"""A damaged or hostile file gives a result or exit 2: no traceback, no warning, no crash."""

import json
import struct
import zlib

import h5py
import numpy as np
import pytest
import scipy.io
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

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
from pdhqubit.cli import main

F = np.linspace(6.198e9, 6.202e9, 24)
Z = resonator(F)
STATE = np.arange(24) % 2
SHOTS = 9 * STATE + noise(0, (24,))
TONES = {name: SHOTS + k for k, name in enumerate(("lower", "carrier", "upper"))}
RECORDS = np.rec.fromarrays([SHOTS.real, SHOTS.imag, STATE], names="i,q,state")
DATASET = xr.Dataset({"I": ("f", Z.real), "Q": ("f", Z.imag)}, {"f": F})
ROWS = table("", F, Z.real, Z.imag)


def text(content):
    return lambda path: path.write_text(content, encoding="utf-8")


FILES = {
    "fit-resonator plain.csv": text("freq,re,im\nHz,-,-\n" + ROWS),
    "fit-resonator bare.csv": text(table("", F, abs(Z))),
    "fit-resonator pna.csv": text(f"BEGIN CH1\nFreq(Hz),S21(REAL),S21(IMAG)\n{ROWS}END\n" * 2),
    "fit-resonator rs.csv": text("freq[Hz],re:Trc1_S21,im:Trc1_S21\n" + ROWS),
    "fit-resonator anritsu.csv": text(
        "!PARAMETER:,S21\nPNT,FREQ1.HZ,REAL1,IMAG1\n" + table("", range(24), F, Z.real, Z.imag)
    ),
    "fit-resonator one.s1p": text("# Hz S RI R 50\n" + ROWS.replace(",", " ")),
    "fit-resonator lists.json": text(
        json.dumps({"a": {"f": F.tolist(), "re": Z.real.tolist(), "im": Z.imag.tolist()}})
    ),
    "fit-resonator three.nc": lambda p: DATASET.to_netcdf(p, engine="scipy"),
    "fit-resonator four.mat": lambda p: scipy.io.savemat(p, {"f": F, "s21": Z}, format="4"),
    "fit-resonator five.mat": lambda p: scipy.io.savemat(
        p, {"s": {"f": F, "s21": Z, "n": ["a", {"b": 1}]}}
    ),
    "fit-resonator seven.mat": lambda p: write_matlab_73(p, {"f": F, "s21": Z}),
    "fit-resonator labber.hdf5": lambda p: write_labber(
        p, [("P", "dBm", np.ones((1, 1)))], {"S21": (Z[None], [F[0]], [F[1] - F[0]])}
    ),
    "fit-resonator pycqed.hdf5": lambda p: write_pycqed(
        p, [("f", "Hz", F)], [("I", "V", Z.real), ("Q", "V", Z.imag)]
    ),
    "classify quantify.hdf5": lambda p: write_quantify(
        p, [("state", "", STATE)], [("I", "V", SHOTS.real)]
    ),
    "classify shots.csv": text(table("state,i,q", STATE, SHOTS.real, SHOTS.imag)),
    "classify twice.csv": text(table("prepared,m1,m2", STATE, STATE, STATE)),
    "classify zipped.mat": lambda p: scipy.io.savemat(
        p, {"iq": SHOTS, "state": STATE}, do_compression=True
    ),
    "classify qibocal.npz": lambda p: np.savez_compressed(p, **{"0": RECORDS}),
    "classify bare.npy": lambda p: np.save(p, SHOTS.reshape(-1, 2).T),
    "reconstruct tones.h5": lambda p: write_hdf5(p, TONES | {"prepared": STATE}),
}

DAMAGE = st.lists(
    st.tuples(
        st.sampled_from(["overwrite", "overwrite", "insert", "delete", "cut"]),
        st.integers(0, 999),
        st.binary(min_size=1, max_size=4) | st.sampled_from([b"e300", b"nan", b"\n", b",", b"-"]),
    ),
    min_size=1,
    max_size=3,
)


def damaged(content, damage):
    for kind, place, new in damage:
        at = place * len(content) // 1000
        kept = {"overwrite": len(new), "insert": 0, "delete": len(new), "cut": len(content)}[kind]
        content = content[:at] + new * (kind in ("overwrite", "insert")) + content[at + kept :]
    return content


@pytest.mark.parametrize("examples", [4, pytest.param(40, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", FILES)
def test_a_damaged_file_gives_a_result_or_one_line(capfd, tmp_path, name, examples):
    command, path = name.split()[0], tmp_path / name.split()[1]
    FILES[name](path)
    whole = path.read_bytes()
    assert main([command, str(path)]) == 0

    @settings(max_examples=examples, suppress_health_check=list(HealthCheck))
    @given(DAMAGE)
    def check(damage):
        path.write_bytes(damaged(whole, damage))
        capfd.readouterr()
        status = main([command, str(path), "--json"])
        out, err = capfd.readouterr()
        assert status in (0, 2)
        assert json.loads(out)["results"] if status == 0 else path.name in err
        assert err.count("\n") == 1 or "pickle" in err

    check()


def element(kind, body):
    return struct.pack("<II", kind, len(body)) + body + b"\0" * (-len(body) % 8 * (kind != 15))


def matrix(holds, shape, *contents):
    head = element(6, struct.pack("<II", holds, 0)) + element(5, struct.pack("<ii", *shape))
    return element(14, head + element(1, b"a") + b"".join(contents))


def matlab(*elements):
    return b"MATLAB 5.0 MAT-file".ljust(124) + b"\x00\x01IM" + b"".join(elements)


def nested_cells(depth):
    inner = matrix(6, (1, 1), element(9, bytes(8)))
    for _ in range(depth):
        inner = matrix(1, (1, 1), inner)
    return inner


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (matlab(element(15, zlib.compress(struct.pack("<II", 14, 3 * 10**9)))), "over the limit"),
        (matlab(element(15, zlib.compress(nested_cells(500)))), "nested levels"),
        (matlab(matrix(1, (10**4, 10**4))), "over the limit"),
        (matlab(matrix(6, (1, 1), element(200, bytes(8)))), "damaged"),
        (matlab(matrix(6 | 0x800, (1, 1), element(9, bytes(8))), nested_cells(1)), "damaged"),
        (b"[" * 200_000, "nested levels"),
        (b'{"a":' * 200 + b"1" + b"}" * 200, "nested levels"),
        (b"[Version] 2.0\n# Hz S RI\n[Number of Ports] 99999\n[Network Data]\n1 2 3\n", "ports"),
    ],
    ids=range(8),
)
def test_what_a_file_declares_is_checked_before_it_is_believed(refusal, save, content, cause):
    assert cause in refusal("fit-resonator", save(content, "data"))


def test_the_limits_hold_inside_hdf5(run, refusal, tmp_path):
    write_hdf5(path := tmp_path / "data.h5", {"/".join("a" * 100): F})
    assert "nested levels" in refusal("fit-resonator", path)
    for name, shape in (("s21", (10**9, 24)), ("Experimental Data/Data", (10**9, 3))):
        with h5py.File(path, "w") as file:
            file["f"] = F
            file.create_dataset(name, shape, "i1", compression="gzip", chunks=(100, 3))
            file[name].parent.attrs["value_names"] = ["f", "i", "q"]
        assert "over the limit" in refusal("fit-resonator", path)


def test_a_broken_heap_of_strings_is_refused_before_hdf5_hangs_on_it(refusal, tmp_path):
    FILES["fit-resonator pycqed.hdf5"](path := tmp_path / "data.h5")
    content = path.read_bytes()
    at = content.index(b"GCOL") + 16
    path.write_bytes(content[:at] + bytes(16) + content[at + 16 :])
    assert "damaged" in refusal("fit-resonator", path)


def test_loops_links_and_unused_arrays_in_hdf5_cost_nothing(run, tmp_path):
    with h5py.File(path := tmp_path / "data.h5", "w") as file:
        file.update({"f": F, "s21": Z, "other": h5py.ExternalLink("gone.h5", "/")})
        file.create_group("run")["again"] = file["/"]
        file.create_dataset("adc", (10**9, 24), "i2", chunks=(100, 24))
    assert run("fit-resonator", path)["status"] == "ok"
