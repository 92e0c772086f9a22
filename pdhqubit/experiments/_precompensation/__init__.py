"""Measure how the sidebands arrive, correct how they are generated, and measure again."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from pdhqubit.analysis import Analysis
from pdhqubit.config import Config, Modulation, Power, Precompensation, PulseLength, Qubit, Shots
from pdhqubit.engine import Experiment, ExperimentSettings, Plan, Point, Section, Setup
from pdhqubit.experiments._precompensation._analysis import Arrival, arrival, lines_alone
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments._shared._powers import peak, tuned
from pdhqubit.experiments._shared._settled import settled_duration, settled_window
from pdhqubit.pulses import PulseSequence, Request, Tone, three_tones
from pdhqubit.signal import TONES
from pdhqubit.storage import Axis, Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_GAIN = 3.0  # dB, up on one sideband and down on the other
_OVER_THE_CARRIER = 3.0  # dB; with less, 5000 shots would not resolve the tolerances below
_HIGHEST_POWER = -16.0  # dBm; three such tones are within the shipped stations' limits
_LONGEST_PERIOD = 200e-6  # the qubit is not driven, so there is no T1 to wait for
_CLEARANCE = 15  # linewidths between any tone and any resonator
_PHASE_TOLERANCE = 1.0  # degrees
_IMBALANCE_TOLERANCE = 0.01
_DECIBELS = 20 / math.log(10)  # in a neper
_CORRECTIONS = {
    "lower_gain": "db",
    "upper_gain": "db",
    "lower_phase": "deg",
    "upper_phase": "deg",
}


class Settings(ExperimentSettings):
    modulation_frequency: Modulation = 30e6
    jpa: bool = True
    shots: Shots = 5000  # at each of the four points
    power: Power = -30.0  # of each tone
    window_length: PulseLength = 3e-6

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> dict[str, float]:
        # No tone is near the resonator, so only the amplifiers limit the power.
        power, carrier = config.readout.test_power, qubit.carrier_power
        if power is None and carrier is not None:
            sideband = carrier if qubit.sideband_power is None else qubit.sideband_power
            same_peak = peak(sideband, carrier, sideband) - peak(0, 0, 0)
            power = round(max(same_peak, carrier + _OVER_THE_CARRIER), 1)
        if power is None:
            return tuned(qubit, "modulation_frequency")
        return {"power": min(power, _HIGHEST_POWER)} | tuned(qubit, "modulation_frequency")


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "precompensation")
    none = _correction(setup.settings)
    strongest = _correction(setup.settings, lower_gain=-_MAX_GAIN, upper_gain=_MAX_GAIN)
    offsets = _offsets(setup)
    points = [
        Point("arrival", {"corrected": 0, "carrier_offset": offset}, _request(setup, offset, none))
        for offset in offsets
    ]
    points += [
        Point(
            "arrival",
            {"corrected": 1, "carrier_offset": offset},
            _request(setup, offset, strongest),
            adapt=partial(_corrected_request, setup, offset),
        )
        for offset in offsets
    ]
    axes = (
        Axis("corrected", "Precompensated (0 no, 1 yes)", "", 2),
        Axis("carrier_offset", "Carrier less its usual frequency", "Hz", 2),
    )
    columns = (
        Column("imbalance", "Upper over lower sideband", "dB"),
        Column("lower_excess", "Lower sideband's excess phase", "deg"),
        Column("upper_excess", "Upper sideband's excess phase", "deg"),
    )
    return Plan((Section("arrival", axes, columns, _summarize),), points)


def _offsets(setup: Setup[Settings]) -> tuple[float, float]:
    """The nearest pair of carriers, about the usual one, with no tone near a resonator."""
    qubit, modulation = setup.qubit, setup.settings.modulation_frequency
    nearest = min(modulation / 2, 25 * qubit.linewidth)
    offsets = np.round(nearest + qubit.linewidth * np.arange(400), -3)
    tones = np.add.outer(offsets, [-modulation, 0, modulation])
    tones = qubit.carrier + np.hstack([tones, -tones])
    clearance = np.min(
        [abs(tones - q.resonator_frequency) / q.linewidth for q in setup.config.qubits.values()],
        axis=(0, 2),
    )
    offset = float(offsets[np.minimum(clearance, _CLEARANCE).argmax()])
    return -offset, offset


def _correction(settings: Settings, **values: float) -> Precompensation:
    return Precompensation(
        modulation_frequency=settings.modulation_frequency,
        jpa=settings.jpa,
        **{name: round(float(value), 3) for name, value in values.items()},
    )


def _request(setup: Setup[Settings], offset: float, fix: Precompensation) -> Request:
    settings, readout = setup.settings, setup.config.readout
    carrier, window = setup.qubit.carrier + offset, settled_window(setup, settings.window_length)
    # The correction is stored with the shots that it was applied to.
    labelled = PulseSequence().label(**{name: getattr(fix, name) for name in _CORRECTIONS})
    pulses = []
    for phase in (0, math.pi):
        middle = Tone(carrier, settings.power, phase)
        tones = three_tones(middle, settings.modulation_frequency, settings.power, fix)
        record = {name: tone.frequency for name, tone in zip(TONES, tones, strict=True)}
        duration = settled_duration(setup, window)
        pulses.append(labelled.probe(duration, tones, edge=readout.edge, record=record))
    period = min(readout.shot_period, _LONGEST_PERIOD)
    repeats = math.ceil(settings.shots / 2)
    return setup.request(pulses, repeats, carrier, window=window, period=period, jpa=settings.jpa)


def _corrected_request(setup: Setup[Settings], offset: float, run: StoredRun) -> Request:
    before = _arrival(setup, run, 0)
    lower, upper, imbalance = before.values if before.seen else np.zeros(3)
    gain = np.clip(_DECIBELS * imbalance / 2, -_MAX_GAIN, _MAX_GAIN)
    fix = _correction(
        setup.settings,
        lower_gain=gain,
        upper_gain=-gain,
        lower_phase=-math.degrees(lower),
        upper_phase=-math.degrees(upper),
    )
    return _request(setup, offset, fix)


def _arrival(setup: Setup[Settings], run: StoredRun, first: int) -> Arrival:
    qubit = setup.qubit
    carriers = qubit.carrier + run.summary()["carrier_offset"].values[:2]
    tones = np.add.outer(carriers, setup.settings.modulation_frequency * np.array([-1, 0, 1]))
    below, above = map(arrival, run.each_point(None, first, first + 2))
    return lines_alone(below, above, tones - qubit.resonator_frequency, qubit.linewidth)


def _summarize(shots: xr.Dataset, point: Point, run: StoredRun) -> dict[str, float]:
    lower, upper, imbalance = arrival(shots).values
    return {
        "imbalance": _DECIBELS * imbalance,
        "lower_excess": math.degrees(lower),
        "upper_excess": math.degrees(upper),
    }


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    keys = [f"{name}_{unit}" for name, unit in _CORRECTIONS.items()]
    keys += ["dispersion_deg", "delay_s", "imbalance", "residual_phase_deg", "residual_imbalance"]
    results: dict[str, Any] = {key + end: None for key in keys for end in ("", "_err")}
    results["config"] = {}
    if run.points < 2:
        return Analysis(results, ["No correction: it takes a point on each side of the resonator."])
    before = _arrival(setup, run, 0)
    if not before.seen:
        problem = "No correction: the tones are lost in the noise. Raise power or shots."
        return Analysis(results, [problem])
    results |= _lines(before, setup.settings.modulation_frequency)
    if run.points < 4:
        return Analysis(results, ["No correction: it has not been verified."], {"before": before})

    verifying, after = run.shots(2), _arrival(setup, run, 2)
    fix = _correction(setup.settings, **{name: verifying[name].values[0] for name in _CORRECTIONS})
    results |= _corrections(fix, before) | _residuals(after)
    if after.seen:
        replaced = setup.config.precompensation_for(fix.modulation_frequency, fix.jpa)
        # An entry keeps its place, and so its comments in the file.
        entries = [fix if entry is replaced else entry for entry in setup.config.precompensation]
        entries += [] if fix in entries else [fix]
        results["config"] = {"precompensation": [entry.model_dump() for entry in entries]}
    return Analysis(results, _doubts(results, fix, after), {"before": before, "after": after})


def _scaled_result(key: str, measured: tuple[float, float], scale: float) -> dict[str, float]:
    return {key: scale * measured[0], f"{key}_err": abs(scale) * measured[1]}


def _imbalance(key: str, arrived: Arrival) -> dict[str, float]:
    logarithm, error = arrived.combination(0, 0, 1)
    return {key: math.expm1(logarithm), f"{key}_err": math.exp(logarithm) * error}


def _lines(before: Arrival, modulation_frequency: float) -> dict[str, float]:
    # A delay of half a modulation period looks like a bend of 180 degrees, and is far likelier.
    bend, bend_err = before.combination(0.5, 0.5, 0)
    slope, slope_err = before.combination(0.5, -0.5, 0)
    if abs(bend) > math.pi / 2:
        bend, slope = (x - math.copysign(math.pi, x) for x in (bend, slope))
    return (
        _scaled_result("dispersion_deg", (bend, bend_err), math.degrees(1))
        | _scaled_result("delay_s", (slope, slope_err), 1 / (2 * math.pi * modulation_frequency))
        | _imbalance("imbalance", before)
    )


def _corrections(fix: Precompensation, before: Arrival) -> dict[str, float]:
    lower, upper, imbalance = np.sqrt(np.diag(before.covariance))
    errors = (*[_DECIBELS * imbalance / 2] * 2, math.degrees(lower), math.degrees(upper))
    found: dict[str, float] = {}
    for (name, unit), error in zip(_CORRECTIONS.items(), errors, strict=True):
        found |= _scaled_result(f"{name}_{unit}", (getattr(fix, name), error), 1)
    return found


def _residuals(after: Arrival) -> dict[str, float]:
    phase, error = max((abs(x), e) for x, e in map(after.combination, (1, 0), (0, 1), (0, 0)))
    found = _imbalance("residual_imbalance", after)
    found["residual_imbalance"] = abs(found["residual_imbalance"])
    return _scaled_result("residual_phase_deg", (phase, error), math.degrees(1)) | found


def _doubts(results: dict[str, Any], fix: Precompensation, after: Arrival) -> list[str]:
    if not after.seen:
        return ["No correction: the tones were lost in the noise when it was verified."]
    phase, imbalance = results["residual_phase_deg"], results["residual_imbalance"]
    if phase <= _PHASE_TOLERANCE and imbalance <= _IMBALANCE_TOLERANCE:
        return []
    cure = "Raise shots, or lower power if an amplifier compresses."
    if abs(fix.upper_gain) >= _MAX_GAIN:
        cure = f"The correction stops at ±{_MAX_GAIN:g} dB: centre the JPA on the carrier."
    return [
        f"The corrected sidebands are off by {phase:.1f} degrees and {100 * imbalance:.1f} %, "
        f"and the aim is {_PHASE_TOLERANCE:g} degree and {100 * _IMBALANCE_TOLERANCE:g} %. {cure}"
    ]


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._precompensation._plot import plot_precompensation

    return plot_precompensation(analysis.details, _PHASE_TOLERANCE, _IMBALANCE_TOLERANCE)


EXPERIMENT = Experiment(
    "precompensation", Settings, plan, analyze, plot, description=__doc__, calibrates=True
)
