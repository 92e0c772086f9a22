"""What the experiments on a qubit's population against time have in common."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
import xarray as xr
from pydantic import Field

from pdhqubit.analysis import Analysis, Estimate, Fit, with_errors
from pdhqubit.config import Points, Unit
from pdhqubit.engine import SweepSettings
from pdhqubit.plots import Panel, Series

Longest = Annotated[float, Unit("s", 20e-9, 20e-3)]


class TimeSettings(SweepSettings):
    longest: Longest | None = None
    points: Annotated[Points, Field(ge=10, le=2001)] = 61


def delays(longest: float, points: int) -> np.ndarray:
    """Closer together at first. That serves a short decay too, and no frequency has an alias."""
    x = np.linspace(0, 1, points)
    return longest * (0.25 * x + 0.75 * x**2)


def conclusion(
    found: xr.Dataset,
    fit: Fit,
    estimates: Mapping[str, Estimate],
    panel: tuple[str, str, tuple[Series, ...]],
    cure: str,
) -> Analysis:
    """`panel` is the title, the time axis's name and the series."""
    warnings = list(found.attrs["warnings"])
    if fit.problem:
        warnings.append(f"The fit failed: {fit.problem}. {cure}")
    elif missing := [key for key, (value, _) in estimates.items() if np.isnan(value)]:
        warnings.append(f"{missing[0]} is not resolved by this sweep. Change the setting longest.")
    title, name, series = panel
    shown = Panel(title, (f"{name} (µs)", 1e-6), ("Population of e", 1), series)
    return Analysis(with_errors(estimates), warnings, (shown,) if found.sizes["index"] else None)
