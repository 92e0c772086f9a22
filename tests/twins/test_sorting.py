"""The twins' own searches and merges give what NumPy's do."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from pdhqubit_twins._sorting import count_below, distinct, merge

numbers = st.lists(st.integers(-6, 6), max_size=12).map(lambda x: np.array(x, np.int64))


@given(numbers)
def test_distinct(values):
    np.testing.assert_equal(distinct(values), np.unique(values, return_inverse=True))


@given(numbers.map(np.sort), numbers, st.booleans())
def test_count_below(rising, limits, or_equal):
    expected = np.searchsorted(rising, limits, "right" if or_equal else "left")
    np.testing.assert_equal(count_below(rising, limits, or_equal), expected)


@given(st.lists(numbers, min_size=1, max_size=4), st.booleans())
def test_merge(groups, in_order):
    groups = [np.sort(group) if in_order else group for group in groups]
    rows = [[value, k, n] for k, group in enumerate(groups) for n, value in enumerate(group)]
    assert merge(groups).T.tolist() == sorted(rows)
