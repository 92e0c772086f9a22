"""The PDH signal and the scissors phase of three-tone shots, with or without labels."""

from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.analysis._readout import analyze_readout
from pdhqubit.analysis._result import Analysis
from pdhqubit.signal import TONES, pdh_signal, scissors_phase


def per_shot(shots: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The PDH signal and the scissors phase in radians. Both are NaN where a tone is missing."""
    tones = np.array([shots[tone].to_numpy() for tone in TONES], complex)
    tones[:, ~np.isfinite(tones).all(axis=0)] = np.nan
    return pdh_signal(*tones), scissors_phase(*tones)


def reconstruct(shots: xr.Dataset) -> Analysis:
    """The mean signals under `mean`, and the results of `analyze_readout` if g and e are there."""
    pdh, scissors = per_shot(shots)
    usable = np.isfinite(pdh)
    # A sweep that was stopped early leaves cells of zeros or NaN; the others still count.
    if not np.any(shots["carrier"].to_numpy()[usable]):
        blank = {"fidelity": None, "shots": None, "mean": None}
        return Analysis(blank, ["Nothing was recorded: the tones are zero, blank or NaN."])
    prepared = shots["prepared"].to_numpy() if "prepared" in shots else np.full(pdh.size, -1)
    groups = {name: rows for k, name in enumerate("ge") if (rows := usable & (prepared == k)).any()}
    mean = {
        name: _means(pdh[rows], scissors[rows])
        for name, rows in (groups or {"all": usable}).items()
    }
    if len(groups) == 2:
        readout = analyze_readout(shots)
        return Analysis(readout.results | {"mean": mean}, readout.warnings, readout.details)
    why = f"there are shots of {next(iter(groups))} only" if groups else "the shots have no labels"
    warnings = [f"No fidelity: {why}."]
    if lost := int((~usable).sum()):
        warnings.append(f"Dropped {lost} of {usable.size} shots that are NaN or infinite.")
    counts = {name: int(rows.sum()) for name, rows in (groups or {"all": usable}).items()}
    return Analysis({"fidelity": None, "shots": counts, "mean": mean}, warnings)


def _means(pdh: np.ndarray, scissors: np.ndarray) -> dict[str, Any]:
    """The products are averaged, not the tones, whose phases need not repeat from shot to shot."""

    def error(values: np.ndarray) -> float | None:
        return float(values.std(ddof=1) / np.sqrt(values.size)) if values.size > 1 else None

    resultant = np.exp(1j * scissors).mean()
    across = np.sin(scissors - np.angle(resultant)) / max(abs(resultant), 1e-12)
    return {
        "pdh_i": float(pdh.real.mean()),
        "pdh_i_err": error(pdh.real),
        "pdh_q": float(pdh.imag.mean()),
        "pdh_q_err": error(pdh.imag),
        "scissors_deg": float(np.degrees(np.angle(resultant)) % 360),
        "scissors_deg_err": error(np.degrees(across)),
    }
