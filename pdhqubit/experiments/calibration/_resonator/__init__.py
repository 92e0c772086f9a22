"""The resonator's frequency and linewidth, and the powers that suit it and its line.

A wide search finds the dip. The fit is to the settled part of a long, weak pulse.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Annotated, Any, NamedTuple

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.analysis import MIN_POINTS, TOO_FEW, Analysis, Estimate, Fit, caption, fit_resonator
from pdhqubit.config import Points, Power, Unit, with_unit
from pdhqubit.engine import Experiment, Plan, Point, Section, Setup
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments._shared._settled import ring_up
from pdhqubit.experiments.calibration._resonator._choice import Dip, choose, find_dips
from pdhqubit.experiments.calibration._resonator._comb import SEARCH, Comb, search_range
from pdhqubit.experiments.calibration._resonator._safe_power import (
    PUMP,
    pump_section,
    raise_pump,
    read_safe_power,
)
from pdhqubit.experiments.calibration._shared._calibration import (
    MEGAHERTZ,
    MILLIVOLTS,
    conclude,
    frequency_axis,
    qubit_key,
)
from pdhqubit.experiments.calibration._shared._level import (
    GENTLE,
    QUICK_PERIOD,
    Level,
    find_level,
    level_section,
    read_arrival,
    unflipped,
)
from pdhqubit.experiments.calibration._shared._means import (
    REFERENCES,
    Sweep,
    mean_tones,
    phase_reference,
    rotations,
)
from pdhqubit.experiments.calibration._shared._search import (
    Search,
    SearchSettings,
    as_round,
    in_rounds,
    repeated,
    search_plan,
)
from pdhqubit.experiments.calibration._shared._tuning import (
    SWEEP_POWER,
    generator_beside,
    iq_reach,
    step_request,
    tone,
    window,
    with_qubit,
)
from pdhqubit.plots import Panel, Series
from pdhqubit.storage import Axis, Column, StoredRun

_USUAL_SPAN = 24e6  # without a search
_POINTS_A_LINEWIDTH = 2.5
_POINTS, _SHOTS = 41, 150
_WINDOW = 4e-6
_LONGEST_SETTLING = 20e-6
_AIM = 0.015  # the linewidth's relative error
_MANY_PHOTONS = 6.0  # detected; the real number is larger by the inverse of the efficiency
_NO_DIP = "there is no resonance in the sweep"
_COLUMNS = (Column("carrier_size", "Amplitude", "V"), Column("carrier", "Carrier", "V", True))
_POWER = Column("power", "Power", "dBm")


class Settings(SearchSettings):
    span: Annotated[float, Unit("Hz", 50e3, 4e9)] | None = None
    points: Points | None = None
    power: Power | None = None


class _Swept(NamedTuple):
    fit: Fit
    series: Series
    level: Level | None


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "resonator")
    settings, qubit = setup.settings, setup.qubit
    if settings.points is not None and settings.points < MIN_POINTS:
        raise InputError(f"resonator: points: the fit needs at least {MIN_POINTS}. Take more.")
    axis = Axis("frequency", "Frequency", "Hz", None)
    if not settings.search:
        span = _span(setup)
        count = settings.points or max(round(_POINTS_A_LINEWIDTH * span / qubit.linewidth), 40) + 1
        frequencies = qubit.resonator_frequency + np.linspace(-span / 2, span / 2, count)
        points = _points(setup, frequencies, qubit.resonator_frequency, _given_power(setup))
        sweep = Section("sweep", (replace(axis, size=count),), _COLUMNS, mean_tones)
        return Plan((sweep, REFERENCES), points)
    like = _points_about(setup, SWEEP_POWER)[0]
    assert like.reference is not None
    sections = (
        in_rounds(Section("sweep", (axis,), (*_COLUMNS, _POWER), mean_tones), like),
        replace(REFERENCES, like=like.reference.request),
        level_section(setup, setup.config.readout.time_of_flight),
        Comb.of(setup).section(),
        pump_section(setup),
    )
    return search_plan(sections, partial(_search, setup))


def _search(design: Setup[Settings]) -> Search[None]:
    given = design.settings.power
    arrival = yield from find_level(design, given, design.config.readout.time_of_flight)
    if arrival is None:
        return
    design = unflipped(design, arrival)

    def gentle(linewidth: float) -> float:
        return arrival.level.power_for(GENTLE, linewidth) if given is None else given

    def any_dip(run: StoredRun) -> Fit:
        return Fit(problem=None if _dips(run, design) else _NO_DIP)

    comb = Comb.of(design)
    wide = comb.points(min(gentle(design.qubit.linewidth), comb.strongest()))
    run, _ = yield from repeated(as_round(0, wide), any_dip)
    if not (dips := _dips(run, design)):
        return
    dip = _choose(dips, design)[0]
    setup = with_qubit(design, resonator_frequency=dip.frequency, linewidth=dip.linewidth)

    def fitted(run: StoredRun) -> Fit:
        return _swept(run, setup).fit

    first = _points_about(setup, gentle(min(dip.linewidth, 2 * design.qubit.linewidth)))
    run, _ = yield from repeated(as_round(0, first), fitted)
    fit, _, level = _swept(run, setup)
    if fit.problem or level is None:
        return
    linewidth = fit["linewidth_hz"].value
    resonance = round(fit["resonator_frequency_hz"].value)
    setup = with_qubit(setup, resonator_frequency=resonance, linewidth=linewidth)
    safe = yield from raise_pump(setup, level, given)
    assert safe is not None
    last = as_round(1, _points_about(setup, safe.power if given is None else given))
    # Three passes at most: beyond them the error is that of the model, as for a warm qubit.
    yield from repeated(
        last, fitted, lambda fit: fit["linewidth_hz"].error / linewidth / _AIM, most=3
    )


def _given_power(setup: Setup[Settings]) -> float:
    given = (setup.settings.power, setup.qubit.probe_power, SWEEP_POWER)
    return next(power for power in given if power is not None)


def _points_about(setup: Setup[Settings], power: float) -> list[Point]:
    """Closer together near the resonance, where they say the most."""
    reach = min(4 * setup.qubit.linewidth, 0.95 * iq_reach(setup.wiring))
    offsets = np.sinh(np.linspace(-1.5, 1.5, setup.settings.points or _POINTS)) / np.sinh(1.5)
    frequencies = np.round(setup.qubit.resonator_frequency + reach * offsets)
    points = _points(setup, frequencies, generator_beside(frequencies, setup.wiring), power)
    return [replace(point, notes={_POWER.name: power}) for point in points]


def _points(
    setup: Setup[Settings], frequencies: np.ndarray, generator: float, power: float
) -> list[Point]:
    settling = min(round(6 * ring_up(setup.qubit.linewidth), 7), _LONGEST_SETTLING)
    period, shots = setup.config.readout.shot_period, setup.settings.shots or _SHOTS
    options: dict[str, Any] = {
        "repeats": shots,
        "period": min(period, QUICK_PERIOD) if setup.settings.search else period,
        "window": window(setup, settling, _WINDOW),
    }
    requests = {
        f: step_request(setup, [tone(settling + _WINDOW, f, power)], generator, **options)
        for f in frequencies.tolist()
    }
    reference = phase_reference(setup, next(iter(requests.values())), power)
    return [Point("sweep", {"frequency": f}, r, reference=reference) for f, r in requests.items()]


def _span(setup: Setup[Settings]) -> float:
    """Of a single sweep. By default it stops halfway to the next qubit's resonator."""
    widest, qubit = 2 * iq_reach(setup.wiring), setup.qubit
    if (span := setup.settings.span) is None:
        others = (q for name, q in setup.config.qubits.items() if name != setup.qubit_name)
        gaps = (abs(q.resonator_frequency - qubit.resonator_frequency) for q in others)
        gaps = (max(gap, 4 * qubit.linewidth) for gap in gaps)
        return min(max(_USUAL_SPAN, 10 * qubit.linewidth), widest, *gaps)
    if span > widest:
        raise InputError(
            f"resonator: span: the station's IF and sample rate allow {with_unit(widest, 'Hz')} "
            "in one sweep. Narrow it, or set search=true."
        )
    return span


def _dips(run: StoredRun, setup: Setup[Settings]) -> Sequence[Dip]:
    return find_dips(*Comb.of(setup).read(run)[:2]) if SEARCH in run.sections else []


def _choose(dips: Sequence[Dip], setup: Setup[Settings]) -> tuple[Dip, str | None]:
    return choose(dips, setup.qubit_name, setup.config.qubits, search_range(setup))


def _swept(run: StoredRun, setup: Setup[Settings]) -> _Swept:
    sweep = Sweep.read(run, "sweep")
    frequency, means = sweep.at("frequency"), sweep.means("frequency", turns=rotations(run, sweep))
    fit, level = _fit(frequency, means.mean), None
    if frequency.size:
        power = float(sweep[_POWER.name][0]) if setup.settings.search else _given_power(setup)
        level = Level.of(power, means, _WINDOW, setup)
    curve = None if fit.problem else fit.curve
    return _Swept(fit, Series(frequency, np.abs(means.mean), means.sigma, curve), level)


def _fit(frequency: np.ndarray, s21: np.ndarray) -> Fit:
    if frequency.size < MIN_POINTS:
        return TOO_FEW
    hanger = fit_resonator(frequency, s21)
    found = hanger.results
    if found["status"] == "no_resonance":
        return Fit(problem=_NO_DIP)
    keys = ("resonator_frequency_hz", "linewidth_hz")
    estimates = {key: Estimate(found[key], found[f"{key}_err"]) for key in keys}
    resonance, width = estimates.values()
    room = min(resonance.value - frequency[0], frequency[-1] - resonance.value)
    return (
        Fit(estimates, lambda at: np.abs(hanger.details.model(at)))
        .unless(found["conjugated"] or not found["q_coupling"], "the feature is no hanger's dip")
        .unless(room < width.value, "the resonance is at the sweep's end")
        .unless(width.value < np.diff(frequency).min(), "the dip is narrower than a step")
        .unless(width.error > 0.15 * width.value, "the dip is too faint")
    )


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    qubit, (fit, series, level) = setup.qubit, _swept(run, setup)
    resonance, linewidth = fit["resonator_frequency_hz"], fit["linewidth_hz"]
    quantities: dict[str, Any] = {"resonator_frequency_hz": resonance, "linewidth_hz": linewidth}
    changes: dict[str, Any] = {
        qubit_key(setup, "resonator_frequency"): resonance,
        qubit_key(setup, "linewidth"): linewidth,
    }
    if qubit.carrier_frequency is not None:  # it keeps its place beside the resonance
        carrier = qubit.carrier_frequency + resonance.value - qubit.resonator_frequency
        changes[qubit_key(setup, "carrier_frequency")] = Estimate(carrier, resonance.error)
    panels, remarks = [], []
    if setup.settings.search:
        dips = _dips(run, setup)
        why = _choose(dips, setup)[1] if dips else None
        quantities |= {"resonators_hz": [dip.frequency for dip in dips], "choice": why}
        panels += _search_panels(run, setup, dips)
        remarks += [why] if why else []
    if (safe := read_safe_power(run)) and level:
        quantities |= {"probe_power_dbm": safe.power, "test_power_dbm": level.test_power}
        changes[qubit_key(setup, "probe_power")] = safe.power
        changes["readout.test_power"] = level.test_power
        if safe.harmful is not None and run.count(PUMP) == 1:
            remarks.append(
                f"Even the weakest pump, {safe.harmful:g} dBm, changed the qubit. probe_power is "
                f"{safe.harmful - safe.power:.0f} dB below it, and has not been shown to be safe."
            )
    if series.x.size:
        origin = round(float(series.x.mean()), -6)
        axes = frequency_axis("Frequency", origin), ("Amplitude (mV)", MILLIVOLTS)
        title = caption("Resonator", resonance, "MHz", MEGAHERTZ)
        panels.append(Panel(title, *axes, (series,), (resonance.value,), origin))
    problem, cure, doubts = _advice(run, setup, fit, level)
    return conclude(setup, quantities, changes, panels, problem, cure, remarks + doubts)


def _search_panels(run: StoredRun, setup: Setup[Settings], dips: Sequence[Dip]) -> list[Panel]:
    frequency, size, _ = Comb.of(setup).read(run)
    origin = round(setup.qubit.resonator_frequency, -6)
    axes = frequency_axis("Frequency", origin), ("Amplitude (mV)", MILLIVOLTS)
    title, marks = f"Resonators: {len(dips)} found", tuple(dip.frequency for dip in dips)
    return [Panel(title, *axes, (Series(frequency, size),), marks, origin)] if size.size else []


def _advice(
    run: StoredRun, setup: Setup[Settings], fit: Fit, level: Level | None
) -> tuple[str | None, str, list[str]]:
    """The problem, its cure, and doubts about a fit that did not fail."""
    problem, arrival, safe = fit.problem, read_arrival(run, setup), read_safe_power(run)
    if setup.settings.search and level is None and run.status == "finished":
        if arrival is None:
            cure = (
                "Run time-of-flight first, look at the lines with `pdhqubit check`, or raise power."
            )
            return "no tone arrives", cure, []
        low, high = (with_unit(end, "Hz", 5) for end in search_range(setup))
        problem, level = f"there is no resonance from {low} to {high}", arrival.level
    linewidth = setup.qubit.linewidth if fit.problem else fit["linewidth_hz"].value
    if safe is not None:
        strong = level is not None and safe.harmful is not None and level.power >= safe.harmful - 1
    else:
        strong = level is not None and level.photons(linewidth) > _MANY_PHOTONS
    if not (strong and level):
        cure = "Correct the config's resonator_frequency or linewidth, or raise span or shots."
        return problem, cure + " Check that the JPA is on.", []
    lower = safe.power if safe else level.power_for(2 * GENTLE, linewidth)
    excess = (
        f"there is too much power: {level.power:g} dBm puts at least "
        f"{level.photons(linewidth):.0f} photons in the resonator, which can ionise the qubit"
    )
    cure = f"Lower the setting power to {lower:.0f} dBm, or leave it out to have it found."
    return (excess, cure, []) if problem else (None, cure, [f"Do not trust this: {excess}. {cure}"])


EXPERIMENT = Experiment("resonator", Settings, plan, analyze, description=__doc__, calibrates=True)
