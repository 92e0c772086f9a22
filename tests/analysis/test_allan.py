"""The Allan deviation of arrays."""

import numpy as np
import pytest

from pdhqubit import InputError
from pdhqubit.analysis import allan_deviation


def test_white_noise_falls_and_a_drift_rises():
    found = allan_deviation(7e9 + np.random.default_rng(0).normal(0, 2, 5000), 0.1)
    expected = 2 * np.sqrt(0.1 / found["tau_s"])
    assert found["deviation"][:5] == pytest.approx(expected[:5], rel=0.15)
    time = 0.5 * np.arange(100)
    found = allan_deviation(3 * time, time)
    assert found["tau_s"] == pytest.approx([0.5, 1, 2, 4, 8, 16])
    assert found["deviation"] == pytest.approx(3 * found["tau_s"] / np.sqrt(2))


def test_nothing_is_averaged_across_a_gap():
    values = np.r_[np.zeros(9), np.nan, np.ones(9)]
    assert not allan_deviation(values)["deviation"].any()
    assert not allan_deviation(np.delete(values, 9), np.delete(np.arange(19), 9))["deviation"].any()


@pytest.mark.parametrize(
    "arguments",
    [([1, 2],), ([1, np.nan, 2, 3],), ([1, 2, 3], 0), ([1, 2, 3], [0, 1]), ("abc",), ([1j] * 5,)],
)
def test_bad_input(arguments):
    with pytest.raises(InputError):
        allan_deviation(*arguments)
