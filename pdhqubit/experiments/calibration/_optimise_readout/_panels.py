"""Error and leakage against power and against length."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from pdhqubit.analysis import written
from pdhqubit.plots import Panel, Series


def panels(trials: xr.Dataset, check: Mapping[str, float] | None) -> list[Panel]:
    """Trials differ in shape too, so power is the one that fills the chosen pulse equally."""
    chosen = check or {name: float(trials[name][0]) for name in ("level", "carrier_power")}
    power = trials["level"].values + chosen["carrier_power"] - chosen["level"]
    scan = trials["length_scan"].values == 1
    if scan.any():  # and the trials that the scans were about
        near = np.abs(trials["level"].values - trials["level"].values[scan][-1]) < 0.2
        lengths = scan | near
    else:
        lengths = ~scan
    axes = {
        "carrier_power": (("Carrier power, at equal photons (dBm)", 1.0), power, ~scan),
        "duration": (("Pulse length (µs)", 1e-6), trials["duration"].values, lengths),
    }
    drawn = []
    for name, label in (("error", "Heralded error"), ("leakage", "Leakage per readout")):
        y, error = trials[name].values, trials[f"{name}_err"].values
        for key, (axis, x, shown) in axes.items():
            series = [Series(x[shown], y[shown], error[shown], label="Search")]
            title = f"{label}: no pulse confirmed"
            if check:
                at, value, spread = (np.array([check[k]]) for k in (key, name, f"{name}_err"))
                series.append(Series(at, value, spread, label="Chosen, on fresh shots"))
                title = f"{label}: {written(100 * check[name], 100 * check[f'{name}_err'])} %"
            marks = (check[key],) if check else ()
            drawn.append(Panel(title, axis, (f"{label} (%)", 0.01), tuple(series), marks))
    return drawn
