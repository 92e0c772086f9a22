"""The qubits' own results, joined by their crosstalk and the plan of their tones."""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from pdhqubit.analysis import Analysis
from pdhqubit.engine import Setup
from pdhqubit.experiments._single_shot._crosstalk import crosstalk
from pdhqubit.experiments._single_shot._qubits import channels_of
from pdhqubit.pulses import Comb, Request, intermodulation, readout_tones, third_order
from pdhqubit.storage import Column

NOTES = (
    Column("generator_frequency", "Readout generator's frequency", "Hz"),
    Column("lo_frequency", "LO frequency", "Hz"),
    Column("drive_frequency", "Drive generator's frequency", "Hz"),
    Column("crest_factor", "Crest factor", "dB"),
)
_SIGNIFICANT = 4.0  # standard errors; there are up to 56 entries
_HARMFUL = 0.005


class Together(NamedTuple):
    """What the figure needs beside the results."""

    qubits: dict[str, Analysis]
    tones: NDArray[np.float64]  # (qubits, 3), in Hz
    powers: NDArray[np.float64]  # the same, in dBm
    resonances: NDArray[np.float64]  # (qubits, 2), in g and in e


def tone_plan(setup: Setup, request: Request) -> dict[str, float]:
    """The `NOTES` that apply."""
    generator, intermediate = request.readout_frequency, request.intermediate_frequency
    notes = {
        "generator_frequency": generator,
        "lo_frequency": None if intermediate is None else generator - intermediate,
        "drive_frequency": request.drive_frequency,
        "crest_factor": readout_tones(
            channels_of(setup), setup.config, not setup.wiring.square_law
        )[1],
    }
    return {name: value for name, value in notes.items() if value is not None}


def joined(qubits: dict[str, Analysis], summary: xr.Dataset, setup: Setup) -> Analysis:
    # Timing errors scramble the PDH signal, so it would show no crosstalk however much there was.
    method = "scissors" if setup.settings.condition == "timing" else "pdh"
    comb, window = Comb.of(channels_of(setup)), setup.config.readout.window_length
    warnings = _merged_warnings(qubits)
    if products := intermodulation(comb, window):
        warnings.append(f"No modulation frequencies were found to avoid this: {products}.")
    plan = {
        f"{c.name}_{c.unit.lower()}": float(summary[c.name][0]) for c in NOTES if c.name in summary
    }
    plan["third_order_dbc"] = float(20 * np.log10(third_order(comb, window).max()))
    results = {
        "qubits": {name: analysis.results for name, analysis in qubits.items()},
        **_crosstalk(qubits, method, warnings),
        "plan": plan,
    }
    if results["crosstalk"] is None:
        return Analysis(results, warnings)
    tones, powers = comb.frequency.reshape(-1, 3), 20 * np.log10(comb.amplitude).reshape(-1, 3)
    resonances = np.array([channel.resonances for channel in comb.channels])
    return Analysis(results, warnings, Together(qubits, tones, powers, resonances))


def _merged_warnings(qubits: dict[str, Analysis]) -> list[str]:
    owners: dict[str, list[str]] = {}
    for name, analysis in qubits.items():
        for warning in analysis.warnings:
            owners.setdefault(warning, []).append(name)
    return [f"{', '.join(names)}: {warning}" for warning, names in owners.items()]


def _crosstalk(qubits: dict[str, Analysis], method: str, warnings: list[str]) -> dict[str, Any]:
    keys = ("crosstalk", "crosstalk_err", "largest_crosstalk", "largest_crosstalk_err")
    found: list[Any] = [(analysis.details or {}).get(method) for analysis in qubits.values()]
    if None in found:
        return dict.fromkeys(keys) | {"crosstalk_method": method}
    matrix, errors = crosstalk(
        np.array([one.prepared for one in found]), np.array([one.assigned for one in found])
    )
    sizes = np.abs(matrix) * (1 - np.eye(len(matrix)))
    names = list(qubits)
    for read, driven in np.argwhere(sizes > np.maximum(_SIGNIFICANT * errors, _HARMFUL)):
        warnings.append(
            f"Crosstalk: preparing {names[driven]} in e changes how often {names[read]} is read "
            f"as e by {100 * matrix[read, driven]:+.1f} ± {100 * errors[read, driven]:.1f} points."
        )
    worst = np.unravel_index(sizes.argmax(), sizes.shape)
    quantities = matrix.tolist(), errors.tolist(), float(matrix[worst]), float(errors[worst])
    return dict(zip(keys, quantities, strict=True)) | {"crosstalk_method": method}
