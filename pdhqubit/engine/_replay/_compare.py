"""Sets a run's results beside those of its replay."""

import math
import platform
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdhqubit._errors import InputError, suggestion
from pdhqubit.analysis import leaves
from pdhqubit.engine._run import Run
from pdhqubit.storage import StoredRun

_SIGMAS = 4
_ROUNDING = 1e-6  # relative; the shots' times pass through the computer's clock

# The results that say whether a rack and its twins agree, and by how much they may differ beyond
# their errors. Others, such as volts or a generator's frequency offset, depend on the rack.
_TOLERANCES = {
    r"(qubits\.\w+\.)?fidelity\.\w+": 0.03,
    r"(differential|scissors)_rms_deg": 0.5,
    r"(resonator_frequency|zero_crossing|dispersive_shift|carrier_frequency)_hz": 50e3,
    r"linewidth_hz": 60e3,
    r"(qubit_)?frequency_hz": 500e3,
    r"t1_s": 3e-6,
    r"time_of_flight_s": 20e-9,
    r"pi_power_dbm": 0.5,
    r"residual_phase_deg": 1.0,
    r"residual_imbalance": 0.01,
    r"pdh_distortion": 0.3,
    r"scissors_distortion_deg": 3.0,
    r"amplitude_exponent": 0.05,
    r"transitions\[\d+\]\.power_dbm|tolerated_sideband_dbc": 3.0,
    r"heterodyne_gain_db": 1.5,
    r"(\w+_)?population": 0.05,
    r"detuning_hz|mean_frequency_hz": 50e3,
    r"t2_s": 3e-6,
    r"rabi_frequency_hz": 300e3,
    r"image_ratio": 0.005,
    r"leakage_[iq]_percent|gain_imbalance_db": 0.05,
    r"quadrature_error_deg": 0.3,
    r"window_(start|length)_s": 200e-9,
    r"qnd_fidelity": 0.03,
    r"leakage_per_readout": 0.003,
    r"lock_lost": 0.0,
    r"input_loss_db": 1.0,
    r"(quantum|bultink)_efficiency": 0.03,
}


@dataclass(frozen=True)
class Row:
    name: str
    stored: Any
    stored_err: Any
    replayed: Any
    replayed_err: Any
    tolerance: float | None  # None for a result that is shown and not judged
    agrees: bool | None


@dataclass(frozen=True)
class Comparison:
    inexact_because: str | None  # None if the very same shots are demanded
    same_shots: bool
    rows: list[Row]

    @property
    def match(self) -> bool:
        verdicts = [row.agrees for row in self.rows if row.agrees is not None]
        if self.inexact_because is None:
            return self.same_shots and all(verdicts)
        return bool(verdicts) and all(verdicts)


def compare(stored: Run, replayed: Run, tolerances: Mapping[str, float]) -> Comparison:
    inexact = _why_inexact(stored._stored, replayed._stored)
    again = {name: (value, error) for name, value, error in leaves(replayed.results)}
    rows = []
    for name, value, error in leaves(stored.results):
        other, other_error = again.get(name, (None, None))
        if (
            isinstance(value, float)
            or isinstance(other, float)
            or _usual_tolerance(name) is not None
        ):
            elements = _elements(value, error, other, other_error)
            rows.append(
                max((_row(name, one, inexact, tolerances) for one in elements), key=_badness)
            )
    return Comparison(inexact, _same_shots(stored._stored, replayed._stored), rows)


def _elements(*columns: Any) -> Iterator[tuple[Any, ...]]:
    """Value, error, replayed value and its error, for each element of results that are lists."""
    lengths = [len(column) for column in columns if isinstance(column, list)]
    for index in range(max(lengths, default=0)):
        yield from _elements(
            *(c[index] if isinstance(c, list) and index < len(c) else None for c in columns)
        )
    if not any(lengths):
        yield tuple(None if column == [] else column for column in columns)


def _row(
    name: str, numbers: tuple[Any, ...], inexact: str | None, given: Mapping[str, float]
) -> Row:
    value, error, other, other_error = numbers
    tolerance = _tolerance(name, value, (error, other_error), inexact, given)
    agrees = None if tolerance is None else _agree(value, other, tolerance)
    return Row(name, value, error, other, other_error, tolerance, agrees)


def _badness(row: Row) -> tuple[bool, float]:
    """A list is shown by its worst element."""
    if row.stored is None or row.replayed is None:
        return row.agrees is False, -math.inf
    return row.agrees is False, abs(row.stored - row.replayed) - (row.tolerance or 0.0)


def check_names(run: Run, tolerances: Mapping[str, float]) -> None:
    known = [name for name, _, _ in leaves(run.results)]
    for name in tolerances.keys() - set(known):
        raise InputError(
            f"--tolerance {name}: the run has no such result. {suggestion(name, known)}"
        )


def _why_inexact(stored: StoredRun, replayed: StoredRun) -> str | None:
    before, now = stored.record, replayed.record
    if not stored.simulated:
        return "the run is from hardware"
    if before["resumes"]:
        return "the run was resumed"
    same_format = stored.format_version == replayed.format_version
    if not same_format or any(before[key] != now[key] for key in ("versions", "python")):
        return "the run was taken with other versions"
    if before["writer"]["host"] != platform.node():
        return "the run was taken on another machine"
    if any(value for key, value in before["wiring"].items() if key.endswith("_adapter")):
        return "the run was taken with adapters of the lab's own"
    return None


def _usual_tolerance(name: str) -> float | None:
    return next((size for names, size in _TOLERANCES.items() if re.fullmatch(names, name)), None)


def _tolerance(
    name: str, value: Any, errors: tuple[Any, Any], inexact: str | None, given: Mapping[str, float]
) -> float | None:
    if name in given:
        return given[name]
    if inexact is None:
        return _ROUNDING * abs(value or 0.0)
    if (usual := _usual_tolerance(name)) is None:
        return None
    return usual + _SIGMAS * math.hypot(*(error or 0.0 for error in errors))


def _agree(value: Any, other: Any, tolerance: float) -> bool:
    if value is None or other is None:
        return value is other
    return bool(abs(value - other) <= tolerance)


def _same_shots(stored: StoredRun, replayed: StoredRun) -> bool:
    if stored.counts != replayed.counts:
        return False
    return all(
        name in again and np.array_equal(values, again[name], equal_nan=True)
        for section in stored.sections
        for shots, again in zip(
            stored.each_point(section), replayed.each_point(section), strict=True
        )
        for name, values in shots.items()
        if name != "time"
    )
