"""Measurement-induced state transitions: what a probe does between two measurements."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated

import numpy as np
import xarray as xr
from pydantic import Field, field_validator

from pdhqubit._errors import InputError, RunError
from pdhqubit.analysis import Analysis
from pdhqubit.config import Microwave, Power, Qubit, Several, Shots, Unit
from pdhqubit.engine import (
    NUMBER,
    Experiment,
    ExperimentSettings,
    Plan,
    Point,
    Section,
    Setup,
    swept_axis,
)
from pdhqubit.experiments._mist._analysis import Example, Scan, analyze_mist
from pdhqubit.experiments._mist._reference import Reference, fit_reference
from pdhqubit.experiments._mist._states import STATES, Classifier, conditional
from pdhqubit.experiments._shared._pulses import one_tone, readout_shot, request, rotation
from pdhqubit.pulses import Pulse, Record, Request, Shot, Tone
from pdhqubit.storage import Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SCAN, REFERENCES = "scan", "references"
# The paper's carrier, as a share of the way from g's resonance to e's: all three states differ.
_TOWARDS_E = 800 / 1189
_PROBE_EDGE = 100e-9  # square edges would ring the resonator from 20 MHz away
# The generator's level suits the strongest probe, so its leakage rivals the weakest. It sits this
# far above every tone, where neither leakage nor images reach the resonator.
_GENERATOR_OFFSET = 25e6
_OUTCOMES = {
    f"p_{STATES[j]}_given_{STATES[i]}": (i, j)
    for i, j in ((0, 2), (1, 2), (0, 0), (0, 1), (1, 0), (1, 1))
}
_DETUNING = Column("detuning", "Probe below the carrier", "Hz")
_POWER = Column("power", "Probe power", "dBm")
_DRIFT = Column("phase_drift", "Phase drift since the reference", "deg")
_REFERENCE_COLUMNS = (
    Column("o_share", "Share of o after the probe"),
    Column("bic_gain", "BIC of two clusters less that of three"),
    Column("silhouette", "Silhouette of three clusters"),
    *(Column(f"centre_{state}", f"Centre of {state}", "V", complex=True) for state in STATES),
    _DETUNING,
)


class Settings(ExperimentSettings):
    detunings: Several[Annotated[float, Unit("Hz", -200e6, 400e6)]] = (
        0.0, 1e6, 2e6, 3e6, 4e6, 5e6, 10e6, 20e6, 40e6,
    )  # fmt: skip
    powers: Several[Power] = tuple(map(float, range(-50, -9)))
    shots: Annotated[Shots, Field(ge=200)] = 5000  # fewer cannot show three clusters
    carrier_power: Power = -42.0
    reference_power: Power = -36.0
    carrier_frequency: Microwave | None = None
    probe_duration: Annotated[float, Unit("s", 2 * _PROBE_EDGE, 50e-6)] = 2e-6
    wait: Annotated[float, Unit("s", 1e-6, 50e-6)] = 4e-6  # either side of the probe

    @field_validator("detunings", "powers")
    @classmethod
    def _rising(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        return tuple(sorted(set(values)))

    @field_validator("detunings")
    @classmethod
    def _have_their_unit(cls, values: tuple[float, ...]) -> tuple[float, ...]:
        if bare := [value for value in values if 0 < abs(value) < 1e3]:
            raise ValueError(f"{bare[0]:g} Hz is under 1 kHz. Give its unit, as in {bare[0]:g} MHz")
        return values


def plan(setup: Setup[Settings]) -> Plan:
    settings = setup.settings
    if setup.wiring.square_law:
        raise InputError(
            "--station: mist tells g, e and o apart by the carrier's phase, which a square-law "
            "detector does not give. Use a heterodyne station."
        )
    resonant = _request(setup, 0.0, settings.reference_power)
    points = []
    for detuning in settings.detunings:
        reference = Point(REFERENCES, {}, resonant, notes={"detuning": detuning})
        for power in settings.powers:
            at = {"detuning": detuning, "power": power}
            points.append(Point(SCAN, at, _request(setup, detuning, power), reference=reference))
    return Plan(_sections(settings, _Latest(_qubit(setup))), points)


def _qubit(setup: Setup[Settings]) -> Qubit:
    return setup.config.qubit(setup.settings.qubit)[1]


def _request(setup: Setup[Settings], detuning: float, power: float) -> Request:
    settings, qubit, duration = setup.settings, _qubit(setup), setup.config.readout.duration
    carrier = settings.carrier_frequency or round(
        qubit.resonator_frequency + _TOWARDS_E * qubit.dispersive_shift
    )
    tone = Tone(carrier, settings.carrier_power)
    drive = [rotation(qubit, math.pi / 2)]
    first = readout_shot([one_tone(tone, "first")], duration, drive=drive, after=qubit.pi_duration)
    probe = Pulse(
        first.readout[0].end + settings.wait,
        settings.probe_duration,
        (Tone(carrier - detuning, power),),
        edge=_PROBE_EDGE,
    )
    second = Pulse(probe.end + settings.wait, duration, (tone,))
    # The probe would clip the digitizer, and falls between the two records.
    records = (*first.records, Record(second.start, (("second", carrier),)))
    shot = Shot((*first.readout, probe, second), records, first.drive)
    offset = _GENERATOR_OFFSET + 1e6 * math.ceil(max(0.0, -min(settings.detunings)) / 1e6)
    return request(
        setup.config,
        [shot],
        settings.shots,
        carrier + offset,
        intermediate_frequency=setup.wiring.intermediate_frequency + offset,
    )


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
    values = {_DETUNING: settings.detunings, _POWER: settings.powers}
    swept = [column for column in values if len(values[column]) > 1] or [_POWER]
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
            _REFERENCE_COLUMNS,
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
    settings, qubit = setup.settings, _qubit(setup)
    references = [
        fit_reference(*_measurements(shots), qubit.dispersive_shift)
        for shots in run.each_point(REFERENCES)
    ]
    taken, scanned = run.summary(REFERENCES), run.summary(SCAN)
    latest = np.searchsorted(taken["point"].values, scanned["point"].values) - 1
    in_phase = taken["segment"].values[latest] == scanned["segment"].values
    counts = np.zeros((len(settings.detunings) * len(settings.powers), 3, 3), int)
    drifts = np.zeros(len(counts))
    for index, shots in enumerate(run.each_point(SCAN)):
        if in_phase[index] and (classifier := references[latest[index]].classifier):
            counts[index], drifts[index] = _classified(classifier, shots)
    scan = Scan(
        np.array(settings.detunings),
        np.array(settings.powers),
        counts.reshape(len(settings.detunings), -1, 3, 3),
        drifts,
        qubit.linewidth,
    )
    shown = next((k for k, reference in enumerate(references) if reference.classifier), 0)
    example = Example(*_measurements(run.shots(shown, REFERENCES)), references[shown].classifier)
    analysis = analyze_mist(scan, references, example)
    if lost := run.count(SCAN) - np.count_nonzero(counts.any(axis=(1, 2))):
        analysis.warnings.append(f"{lost} of the points have no usable reference and are left out.")
    return analysis


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._mist._plot import plot_mist

    return plot_mist(analysis)


EXPERIMENT = Experiment("mist", Settings, plan, analyze, plot, description=__doc__)
