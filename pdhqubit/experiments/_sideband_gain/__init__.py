"""The error signal and single shots against the sidebands' power, at a fixed carrier."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Annotated, Any

import xarray as xr
from pydantic import AfterValidator, Field, model_validator

from pdhqubit.analysis import Analysis, sweep_means
from pdhqubit.config import Config, Modulation, Power, PulseLength, Qubit, Several, Shots, Unit
from pdhqubit.engine import (
    Experiment,
    ExperimentSettings,
    Plan,
    Point,
    Section,
    Setup,
    swept_axis,
)
from pdhqubit.experiments._shared._powers import gentle_power, highest_sideband, tuned
from pdhqubit.experiments._shared._pulses import prepared_shot, request, three_tones
from pdhqubit.experiments._shared._sweep import (
    SweepPoints,
    carrier_axis,
    carrier_grid,
    pdh_unit,
    summarize_sweep,
    sweep_columns,
    sweep_request,
)
from pdhqubit.pulses import Request, Tone
from pdhqubit.storage import Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EDGE = 100e-9  # a strong sideband's square edge would ring the resonator


def _rising(powers: tuple[float, ...]) -> tuple[float, ...]:
    if len(set(powers)) < 2:
        raise ValueError("a gain takes two different powers at least. Give a list, as [-45, -35]")
    return tuple(sorted(set(powers)))


Powers = Annotated[Several[Power], AfterValidator(_rising)]


class Settings(ExperimentSettings):
    carrier_power: Power = -45.0
    quantum_efficiency: Annotated[float, Unit("", 1e-6, 1)] | None = None  # heterodyne, JPA on
    # Single shots
    sideband_powers: Powers = (-50.0, -45.0, -40.0, -35.0, -30.0, -25.0)
    modulation_frequency: Modulation = 15e6
    shots: Annotated[Shots, Field(ge=10)] = 5000  # per state and power
    # Sweeps
    sweep_powers: Powers = (-48.0, -44.0, -40.0, -36.0, -32.0, -28.0)
    sweep_modulation_frequency: Modulation = 20e6
    sweep_shots: Shots | None = None  # at each point; by default `shots`, up to the paper's 1000
    sweep_jpa: bool = False
    points: SweepPoints = 101
    window_length: PulseLength = 4e-6

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> dict[str, Any]:
        defaults: dict[str, Any] = tuned(qubit, "quantum_efficiency")
        if (carrier := gentle_power(config, qubit)) is None:  # the sweeps cross the resonator
            return defaults
        top = max([carrier + 15, *tuned(qubit, "sideband_power").values()])
        top = min(round(top), highest_sideband(carrier))
        defaults |= {"carrier_power": carrier, "sideband_powers": [top - 5 * k for k in range(6)]}
        return defaults | tuned(qubit, "modulation_frequency")

    @model_validator(mode="before")
    @classmethod
    def _sweeps_follow_the_single_shots(cls, values: Any) -> Any:
        if not isinstance(values, Mapping):
            return values
        follows = {
            "sideband_powers": "sweep_powers",
            "modulation_frequency": "sweep_modulation_frequency",
        }
        return {follows[key]: values[key] for key in follows if key in values} | dict(values)


def plan(setup: Setup[Settings]) -> Plan:
    settings = setup.settings
    _, qubit = setup.config.qubit(settings.qubit)
    modulation = settings.sweep_modulation_frequency
    carriers = carrier_grid(qubit, modulation, settings.points)
    shots = settings.sweep_shots or min(settings.shots, 1000)
    # The single shots come first: they are quick, and a cut-short run then has them.
    points = [
        Point("single_shot", {"sideband_power": power}, _single_shot_request(setup, power))
        for power in settings.sideband_powers
    ]
    for power in settings.sweep_powers:
        for carrier in carriers:
            swept = sweep_request(setup, carrier, modulation, power, shots, settings.sweep_jpa)
            at = {"sideband_power": power, "frequency": carrier}
            points.append(Point("sweep", at, _off_the_leakage(setup, swept, modulation)))

    swept_power = Column("sideband_power", "Sideband power", "dBm")
    power_axis = swept_axis(swept_power, settings.sideband_powers, in_map=False)
    sweep_axes = (
        swept_axis(swept_power, settings.sweep_powers, in_map=True),
        carrier_axis(carriers, in_map=True),
    )
    columns = (
        Column("signal", "PDH signal, e less g", pdh_unit(setup)),
        Column("fidelity", "PDH fidelity"),
    )
    sections = (
        Section("single_shot", (power_axis,), columns, _summarize),
        Section("sweep", sweep_axes, sweep_columns(setup), summarize_sweep),
    )
    return Plan(sections, points)


def _single_shot_request(setup: Setup[Settings], power: float) -> Request:
    settings, config = setup.settings, setup.config
    _, qubit = config.qubit(settings.qubit)
    carrier = Tone(qubit.carrier, settings.carrier_power)
    probe = three_tones(setup, carrier, settings.modulation_frequency, power)
    square = (prepared_shot(qubit, k, probe, config.readout.duration + _EDGE) for k in (0, 1))
    shots = [replace(shot, readout=(replace(shot.readout[0], edge=_EDGE),)) for shot in square]
    usual = request(config, shots, settings.shots, qubit.carrier)
    return _off_the_leakage(setup, usual, settings.modulation_frequency)


def _off_the_leakage(setup: Setup[Settings], usual: Request, modulation: float) -> Request:
    """The same tones and LO, with the generator between the carrier and a sideband.

    The strongest sidebands set the generator's level, and its leakage would then rival a weak
    carrier. A third of the way along, neither the leakage nor an image falls on a tone.
    """
    offset = round(modulation / 3)
    return replace(
        usual,
        readout_frequency=usual.readout_frequency + offset,
        intermediate_frequency=setup.wiring.intermediate_frequency + offset,
    )


def _summarize(shots: xr.Dataset, point: Point, run: StoredRun) -> dict[str, float]:
    from pdhqubit.experiments._sideband_gain._analysis import discriminate_by

    found = discriminate_by("pdh", shots)
    return {"signal": found.centroids.separation, "fidelity": found.fidelity}


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    from pdhqubit.experiments._sideband_gain import _analysis as gain

    settings, square_law, readout = setup.settings, setup.wiring.square_law, setup.config.readout
    _, qubit = setup.config.qubit(settings.qubit)
    carriers, size = run.summary("sweep")["frequency"].values, settings.points
    sweeps = {}
    for power, first in zip(settings.sweep_powers, range(0, carriers.size, size), strict=False):
        last = min(first + size, carriers.size)
        sweeps[power] = sweep_means(run.each_point("sweep", first, last), carriers)
    centre, reach = qubit.resonator_frequency, settings.sweep_modulation_frequency / 4
    swept = gain.sweep_gain(sweeps, centre, reach)
    points = run.each_point("single_shot")
    single = gain.single_shot_gain(settings.sideband_powers, points, square_law)
    results = swept.results | {"single_shot": single.results}
    if not square_law and settings.quantum_efficiency is not None:
        snr, errors = (single.results[key]["heterodyne"] for key in ("snr", "snr_err"))
        limit = gain.quantum_limit(snr, errors, settings.quantum_efficiency)
        results["quantum_limit_snr"], results["quantum_limit_snr_err"] = limit
    window = (readout.window_start, readout.window_length)
    conditions = gain.Conditions(qubit.carrier, settings.carrier_power, window)
    details = gain.Gain(sweeps, single.details, centre, reach, conditions, square_law)
    return Analysis(results, swept.warnings + single.warnings, details)


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._sideband_gain._plot import plot_gain

    return plot_gain(analysis)


EXPERIMENT = Experiment("sideband-gain", Settings, plan, analyze, plot, description=__doc__)
