import numpy as np
import pytest

from pdhqubit.analysis import rows, written
from pdhqubit.plots import plot_panels
from pdhqubit.plots._panel import Panel, Series


@pytest.mark.parametrize("missing", [np.nan, np.inf])
def test_a_value_or_error_that_is_not_finite_is_written_as_missing(missing):
    results = {"t1_s": missing, "t2_s": 2e-6, "t2_s_err": missing}
    assert list(rows(results)) == [("t1_s", "none"), ("t2_s", "2 µs")]
    assert (written(missing, 0.1), written(0.5, missing)) == ("none", "0.5")


def test_every_series_of_a_panel_is_drawn():
    series = tuple(Series(np.arange(3), np.full(3, k), label=str(k)) for k in range(9))
    (axes,) = plot_panels([Panel("", ("x", 1), ("y", 1), series)]).axes
    assert len(axes.lines) == 9
