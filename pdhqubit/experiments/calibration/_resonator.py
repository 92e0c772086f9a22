"""The resonator's frequency and linewidth, from the settled part of a long, weak pulse."""

import math
from typing import Annotated

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.analysis import MIN_POINTS, TOO_FEW, Analysis, Estimate, Fit, fit_resonator
from pdhqubit.config import Points, Power, Shots, Unit, with_unit
from pdhqubit.engine import Experiment, ExperimentSettings, Plan, Point, Section, Setup
from pdhqubit.experiments._shared._pulses import one_tone, readout_shot
from pdhqubit.experiments.calibration._shared._calibration import (
    MEGAHERTZ,
    MILLIVOLTS,
    caption,
    conclude,
    frequency_axis,
    qubit_key,
)
from pdhqubit.experiments.calibration._shared._tuning import (
    REFERENCES,
    SWEEP_POWER,
    iq_reach,
    mean_tones,
    need_heterodyne,
    phase_reference,
    read_means,
    rotations,
    step_request,
    window,
)
from pdhqubit.plots import Panel, Series
from pdhqubit.pulses import Tone
from pdhqubit.storage import Axis, Column, StoredRun

_USUAL_SPAN = 24e6
_POINTS_A_LINEWIDTH = 2.5
_WINDOW = 4e-6
_LONGEST_SETTLING = 20e-6
_COLUMNS = (Column("carrier_size", "Amplitude", "V"), Column("carrier", "Carrier", "V", True))


class Settings(ExperimentSettings):
    span: Annotated[float, Unit("Hz", 50e3, 1e9)] | None = None
    points: Points | None = None
    power: Power = SWEEP_POWER
    shots: Shots = 150


def plan(setup: Setup[Settings]) -> Plan:
    need_heterodyne(setup.wiring, "resonator")
    settings, (_, qubit) = setup.settings, setup.config.qubit(setup.settings.qubit)
    generator, span = qubit.resonator_frequency, _span(setup)
    count = settings.points or max(round(_POINTS_A_LINEWIDTH * span / qubit.linewidth), 40) + 1
    if count < MIN_POINTS:
        raise InputError(f"resonator: points: the fit needs at least {MIN_POINTS}. Take more.")
    settling = min(round(6 / (math.pi * qubit.linewidth), 7), _LONGEST_SETTLING)
    settled = window(setup, settling, _WINDOW)
    reference = phase_reference(setup, generator, settings.power)
    points = []
    for frequency in (generator + np.linspace(-span / 2, span / 2, count)).tolist():
        shot = readout_shot([one_tone(Tone(frequency, settings.power))], settling + _WINDOW)
        request = step_request(setup, [shot], generator, window=settled)
        points.append(Point("sweep", {"frequency": frequency}, request, reference=reference))
    sweep = Section("sweep", (Axis("frequency", "Frequency", "Hz", count),), _COLUMNS, mean_tones)
    return Plan((sweep, REFERENCES), points)


def _span(setup: Setup[Settings]) -> float:
    """By default the sweep stops halfway to the next qubit's resonator."""
    widest, (name, qubit) = 2 * iq_reach(setup.wiring), setup.config.qubit(setup.settings.qubit)
    if (span := setup.settings.span) is None:
        others = (q.resonator_frequency for key, q in setup.config.qubits.items() if key != name)
        gaps = (max(abs(f - qubit.resonator_frequency), 4 * qubit.linewidth) for f in others)
        return min(max(_USUAL_SPAN, 10 * qubit.linewidth), widest, *gaps)
    if span > widest:
        raise InputError(
            f"resonator: span: the station's IF and sample rate allow {with_unit(widest, 'Hz')}. "
            "Narrow it, and move the config's resonator_frequency to search further."
        )
    return span


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    qubit = setup.config.qubit(setup.settings.qubit)[1]
    frequency, means = run.summary()["frequency"].values, read_means(run, "sweep")
    fit = _fit(frequency, means.mean * rotations(run, "sweep"))
    resonance, linewidth = fit["resonator_frequency_hz"], fit["linewidth_hz"]
    changes: dict[str, object] = {
        qubit_key(setup, "resonator_frequency"): resonance,
        qubit_key(setup, "linewidth"): linewidth,
    }
    if qubit.carrier_frequency is not None:  # it keeps its place beside the resonance
        carrier = qubit.carrier_frequency + resonance.value - qubit.resonator_frequency
        changes[qubit_key(setup, "carrier_frequency")] = Estimate(carrier, resonance.error)
    origin = round(qubit.resonator_frequency, -6)
    panel = Panel(
        caption("Resonator", resonance, "MHz", MEGAHERTZ),
        frequency_axis("Frequency", origin),
        ("Amplitude (mV)", MILLIVOLTS),
        (Series(frequency, np.abs(means.mean), means.sigma, None if fit.problem else fit.curve),),
        (resonance.value,),
        origin,
    )
    return conclude(
        setup,
        {"resonator_frequency_hz": resonance, "linewidth_hz": linewidth},
        changes,
        [panel] if frequency.size else [],
        fit.problem,
        "Correct the config's resonator_frequency, or raise the setting span, points or shots.",
    )


def _fit(frequency: np.ndarray, s21: np.ndarray) -> Fit:
    if frequency.size < MIN_POINTS:
        return TOO_FEW
    hanger = fit_resonator(frequency, s21)
    found = hanger.results
    if found["status"] == "no_resonance":
        return Fit(problem="there is no resonance in the sweep")
    keys = ("resonator_frequency_hz", "linewidth_hz")
    estimates = {key: Estimate(found[key], found[f"{key}_err"]) for key in keys}
    resonance, width = estimates.values()
    room = min(resonance.value - frequency[0], frequency[-1] - resonance.value)
    return (
        Fit(estimates, lambda at: np.abs(hanger.details.model(at)))
        .unless(found["conjugated"] or not found["q_coupling"], "the feature is no hanger's dip")
        .unless(room < width.value, "the resonance is at the sweep's end")
        .unless(width.value < frequency[1] - frequency[0], "the dip is narrower than a step")
        .unless(width.error > 0.15 * width.value, "the dip is too faint")
    )


EXPERIMENT = Experiment("resonator", Settings, plan, analyze, description=__doc__, calibrates=True)
