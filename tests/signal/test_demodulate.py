import json
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdhqubit._errors import InputError
from pdhqubit.signal import _demodulate, _packing, demodulate
from pdhqubit.signal._tones import check_tones, projection

RATE = 250e6
TONES = [20e6, 50e6, 80e6]
FULL_SCALE = 2**15
both_wirings = pytest.mark.parametrize("paired", [False, True], ids=["one channel", "pair"])


def waves(tones, samples):
    return np.exp(2j * np.pi * np.outer(tones, np.arange(samples)) / RATE)


def reference(records, tones, envelopes=1):
    """Least squares in float64: complex on a pair, cosines and sines on one channel."""
    paired = isinstance(records, tuple)
    data = records[0].astype(float) + 1j * records[1].astype(float) if paired else records
    terms = waves(tones, data.shape[1]) * envelopes
    rows = terms if paired else np.vstack([terms.real, -terms.imag])
    fit = np.linalg.lstsq(np.vstack([rows, np.ones(data.shape[1])]).T, data.T)[0].T[:, :-1]
    return fit if paired else fit[:, : len(tones)] + 1j * fit[:, len(tones) :]


def wired(field, paired, dtype=float):
    field = field.round() if np.dtype(dtype).kind == "i" else field
    i, q = field.real.astype(dtype), field.imag.astype(dtype)
    return (i, q) if paired else i


def noise(shots, samples, paired=False, dtype=np.int16):
    counts = np.random.default_rng(0).integers(-FULL_SCALE, FULL_SCALE, (2, shots, samples))
    return tuple(counts.astype(dtype)) if paired else counts[0].astype(dtype)


@both_wirings
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [(np.int16, 1e-4), (np.float32, 1e-6), (np.float64, 1e-12)]
)
def test_it_is_the_least_squares_fit_at_every_length(paired, dtype, tolerance):
    for samples in [*range(8, 36), 63, 64, 65, 127, 129, 437, 500, 1025, 2049, 4096, 4099]:
        records = noise(35, samples, paired, dtype)
        error = demodulate(records, RATE, TONES) - reference(records, TONES)
        assert np.abs(error).max() < tolerance * FULL_SCALE, samples


@both_wirings
@pytest.mark.parametrize("count", [1, 2, 4, 7, 24])
def test_any_number_of_tones(paired, count):
    tones = np.linspace(7e6, 118e6, count)
    records = noise(67, 701, paired)
    error = demodulate(records, RATE, tones) - reference(records, tones)
    assert np.abs(error).max() < 1e-4 * FULL_SCALE


@both_wirings
@pytest.mark.parametrize("tones", [TONES, [62.5e6], [0.3e6], [49.9e6, 50e6]])
@pytest.mark.parametrize("samples", [500, 1301])
def test_the_worst_records_neither_overflow_nor_pass_the_error_bound(paired, tones, samples):
    matrix, _ = projection(tones, RATE, samples, paired)
    exact = np.hstack([matrix, 1j * matrix] if paired else [matrix])

    def run(rows):
        return demodulate(tuple(np.hsplit(rows, 2)) if paired else rows, RATE, tones)

    used = run(np.eye(exact.shape[1], dtype=np.int16)).T
    # Signs that make every product positive, then signs that make every rounding error so.
    signs = np.vstack([exact.real, exact.imag, (used - exact).real, (used - exact).imag])
    worst = np.where(np.vstack([signs, -signs]) > 0, 32767, -32768).astype(np.int16)
    error = run(worst) - worst @ exact.T
    assert np.abs(error.view(float)).max() < 1e-4 * FULL_SCALE


@both_wirings
@pytest.mark.parametrize("integers", [True, False])
@pytest.mark.parametrize("samples", [53, 437, 503])
def test_strong_sidebands_leave_a_weak_carriers_phase(monkeypatch, paired, integers, samples):
    monkeypatch.setattr(_packing, "INTEGERS_ARE_FASTER", integers)
    monkeypatch.setattr(_demodulate, "_tables", {})
    rng = np.random.default_rng(1)
    tones = [21.3e6, 50.7e6, 80.1e6]
    truth = 600 * 10 ** (np.array([28, 0, 28]) / 20) * np.exp(2j * np.pi * rng.random((50, 3)))
    field = truth @ waves(tones, samples) + 900 - 400j
    fitted = demodulate(wired(field, paired, np.int16), RATE, tones)
    assert np.abs(np.angle(fitted / truth, deg=True)).max() < 0.05

    plain_mean = (field if paired else 2 * field.real) @ waves(tones, samples)[1].conj()
    assert np.abs(np.angle(plain_mean / truth[:, 1], deg=True)).max() > 1


@both_wirings
def test_rounding_the_table_lets_no_periodic_tone_or_offset_leak(paired):
    # At a fifth of the rate the rounding errors would repeat with the tone, and add up.
    strong = 20000 * waves([50e6], 2000) * np.exp(1j * np.arange(16))[:, None] + 9000 + 9000j
    records = wired(strong, paired, np.int16)
    error = demodulate(records, RATE, [50e6, 100e6]) - reference(records, [50e6, 100e6])
    assert np.abs(error).max() < 1e-6 * 20000


@pytest.mark.skipif(not _packing.INTEGERS_ARE_FASTER, reason="this CPU uses floats")
@both_wirings
def test_usual_settings_get_the_integer_table_and_short_windows_do_not(paired):
    def table_type(samples):
        return _packing.pack(*projection(TONES, RATE, samples, paired), paired, np.int16)[0].dtype

    assert table_type(400) == table_type(4000) == np.int16
    assert table_type(8) == np.float32


amplitudes = st.complex_numbers(max_magnitude=1e3, allow_nan=False, allow_infinity=False)


@given(
    truth=st.tuples(amplitudes, amplitudes, amplitudes),
    offset=amplitudes,
    centre=st.floats(40e6, 80e6),
    spacing=st.floats(5e6, 30e6),
    side=st.sampled_from([-1, 1]),
    samples=st.integers(60, 600),
    paired=st.booleans(),
)
def test_tones_come_back_whatever_the_window_and_offset(
    truth, offset, centre, spacing, side, samples, paired
):
    tones = side * (centre + spacing * np.array([-1, 0, 1]))
    records = wired(np.array([truth]) @ waves(tones, samples) + offset, paired)
    np.testing.assert_allclose(demodulate(records, RATE, tones)[0], truth, atol=1e-9)
    np.testing.assert_allclose(demodulate(records, RATE, tones[::-1])[0], truth[::-1], atol=1e-9)


def test_a_pair_tells_a_tone_from_its_image():
    field = np.array([[3, 2j]]) @ waves([50e6, -50e6], 101)
    np.testing.assert_allclose(demodulate(wired(field, True), RATE, [50e6, -50e6]), [[3, 2j]])
    np.testing.assert_allclose(demodulate(field, RATE, [50e6, -50e6]), [[3, 2j]])


@both_wirings
def test_weights_are_fitted_as_envelopes(paired):
    time = np.arange(437) / 437
    envelopes = np.array([time**0, 1e-9 * (1 - np.exp(-(3 - 2j) * time)), 5.0 * (time > 0.3)])
    truth = np.array([[9000j, 400e9, -1500]])
    field = truth @ (envelopes * waves(TONES, 437)) + 700
    fitted = demodulate(wired(field, paired), RATE, TONES, weights=envelopes)
    np.testing.assert_allclose(fitted, truth, rtol=1e-10)

    envelopes[1] *= 1e9
    records = noise(9, 437, paired)
    for _ in range(2):
        fitted = demodulate(records, RATE, TONES, weights=envelopes)
        assert np.abs(fitted - reference(records, TONES, envelopes)).max() < 1e-4 * FULL_SCALE
        envelopes[1] *= 1j  # in place: the remembered table must not be used again


def test_the_measured_two_tone_trace(measured_data):
    name = "other/qm_two_tone_adc.csv"
    index = json.loads((measured_data / "index.json").read_text(encoding="utf-8"))
    published = next(entry for entry in index["files"] if entry["file"] == name)["baselines"][
        "tones"
    ]
    _, i, q = np.loadtxt(measured_data / name, np.int16, delimiter=",", skiprows=1).T[:, None]
    window = i[:, 1000:5000], q[:, 1000:5000]
    fitted = demodulate(window, 1e9, [tone["frequency_hz"] for tone in published])[0]
    assert np.abs(fitted) == pytest.approx([tone["amplitude"] for tone in published], abs=0.01)
    assert np.angle(fitted) == pytest.approx([tone["phase_rad"] for tone in published], abs=1e-4)


def test_views_are_read_in_place_and_give_the_same_bits():
    codes = noise(4001, 600)
    unaligned = np.frombuffer(b"\0" + codes.tobytes(), np.int16, offset=1).reshape(codes.shape)
    codes.flags.writeable = False
    for view in (
        codes[1::4, 125:525],
        codes[::-3, 125:525],
        unaligned[:, 125:525],
        np.broadcast_to(codes[0, :400], (999, 400)),
    ):
        other = view[::-1].copy()[::-1]  # the same values at another stride
        expected = demodulate((view.copy(), view.copy()), RATE, TONES)
        tracemalloc.start()
        fitted = demodulate((view, other), RATE, TONES)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        np.testing.assert_array_equal(fitted, expected)
        assert peak < view.nbytes / 4


def test_a_bad_sample_spoils_only_its_own_record():
    frame = np.full((5, 111), np.nan, np.float32)
    frame[:, 5:106] = 1
    frame[2, 50] = np.nan
    spoilt = np.isnan(demodulate(frame[:, 5:106], RATE, TONES)).any(axis=1)
    assert spoilt.tolist() == [False, False, True, False, False]


@pytest.mark.parametrize(
    "form",
    [
        *(np.dtype(code).type for code in ["i1", "u1", "u2", "i4", "i8", "u8", "f2", "g"]),
        lambda x: x.astype(">i2"),
        lambda x: np.asfortranarray(x, np.int16),
        lambda x: np.repeat(x, 2, axis=1)[:, ::2],
        lambda x: x.tolist(),
    ],
)
def test_other_forms_of_records(monkeypatch, form):
    monkeypatch.setattr(_demodulate, "_CONVERTED_AT_ONCE", 300)
    i, q = np.random.default_rng(2).integers(0, 128, (2, 7, 101))
    for records, plain in [(form(i), i), ([form(i), q.astype(np.float32)], (i, q))]:
        error = demodulate(records, RATE, TONES) - reference(plain, TONES)
        assert np.abs(error).max() < 1e-4 * 128


def test_no_shots_and_a_single_frequency():
    assert demodulate(np.empty((0, 100), np.int16), RATE, TONES).shape == (0, 3)
    np.testing.assert_allclose(demodulate([[2.0, 1, 0, 1]], 4, 1), [[1]], atol=1e-12)


def test_remembered_tables_are_bounded(monkeypatch):
    monkeypatch.setattr(_demodulate, "_tables", {})
    monkeypatch.setattr(_demodulate, "_MAX_TABLES", 4)
    monkeypatch.setattr(_demodulate, "_MAX_TABLE_BYTES", 100_000)
    for step in range(9):
        demodulate(noise(1, 100), RATE, [20e6 + step])
    assert len(_demodulate._tables) == 4
    demodulate(noise(1, 10_000), RATE, TONES)
    assert len(_demodulate._tables) == 1


@pytest.mark.parametrize(
    ("tones", "samples", "paired", "message"),
    [
        ([0, 30e6, 60e6], 500, True, r"lower \(0 Hz\) from DC"),
        ([0.05, 30e6, 60e6], 500, False, r"lower \(0.05 Hz\) from DC"),
        ([-10e6, 10e6, 30e6], 500, False, r"lower \(-10 MHz\) from the image of carrier"),
        ([20e6, 50e6, 50e6], 500, True, r"carrier \(50 MHz\) from upper \(50 MHz\)"),
        ([49.9e6, 50e6, 50.1e6], 100, True, r"from carrier .* 0.4 µs; .* lengthen"),
        ([65e6, 95e6, 125e6], 500, True, r"upper \(125 MHz\) is at or past Nyquist"),
        ([-130e6, 20e6, 50e6], 500, True, r"lower \(-130 MHz\) is at or past Nyquist"),
        ([65e6, 95e6, 124.999e6], 500, False, r"upper .* from its own image"),
        ([20e6, np.nan, 80e6], 500, True, r"carrier .* not finite"),
        (TONES, 6, False, "at least 7 samples"),
        (TONES, 0, True, "at least 4 samples"),
    ],
)
def test_tones_that_cannot_be_told_apart_are_refused_by_name(tones, samples, paired, message):
    with pytest.raises(InputError, match=message):
        check_tones(tones, RATE, samples, paired=paired, names=["lower", "carrier", "upper"])
    numbered = message.replace("lower", "tone 0").replace("carrier", "tone 1")
    with pytest.raises(InputError, match=numbered.replace("upper", "tone 2")):
        demodulate(noise(1, samples, paired), RATE, tones)


def test_the_limit_on_closeness_is_a_tenfold_noise():
    bin_width = RATE / 500
    check_tones([50e6, 50e6 + 0.057 * bin_width], RATE, 500, paired=True)
    with pytest.raises(InputError):
        check_tones([50e6, 50e6 + 0.053 * bin_width], RATE, 500, paired=True)


FLAT = np.zeros((2, 100))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"records": FLAT[0]}, r"record\[None\]"),
        ({"records": (FLAT[0], FLAT[0])}, r"record\[None\]"),
        ({"records": np.zeros((2, 2, 100))}, r"tuple \(i, q\)"),
        ({"records": (FLAT, FLAT[:1])}, "the same"),
        ({"records": (FLAT, FLAT, FLAT)}, "3 channels"),
        ({"records": (FLAT, 1j * FLAT)}, "real numbers"),
        ({"records": [[1, 2], [3]]}, "unequal length"),
        ({"records": "shots.h5"}, "give numbers"),
        ({"records": np.ma.masked_equal(FLAT, 0)}, "masked"),
        *[({"sample_rate": rate}, "sample_rate") for rate in (0, -1, np.inf, np.nan, None, "x")],
        *[({"frequencies": tones}, "frequencies") for tones in ([], [TONES], [1j], ["50 MHz"])],
        ({"weights": np.ones(100)}, r"\(3, 100\)"),
        ({"weights": np.ones((3, 100)) * [[1], [0], [1]]}, "weights of tone 1"),
        ({"weights": np.ones((3, 100)) * [[1], [1], [np.nan]]}, "weights of tone 2"),
        ({"weights": waves([30e6, 0, 0], 100)}, "tone 0 .* from tone 1"),
    ],
)
def test_bad_arguments(change, message):
    with pytest.raises(InputError, match=message):
        demodulate(**{"records": FLAT, "sample_rate": RATE, "frequencies": TONES, **change})
