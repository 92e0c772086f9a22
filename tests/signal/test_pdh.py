from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from pdhqubit._errors import InputError
from pdhqubit.signal import demodulate, pdh_signal, scissors_phase

tone = st.complex_numbers(min_magnitude=0.01, max_magnitude=100)
tones = st.tuples(tone, tone, tone).map(np.array)
angles = st.floats(-10, 10)
ORDER = np.array([-1, 0, 1])


def same_angle(a, b):
    return np.all(np.abs(np.exp(1j * a) - np.exp(1j * b)) < 1e-12)


def test_pure_phase_modulation_gives_no_signal_and_a_phase_of_pi():
    assert pdh_signal(-0.3, 1, 0.3) == 0
    assert scissors_phase(-0.3, 1, 0.3) == np.pi


def test_turning_the_carrier_shows_in_quadrature_and_twice_in_the_scissors_phase():
    carrier = np.exp(0.2j)
    assert pdh_signal(-0.3, carrier, 0.3) == pytest.approx(0.6j * np.sin(0.2))
    assert scissors_phase(-0.3, carrier, 0.3) == pytest.approx(np.pi + 0.4)


@given(tones)
def test_a_square_law_detector_beats_at_twice_the_conjugate_signal(z):
    rate, modulation, time = 1e9, 30e6, np.arange(777) / 1e9
    field = z @ np.exp(2j * np.pi * np.outer(170e6 + modulation * ORDER, time))
    beat = demodulate(np.abs(field[None]) ** 2, rate, [modulation, 2 * modulation])[0, 0]
    detected = demodulate((field.real[None], field.imag[None]), rate, 170e6 + modulation * ORDER)
    assert pdh_signal(*detected[0]) == pytest.approx(beat.conjugate() / 2, abs=1e-8)


@given(tones, angles, angles)
def test_common_and_differential_phase_errors(z, common, differential):
    turned = z * np.exp(1j * (common + differential * ORDER))
    expected = pdh_signal(*z) * np.exp(-1j * differential)
    assert pdh_signal(*turned) == pytest.approx(expected, abs=1e-10)
    assert same_angle(scissors_phase(*turned), scissors_phase(*z))


@given(tones, st.tuples(*[st.integers(-300, 300)] * 3))
def test_the_scissors_phase_ignores_the_size_of_each_tone(z, exponents):
    phase = scissors_phase(*z * 10.0 ** np.array(exponents))
    assert 0 <= phase < 2 * np.pi
    assert same_angle(phase, np.angle(z) @ [-1, 2, -1])


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize("angle", [-0.0, -1e-300, -1e-17, -1e-15, -1e-8])
def test_a_tiny_negative_angle_stays_below_two_pi(dtype, angle):
    phase = scissors_phase(dtype(1), dtype(complex(1, angle)), dtype(1))
    assert 0 <= phase < 2 * np.pi
    assert not np.signbit(phase)


def test_zero_has_phase_zero_and_nan_stays_nan():
    assert scissors_phase(0, 1j, 1) == np.pi
    for missing in (np.nan, complex(0, np.nan), complex(np.nan, 0), complex(np.inf, 1)):
        assert np.isnan(scissors_phase(1, missing, 1))
    assert np.isnan(pdh_signal(1, np.nan, 1))


def test_many_shots_broadcast_from_any_layout():
    z = np.random.default_rng(0).normal(size=(50_001, 6)).view(complex)
    lower, carrier, upper = z[:, 0], z[:, 1].astype(np.complex64), [[2], [-1j]]
    expected = carrier * np.conj(upper) + lower * carrier.conj()
    np.testing.assert_allclose(pdh_signal(lower, carrier, upper), expected, atol=1e-13)
    phases = 2 * np.angle(carrier.astype(complex)) - np.angle(lower) - np.angle(upper)
    assert same_angle(scissors_phase(lower, carrier, upper), phases)
    assert pdh_signal([], [], []).shape == (0,)


def test_labelled_arrays_broadcast_by_name():
    carrier = xr.DataArray([1, 1j], coords={"state": ["g", "e"]}, attrs={"units": "V"})
    upper = xr.DataArray([1, 2], dims="shot")
    signal = pdh_signal(-upper, carrier, upper)
    assert signal.sel(state="e").values.tolist() == [2j, 4j]
    assert not signal.attrs
    assert scissors_phase(-1, carrier, upper).sel(state="g").values.tolist() == [np.pi, np.pi]


@pytest.mark.parametrize("function", [pdh_signal, scissors_phase])
def test_bad_tones_are_refused(function):
    with pytest.raises(InputError, match=r"\(2,\), \(3,\), \(\)"):
        function([1, 2], [1, 2, 3], 1)
    with pytest.raises(InputError, match="upper"):
        function(1, 1, None)


def test_the_example_in_the_docs():
    page = (Path(__file__).parents[2] / "docs" / "signal.md").read_text(encoding="utf-8")
    exec(page.split("```python")[1].split("```")[0], {})
