"""The qubit's frequency and anharmonicity: by chirps, by spectroscopy, and by Ramsey fringes."""

import math
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

import numpy as np

from pdhqubit.analysis import TOO_FEW, Analysis, Estimate, Fit
from pdhqubit.config import Unit, with_unit
from pdhqubit.engine import Experiment, Plan, Point, Section, Setup, Stages
from pdhqubit.experiments._shared._needs import require_heterodyne
from pdhqubit.experiments.calibration._fits._qubit import NO_RESPONSE
from pdhqubit.experiments.calibration._qubit_frequency._chirps import (
    BAND,
    SEARCH,
    Chirps,
    changes,
    wide_survey,
)
from pdhqubit.experiments.calibration._qubit_frequency._lines import (
    COARSE,
    DURATION,
    EF,
    FINE,
    OFFSETS,
    STRETCH,
    line_points,
    read_line,
)
from pdhqubit.experiments.calibration._qubit_frequency._ramsey import (
    RAMSEY,
    ramsey_points,
    ramsey_section,
    read_ramsey,
)
from pdhqubit.experiments.calibration._shared._calibration import (
    conclude,
    frequency_axis,
    qubit_key,
    too_strong,
)
from pdhqubit.experiments.calibration._shared._response import (
    RESPONSE_AXIS,
    ResponseSettings,
    even_shots,
    response_section,
)
from pdhqubit.experiments.calibration._shared._search import (
    Search,
    as_round,
    in_rounds,
    repeated,
    search_plan,
)
from pdhqubit.experiments.calibration._shared._tuning import decibels, strongest_drive, with_qubit
from pdhqubit.plots import Panel, Series
from pdhqubit.storage import Axis, StoredRun

_SPAN, _SHOTS = 80e6, 400  # without a search
_SEARCHED_SPAN = 680e6
_PULSE = 100e-9  # the shortest that leaves the two-photon line alone
_AIM = 5e3
_EF_BANDS = np.arange(-410e6, -80e6, BAND)
_FREQUENCY = Axis("frequency", "Drive frequency", "Hz", None)
_OFFSET = Axis("offset", "Drive less the coarse result", "Hz", None)


class Settings(ResponseSettings):
    span: Annotated[float, Unit("Hz", 1e6, 4e9)] | None = None


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "qubit-frequency")
    if not setup.settings.search:
        return _two_sweeps(setup)
    frequency, shots = setup.qubit.frequency, even_shots(setup)

    def section(name: str, axis: Axis) -> Section:
        like = line_points(setup, name, frequency, [0], _PULSE, shots, frequency)[0]
        return in_rounds(response_section(name, axis, DURATION), like)

    sections = (
        section(COARSE, _FREQUENCY),
        section(FINE, _OFFSET),
        Chirps(setup).section(),
        in_rounds(ramsey_section(), ramsey_points(setup, shots)[0]),
        section(EF, _FREQUENCY),
    )
    return search_plan(sections, partial(_search, setup))


def _two_sweeps(setup: Setup[Settings]) -> Plan:
    qubit, span, shots = setup.qubit, setup.settings.span or _SPAN, setup.settings.shots or _SHOTS
    count = max(math.ceil(round(3 * span * qubit.pi_duration, 6)), 12) + 1
    offsets, longer = np.linspace(-span / 2, span / 2, count), STRETCH * qubit.pi_duration
    sweep = partial(line_points, setup, shots=shots, expected=qubit.frequency)

    def fine(centre: float) -> list[Point]:
        return sweep(FINE, centre, OFFSETS / longer, longer)

    def stages(run: StoredRun) -> Stages:
        if not (fit := read_line(run, setup, COARSE)[0]).problem:
            yield fine(fit["centre"].value)

    sections = (
        response_section(COARSE, replace(_FREQUENCY, size=count)),
        replace(
            response_section(FINE, replace(_OFFSET, size=OFFSETS.size)),
            like=fine(qubit.frequency)[0].request,
        ),
    )
    return Plan(sections, sweep(COARSE, qubit.frequency, offsets, qubit.pi_duration), stages=stages)


def _search(design: Setup[Settings]) -> Search[None]:
    chirps = Chirps(design)
    found = yield from chirps.find_qubit(design.settings.span or _SEARCHED_SPAN)
    if found is None or (line := (yield from chirps.narrow(*found))) is None:
        return
    # A sin² pulse turns the qubit by pi if its peak Rabi frequency is the inverse of its length.
    power = yield from chirps.power_for(1 / _PULSE, line, found[1])
    setup = _with_pi_pulse(design, round(line), power, _PULSE)
    duration = setup.qubit.pi_duration
    reach = max(2.5 / duration, 7e6)
    offsets = np.linspace(-reach, reach, round(6 * reach * duration) + 1)
    coarse = yield from _line(setup, design, COARSE, line, offsets, duration)
    if coarse.problem:
        return
    setup = with_qubit(setup, frequency=round(coarse["centre"].value))
    longer = max(STRETCH * _PULSE, 2 * setup.qubit.pi_duration)
    fine = yield from _line(setup, design, FINE, setup.qubit.frequency, OFFSETS / longer, longer)
    if fine.problem:
        return
    setup = with_qubit(setup, frequency=round(fine["centre"].value))
    yield from repeated(
        as_round(0, ramsey_points(setup, even_shots(design))),
        lambda run: read_ramsey(run)[0],
        lambda fit: fit["frequency"].error / _AIM,
        most=4,
    )
    yield from _find_ef(chirps.between_pi_pulses(setup), design)


def _with_pi_pulse(setup: Setup, frequency: float, power: float, duration: float) -> Setup:
    """The pulse is lengthened if the station's limits do not allow that power."""
    excess = max(power - strongest_drive(setup), 0)
    longer = math.ceil(round(duration * 10 ** (excess / 20) / 10e-9, 6)) * 10e-9
    power -= decibels(longer / duration)
    return with_qubit(setup, frequency=frequency, pi_power=power, pi_duration=longer)


def _line(
    setup: Setup, design: Setup, section: str, centre: float, offsets: np.ndarray, duration: float
) -> Search[Fit]:
    expected = design.qubit.frequency
    points = line_points(setup, section, centre, offsets, duration, even_shots(design), expected)
    _, fit = yield from repeated(
        as_round(0, points), lambda run: read_line(run, design, section)[0]
    )
    return fit


def _find_ef(chirps: Chirps, design: Setup[Settings]) -> Search[None]:
    qubit = chirps.setup.qubit
    # Nine in ten shots go to f, whose coupling is larger by the root of two.
    power = qubit.pi_power + decibels(1.1 * chirps.rabi(BAND) * qubit.pi_duration)
    band = yield from chirps.survey(qubit.frequency + _EF_BANDS, power)
    if band is None:
        band = yield from chirps.survey(qubit.frequency + _EF_BANDS, power, 5)
    if band is not None and (line := (yield from chirps.narrow(band, power - 3))) is not None:
        duration = max(3 * _PULSE, qubit.pi_duration)
        offsets = OFFSETS * max(1 / duration, 2.5e6)
        yield from _line(chirps.setup, design, EF, line, offsets, duration)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    (coarse, wide), (fine, narrow) = (read_line(run, setup, name) for name in (COARSE, FINE))
    problem, frequency = coarse.problem or fine.problem, fine["centre"]
    panels = [wide] * bool(run.count(COARSE)) + [narrow] * (run.count(FINE) and not coarse.problem)
    quantities: dict[str, Any] = {}
    remarks = too_strong(setup, "readout_power")
    if setup.settings.search:
        panels = _search_panels(run, setup, frequency) + panels[-1:]
        if not run.count(COARSE) and run.status == "finished":
            problem = NO_RESPONSE
        if not problem:
            frequency = _refined(run, frequency, panels, remarks)
            remarks += _beyond_the_span(setup, frequency.value)
        quantities["anharmonicity_hz"] = _anharmonicity(run, setup, frequency, panels)
        if not problem and math.isnan(quantities["anharmonicity_hz"].value):
            remarks.append(
                "The anharmonicity was not found: no e-f line shows 70 to 430 MHz below."
            )
    found = {
        "frequency": frequency,
        "anharmonicity": quantities.get("anharmonicity_hz", Estimate()),
    }
    return conclude(
        setup,
        {"qubit_frequency_hz": frequency} | quantities,
        {qubit_key(setup, key): e for key, e in found.items() if not math.isnan(e.value)},
        panels,
        problem,
        "Run resonator first, check the drive line and the config's frequency and pi_power, or "
        "raise the setting span or shots."
        if run.status == "finished"
        else "Resume the run.",
        remarks,
    )


def _search_panels(run: StoredRun, setup: Setup[Settings], found: Estimate) -> list[Panel]:
    if not run.count(SEARCH):
        return []
    sweep, origin = wide_survey(run), round(setup.qubit.frequency, -6)
    series = Series(sweep.at("frequency"), *changes(sweep))
    title = f"Qubit, chirps of {sweep['power'][0]:.0f} dBm"
    axes = frequency_axis("Drive", origin), RESPONSE_AXIS
    return [Panel(title, *axes, (series,), (found.value,), origin)]


def _refined(run: StoredRun, line: Estimate, panels: list[Panel], remarks: list[str]) -> Estimate:
    if not run.count(RAMSEY):
        return line
    fit, panel = read_ramsey(run)
    panels.append(panel)
    ramsey = fit["frequency"]
    apart = abs(ramsey.value - line.value) > 6 * math.hypot(ramsey.error, line.error) + 50e3
    if problem := fit.unless(apart, "they disagree with it").problem:
        remarks.append(f"The frequency is from spectroscopy. Of the Ramsey fringes, {problem}.")
        return line
    return min(ramsey, line, key=lambda estimate: estimate.error)


def _beyond_the_span(setup: Setup[Settings], frequency: float) -> list[str]:
    beyond = frequency - setup.qubit.frequency - (setup.settings.span or _SEARCHED_SPAN) / 2
    if not beyond > BAND:
        return []
    return [
        f"The line in the span was the two-photon or the e-f line. The qubit is above it, at "
        f"{with_unit(frequency, 'Hz', 6)}."
    ]


def _anharmonicity(
    run: StoredRun, setup: Setup[Settings], frequency: Estimate, panels: list[Panel]
) -> Estimate:
    fit = TOO_FEW
    if run.count(EF):
        fit, panel = read_line(run, setup, EF)
        panels.append(panel)
    line = fit["centre"]
    return Estimate(line.value - frequency.value, math.hypot(line.error, frequency.error))


EXPERIMENT = Experiment(
    "qubit-frequency", Settings, plan, analyze, description=__doc__, calibrates=True
)
