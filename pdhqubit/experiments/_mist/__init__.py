"""Measurement-induced state transitions: what a probe does between two measurements."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError as InputError
from pdhqubit._errors import RunError
from pdhqubit.analysis import Analysis, peak_photons
from pdhqubit.config import Qubit
from pdhqubit.engine import (
    NUMBER,
    Experiment,
    Plan,
    Point,
    Section,
    Setup,
    swept_axis,
)
from pdhqubit.experiments._mist._analysis import Example, Scan, analyze_mist, shown_points
from pdhqubit.experiments._mist._pulses import measurement_power, mist_request, probe_pulse
from pdhqubit.experiments._mist._reference import Reference, fit_reference, resampled
from pdhqubit.experiments._mist._settings import Settings
from pdhqubit.experiments._mist._states import STATES, Classifier, conditional
from pdhqubit.experiments._shared._needs import require_heterodyne, require_time_stamps
from pdhqubit.storage import Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCAN, REFERENCES = "scan", "references"
_OUTCOMES = {
    f"p_{STATES[j]}_given_{STATES[i]}": (i, j)
    for i, j in ((0, 2), (1, 2), (0, 0), (0, 1), (1, 0), (1, 1))
}
_ONE_TONE = (
    "The probe is one tone, so this is no safe limit for PDH readout: the fields of three tones "
    "add, and ionise the qubit at a lower power. Measure that with --set probe=three-tone."
)
# For each kind of probe
_DETUNING = {"tone": "Probe below the carrier", "three-tone": "Modulation frequency"}
_POWER = {"tone": "Probe power", "three-tone": "Sideband power"}
_DRIFT = Column("phase_drift", "Phase drift since the reference", "deg")
_REFERENCE_COLUMNS = (
    Column("o_share", "Share of o after the probe"),
    Column("bic_gain", "BIC of two clusters less that of three"),
    Column("silhouette", "Silhouette of three clusters"),
    *(Column(f"centre_{state}", f"Centre of {state}", "V", complex=True) for state in STATES),
)


def plan(setup: Setup[Settings]) -> Plan:
    settings = setup.settings
    require_heterodyne(setup, "mist")
    require_time_stamps(setup, "mist")
    resonant = mist_request(setup, 0.0, settings.reference_power)
    points = []
    for detuning in settings.detunings:
        reference = Point(REFERENCES, {}, resonant, notes={"detuning": detuning})
        for power in settings.powers:
            at = {"detuning": detuning, "power": power}
            points.append(
                Point(SCAN, at, mist_request(setup, detuning, power), reference=reference)
            )
    return Plan(_sections(settings, _Latest(setup.qubit)), points)


class _Latest:
    """The newest reference of a run in progress, fitted once for all the points that follow it."""

    def __init__(self, qubit: Qubit) -> None:
        self._shift = qubit.dispersive_shift
        self._reference = Reference(None)

    def summarize_reference(self, shots: xr.Dataset, *_: object) -> Mapping[str, complex]:
        # Should the fit raise, the loop would carry on, and must not use the last reference.
        self._reference = Reference(None, problem="could not be fitted. Check the readout.")
        self._reference = fit_reference(*_measurements(shots), self._shift)
        clusters, classifier = self._reference.clusters, self._reference.classifier
        summary: dict[str, complex] = {column.name: math.nan for column in _REFERENCE_COLUMNS}
        if clusters is not None:
            summary["o_share"], summary["bic_gain"] = clusters.weights[1, 2], clusters.bic_gain
            summary["silhouette"] = clusters.silhouettes[1]
        if classifier is not None:
            summary |= {f"centre_{s}": z for s, z in zip(STATES, classifier.centres, strict=True)}
        return summary

    def verify(self, run: StoredRun) -> None:
        if self._reference.problem:
            raise RunError(f"Reference {run.count(REFERENCES) - 1} {self._reference.problem}")

    def summarize_point(self, shots: xr.Dataset, *_: object) -> Mapping[str, complex]:
        if (classifier := self._reference.classifier) is None:
            return dict.fromkeys([*_OUTCOMES, _DRIFT.name], math.nan)
        counts, drift = _classified(classifier, shots)
        probability = conditional(counts).probability
        summary = {name: probability[outcomes] for name, outcomes in _OUTCOMES.items()}
        return summary | {_DRIFT.name: math.degrees(drift)}


def _sections(settings: Settings, latest: _Latest) -> tuple[Section, Section]:
    detuning = Column("detuning", _DETUNING[settings.probe], "Hz")
    power = Column("power", _POWER[settings.probe], "dBm")
    values = {detuning: settings.detunings, power: settings.powers}
    swept = [column for column in values if len(values[column]) > 1] or [power]
    axes = tuple(swept_axis(column, values[column], in_map=len(swept) > 1) for column in swept)
    columns = (
        *(Column(name, f"p({STATES[j]}|{STATES[i]})") for name, (i, j) in _OUTCOMES.items()),
        _DRIFT,
        *(column for column in values if column not in swept),
    )
    return (
        Section(SCAN, axes, columns, latest.summarize_point),
        Section(
            REFERENCES,
            (NUMBER,),
            (*_REFERENCE_COLUMNS, detuning),
            latest.summarize_reference,
            histograms=("first", "second"),
            verify=latest.verify,
        ),
    )


def _measurements(shots: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    return shots["first"].values, shots["second"].values


def _classified(classifier: Classifier, shots: xr.Dataset) -> tuple[np.ndarray, float]:
    """The joint counts, and the drift that was taken out."""
    first, second = _measurements(shots)
    drift = classifier.drift(first)
    return classifier.counts(first, second, drift), drift


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    settings, qubit = setup.settings, setup.qubit
    references = [
        fit_reference(*_measurements(shots), qubit.dispersive_shift)
        for shots in run.each_point(REFERENCES)
    ]
    taken, scanned = run.summary(REFERENCES), run.summary(SCAN)
    latest = np.searchsorted(taken["point"].values, scanned["point"].values) - 1
    in_phase = taken["segment"].values[latest] == scanned["segment"].values
    counts = np.zeros((len(settings.detunings) * len(settings.powers), 3, 3), int)
    drifts = np.zeros(len(counts))
    grid, seconds = shown_points(len(settings.detunings), len(settings.powers)), {}
    for index, shots in enumerate(run.each_point(SCAN)):
        if in_phase[index] and (classifier := references[latest[index]].classifier):
            counts[index], drifts[index] = _classified(classifier, shots)
            if (place := divmod(index, len(settings.powers))) in grid:
                turned = shots["second"].values * np.exp(-1j * drifts[index])
                seconds[place] = classifier.standard(turned)
    scan = Scan(
        np.array(settings.detunings),
        np.array(settings.powers),
        counts.reshape(len(settings.detunings), -1, 3, 3),
        drifts,
        qubit.linewidth,
        settings.probe == "three-tone",
        seconds,
    )
    shown = next((k for k, reference in enumerate(references) if reference.classifier), 0)
    example = Example(*_measurements(run.shots(shown, REFERENCES)), references[shown].classifier)
    again = (
        resampled(example.first, example.second, qubit.dispersive_shift)
        if example.classifier
        else []
    )
    analysis = analyze_mist(scan, references, example, again)
    analysis.results["measurement_power_dbm"] = measurement_power(setup)
    if qubit.input_loss is not None:
        for entry in analysis.results["transitions"]:
            entry |= _in_photons(setup, entry)
    if lost := run.count(SCAN) - np.count_nonzero(counts.any(axis=(1, 2))):
        analysis.warnings.append(f"{lost} of the points have no usable reference and are left out.")
    if settings.probe == "tone":
        analysis.warnings.append(_ONE_TONE)
    return analysis


def _in_photons(setup: Setup[Settings], transition: Mapping[str, Any]) -> dict[str, float | None]:
    """The probe's peak photon number at a transition, or at the bound on it."""

    def photons(power: float) -> float:
        return peak_photons(setup.qubit, *probe_pulse(setup, transition["detuning_hz"], power)) or 0

    found: dict[str, float | None] = {"photons": None, "photons_err": None}
    if (power := transition["power_dbm"]) is not None:
        error = transition["power_dbm_err"]
        found["photons"] = photons(power)
        found["photons_err"] = (photons(power + error) - photons(power - error)) / 2
    bounds = [name for name in ("above", "below") if f"{name}_dbm" in transition]
    return found | {f"{name}_photons": photons(transition[f"{name}_dbm"]) for name in bounds}


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._mist._plot import plot_mist

    return plot_mist(analysis)


EXPERIMENT = Experiment("mist", Settings, plan, analyze, plot, description=__doc__)
