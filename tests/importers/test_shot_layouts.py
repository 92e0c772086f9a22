"""The same shots, saved in every layout, must give the same fidelity."""

import json

import numpy as np
import pytest
import scipy.io
import xarray as xr

import pdhqubit
from file_samples import (
    noise,
    table,
    write_hdf5,
    write_labber,
    write_matlab_73,
    write_pycqed,
    write_quantify,
)
from pdhqubit import InputError

# Nearly all of the signal is in the phase and in Q, so that dropping either shows.
Z = 30 + noise(0, (2, 60)) + [[-5j], [5j]]
Z[1, :6] -= 10j
G, E = Z
TURNS, STATE = Z.T.ravel(), np.arange(120) % 2
PAIRS = np.stack([Z.real, Z.imag], axis=-1)
AMPLITUDES = np.array([0.3, 0.1, 0.2, 0.4])
SWEEP = noise(1, (4, 2, 60)) + np.array([20, 0, 20, 20])[:, None, None] * [[0], [1]]


def text(content):
    return lambda path: path.write_text(content, encoding="utf-8")


def npz(**arrays):
    return lambda path: np.savez(path, **arrays)


def netcdf(variables, coords=None, engine="h5netcdf"):
    return lambda path: xr.Dataset(variables, coords).to_netcdf(path, engine=engine)


def records(**fields):
    return np.rec.fromarrays(list(fields.values()), names=list(fields))


ONE = {
    "x and y.csv": text(table("state,X,Y", STATE, TURNS.real, TURNS.imag)),
    "polar.csv": text(table("state,amplitude,phase", STATE, abs(TURNS), np.angle(TURNS, deg=True))),
    "db.csv": text(
        table("state,mag,phase\n,dB,rad", STATE, 20 * np.log10(abs(TURNS)), np.angle(TURNS))
    ),
    "cycle.csv": text(table("", range(120), TURNS.real, TURNS.imag)),
    "cycle.npy": lambda p: np.save(p, TURNS),
    "cycle pairs.npy": lambda p: np.save(p, np.column_stack([TURNS.real, TURNS.imag])),
    "cycle.hdf5": lambda p: write_pycqed(
        p,
        [("Segment", "#", np.arange(120))],
        [("raw w0", "V", TURNS.real), ("raw w1", "V", TURNS.imag)],
    ),
    "table.npy": lambda p: np.save(p, np.column_stack([TURNS.real, TURNS.imag, STATE])),
    "rows.npy": lambda p: np.save(p, Z),
    "columns.npy": lambda p: np.save(p, Z.T),
    "matrices.npz": npz(I=Z.real, Q=Z.imag),
    "labelled rows.npz": npz(shots=PAIRS[::-1], states=["e", "g"]),
    "labelled pairs.npz": npz(iq=PAIRS.reshape(-1, 2), labels=np.repeat([0, 1], 60)),
    "bare states.npz": npz(ground=G, excited=E),
    "state pairs.npz": npz(shots_0=PAIRS[0], shots_1=PAIRS[1]),
    "groups.h5": lambda p: write_hdf5(
        p, {"g/I": G.real, "g/Q": G.imag, "e/I": E.real, "e/Q": E.imag}
    ),
    "nested.json": text(json.dumps({"state0": PAIRS[0].tolist(), "state1": PAIRS[1].tolist()})),
    "records.json": text(
        json.dumps(
            [
                {"state": "ge"[s], "i": z.real, "q": z.imag}
                for s, z in zip(STATE, TURNS, strict=True)
            ]
        )
    ),
    "five.mat": lambda p: scipy.io.savemat(
        p, {"Ig": G.real, "Qg": G.imag, "Ie": E.real, "Qe": E.imag}
    ),
    "seven.mat": lambda p: write_matlab_73(p, {"iq": TURNS, "prepared": STATE}),
    "dimension.nc": netcdf(
        {n: (("shot", "state"), v.T) for n, v in (("I", Z.real), ("Q", Z.imag))}
    ),
    "letters.nc": netcdf({"y": (("state", "shot", "ReIm"), PAIRS)}, {"state": ["g", "e"]}, "scipy"),
    "quantify.hdf5": lambda p: write_quantify(
        p,
        [("Prepared qubit state", "", STATE)],
        [("Voltage I", "V", TURNS.real), ("Voltage Q", "V", TURNS.imag)],
    ),
    "labber.hdf5": lambda p: write_labber(
        p,
        [("Drive - Output", "", np.array([[0.0], [1.0]]))],
        {"Demod - Single-shot": (Z, [0], [1])},
    ),
    "qibocal.npz": npz(**{"3": records(i=TURNS.real, q=TURNS.imag, state=STATE)}),
    "qibocal pairs.npz": npz(**{"[3, 0]": PAIRS[0], "[3, 1]": PAIRS[1]}),
}


@pytest.mark.parametrize("name", ONE)
def test_one_set_of_shots(run, refusal, tmp_path, name):
    ONE[name](path := tmp_path / name)
    options = ["--cycle", "g,e"] * name.startswith("cycle")
    if options:
        assert "--cycle g,e" in refusal("classify", path)
    results = run("classify", path, *options)
    assert (results["states"], results["quadratures"]) == (["g", "e"], 2)
    assert results["confusion"] == [[1, 0], [0.1, 0.9]]


FLAT = [a.ravel() for a in np.broadcast_arrays(AMPLITUDES[:, None, None], [[0], [1]], SWEEP)]
SEVERAL = {
    "matrices.npz": npz(amp=AMPLITUDES, iq=SWEEP, prepared=[0, 1]),
    "labels by shot.npz": npz(
        amp=AMPLITUDES, iq=SWEEP.reshape(4, -1), prepared=np.repeat([0, 1], 60)
    ),
    "label matrix.npz": npz(iq=SWEEP.reshape(4, -1), prepared=FLAT[1].reshape(4, -1)),
    "bare.npy": lambda p: np.save(p, SWEEP),
    "dimensions.nc": netcdf(
        {
            "yq06": (
                ("loops", "ro_amplitudesq06", "qubit_statesq06", "ReIm"),
                np.stack([SWEEP.real, SWEEP.imag], -1).transpose(2, 0, 1, 3),
            )
        },
        {"ro_amplitudesq06": AMPLITUDES, "qubit_statesq06": [0, 1]},
    ),
    "quantify.hdf5": lambda p: write_quantify(
        p,
        [("State", "", FLAT[1]), ("Amplitude", "V", FLAT[0])],
        [("I", "V", FLAT[2].real), ("Q", "V", FLAT[2].imag)],
    ),
    "qibocal.npz": npz(
        **{
            f'["q{k}", {s}]': records(i=z.real, q=z.imag)
            for k in range(4)
            for s, z in enumerate(SWEEP[k])
        }
    ),
    "qubits.csv": text(
        table(
            "state," + ",".join(f"q{k}_I,q{k}_Q" for k in range(4)),
            np.repeat([0, 1], 60),
            *(part(z).ravel() for z in SWEEP for part in (np.real, np.imag)),
        )
    ),
    "groups.h5": lambda p: write_hdf5(
        p, {f"ro{k}/iq_{s}": z for k in range(4) for s, z in zip("ge", SWEEP[k], strict=True)}
    ),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_a_sweep_is_never_pooled_unasked(run, tmp_path, name):
    SEVERAL[name](tmp_path / name)
    cells = run("classify", tmp_path / name)["cells"]
    assert [cell["shots"] for cell in cells] == [[60, 60]] * 4
    (blind,) = (cell["at"] for cell in cells if cell["fidelity"] < 0.9)
    assert set(blind.values()) <= {0.1, 1, "q1", "ro1", "q06"}


def test_pooling_is_said(run, tmp_path):
    SEVERAL["matrices.npz"](path := tmp_path / "sweep.npz")
    results = run("classify", path, "--pool")
    assert results["shots"] == [240, 240]
    assert "pooled along 'axis0'" in results["read_as"]


def test_a_sweep_in_flat_arrays_or_beside_a_column_a_state_is_asked_about(refusal, save, tmp_path):
    np.savez(tmp_path / "flat.npz", gain=FLAT[0], prepared=FLAT[1], iq=FLAT[2])
    columns = np.repeat(AMPLITUDES, 60), SWEEP[:, 0].real.ravel(), SWEEP[:, 1].real.ravel()
    for path in (tmp_path / "flat.npz", save(table("gain,i_g,i_e", *columns))):
        assert '--by "gain"' in refusal("classify", path)


def test_axes_of_one_length_are_asked_about(run, refusal, tmp_path):
    np.save(path := tmp_path / "two.npy", SWEEP[:2])
    assert "--pick prepared=" in refusal("classify", path)
    cells = run("classify", path, "--pick", "prepared=axis1")["cells"]
    assert [cell["fidelity"] > 0.9 for cell in cells] == [True, False]


def test_a_column_that_is_left_out_is_named(run, save):
    path = save(table("time,state,i,other", 0.1 * np.arange(120), STATE, TURNS.real, TURNS.imag))
    assert run("classify", path)["warnings"][0].startswith("Not used: 'other'")
    assert run("classify", path, "--pick", "q=other")["fidelity"] == 0.95


@pytest.mark.parametrize(
    "labels",
    [
        ("idle", "excited"),
        ("Ground", "Leaked"),
        ("+", "-"),
        ("-1", "1"),
        ("0", "0.5"),
        ("e-", "e+"),
    ],
)
def test_labels_stay_as_they_are_written(run, save, labels):
    results = run("classify", save(table("state,iq", np.array(labels)[STATE], TURNS)))
    assert dict(zip(results["states"], np.diag(results["confusion"]), strict=True)) == dict(
        zip(labels, (1, 0.9), strict=True)
    )


def test_a_column_skipped_with_columns_is_not_asked_about(run, save):
    path = save(table("", np.arange(120) // 60, STATE, TURNS.real, TURNS.imag))
    assert run("classify", path, "--columns=-,prepared,i,q")["warnings"] == []


def test_a_blank_in_the_first_row_or_among_one_states_shots_is_counted(run, save):
    holed = np.where(np.arange(120) == 0, np.nan, TURNS.imag)
    labelled = table("state,i,q", np.array(["g", "e"])[STATE], TURNS.real, holed)
    for content in (labelled, table("i_g,i_e", holed[::2], [*holed[1:-2:2], ""])):
        assert run("classify", save(content))["warnings"][0].startswith("Left out 1 of")


def test_renamed_labels_are_named(run, save):
    results = run("classify", save(table("state,iq", np.array(["ground", "|1>"])[STATE], TURNS)))
    assert "'ground' as g, '|1>' as e" in results["read_as"]


def test_a_cycle_can_skip_heralds(run, save):
    heralded = np.column_stack([noise(5, (120,)), TURNS]).ravel()
    results = run("classify", save(table("i,q", heralded.real, heralded.imag)), "--cycle=-,g,-,e")
    assert (results["fidelity"], results["shots"]) == (0.95, [60, 60])
    assert not any("Left out" in warning for warning in results["warnings"])


def test_the_measured_butterfly_matches_its_owners(run, measured_data, tmp_path):
    path = measured_data / "other" / "delft_butterfly.csv"
    results = run("classify", path, "--figure", tmp_path / "qnd.png")
    assert results["fidelity"] == pytest.approx(0.819, abs=0.001)
    assert results["qnd_fidelity"] == pytest.approx(0.891, abs=0.002)
    assert np.sum(results["transition_matrix"], axis=1) == pytest.approx(1)


@pytest.mark.parametrize("header", ["i1,q1,i2,q2", "first_i,first_q,second_i,second_q", "m1,m2"])
def test_two_readouts_give_the_transition_matrix(run, save, header):
    before = np.arange(400) % 2
    after = before * (np.arange(400) >= 80)
    first, second = (20 * state + noise(k, (400,)) for k, state in enumerate((before, after)))
    columns = (first.real, first.imag, second.real, second.imag)
    if header == "m1,m2":
        columns = (1 - 2 * before, 1 - 2 * after)
    results = run("classify", save(table(f"prepared,{header}", before, *columns)))
    assert np.array(results["transition_matrix"]) == pytest.approx(np.array([[1, 0], [0.2, 0.8]]))
    assert results["fidelity"] == 1
    assert any("two qubits" in w for w in results["warnings"]) == header.startswith("i1")


def test_arrays_in_python():
    words = np.array(["idle", "flipped"])[STATE]
    for arguments in (
        (TURNS, STATE),
        (list(TURNS), list(words)),
        (Z,),
        (PAIRS,),
        (TURNS.imag, STATE),
    ):
        assert pdhqubit.classify(*arguments).results["fidelity"] == 0.95
    assert pdhqubit.classify(STATE, STATE, second=STATE).results["qnd_fidelity"] == 1
    for bad in ((TURNS, STATE[1:]), (TURNS,), (TURNS, 0 * STATE), (["a", "b"], [0, 1])):
        with pytest.raises(InputError):
            pdhqubit.classify(*bad)


def test_python_says_how_the_labels_were_read():
    assert "'1' as e" in pdhqubit.classify(TURNS, STATE).results["read_as"]


def test_overflow_markers_are_left_out():
    for values, second in ((TURNS, None), (TURNS, TURNS), (STATE, STATE)):
        found = pdhqubit.classify(np.r_[9.9e37, values[1:]], STATE, second=second)
        assert found.results["shots"] == [59, 60]


def test_a_sweep_that_stopped_early_keeps_its_full_cells(run, refusal, save):
    columns = np.repeat([1, 2, 3], 120), np.tile(STATE, 3), np.tile(TURNS, 3)
    path = save(table("power,state,iq", *(column[:246] for column in columns)))
    assert '--by "power"' in refusal("classify", path)
    results = run("classify", path, "--by", "power")
    assert [cell["at"] for cell in results["cells"]] == [{"power": 1}, {"power": 2}]
    (warning,) = results["warnings"]
    assert warning.startswith("Left out 1 of 3 cells. power = 3: state 'g' has 3")


def test_a_sweep_without_a_usable_cell_is_refused():
    with pytest.raises(InputError, match="usable shots"):
        pdhqubit.classify(SWEEP[..., :8])


def test_outcomes_that_oppose_the_labels_are_warned_of():
    found = pdhqubit.classify(STATE, np.array(["rest", "pi"])[STATE], second=STATE)
    assert "'pi' is taken as outcome 0" in found.warnings[0]


def test_an_analog_magnitude_is_not_in_db(run, save):
    columns = STATE, abs(TURNS), np.angle(TURNS)
    plain, analog = (
        run("classify", save(table(f"state,{name},phase", *columns)))
        for name in ("mag", "Analog magnitude (V)")
    )
    assert plain | {"read_as": ""} == analog | {"read_as": ""}
