"""The error signal and single shots against the sidebands' power, at a fixed carrier."""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Annotated, Any

import xarray as xr
from pydantic import AfterValidator, Field, model_validator

from pdhqubit.analysis import Analysis, peak_photons, sweep_means
from pdhqubit.config import (
    Config,
    Modulation,
    Power,
    PulseLength,
    Qubit,
    Several,
    Shots,
    Unit,
)
from pdhqubit.engine import (
    Experiment,
    ExperimentSettings,
    Plan,
    Point,
    Section,
    Setup,
    swept_axis,
)
from pdhqubit.experiments._shared._pdh import pdh_unit
from pdhqubit.experiments._shared._powers import highest_sideband, resonant_power, tuned
from pdhqubit.experiments._shared._sweep import (
    CarrierSweepSettings,
    SweepPoints,
    carrier_axis,
    carrier_grid,
    summarize_sweep,
    sweep_columns,
    sweep_request,
)
from pdhqubit.pulses import PulseSequence, Request, Tone, config_window, three_tones
from pdhqubit.storage import Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_EDGE = 100e-9  # if the config has none: a strong sideband's square edge would ring the resonator
_REACH = 12.0  # dB above a tuned carrier, for the strongest sidebands
_BELOW_CLIPPING = 10.0  # dB above the config's test_power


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
        if (carrier := qubit.carrier_power) is None:
            return defaults
        top = min(carrier + _REACH, highest_sideband(carrier))
        if (test_power := config.readout.test_power) is not None:
            top = min(top, test_power + _BELOW_CLIPPING)
        top = max([math.floor(top), *tuned(qubit, "sideband_power").values()])
        powers = [round(top - 5 * k, 2) for k in range(6)]
        defaults |= {"carrier_power": carrier, "sideband_powers": powers}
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
    modulation = settings.sweep_modulation_frequency
    carriers = carrier_grid(setup.qubit, modulation, settings.points)
    # The single shots come first: they are quick, and a cut-short run then has them.
    points = [
        Point("single_shot", {"sideband_power": power}, _single_shot_request(setup, power))
        for power in settings.sideband_powers
    ]
    for power in settings.sweep_powers:
        sweep = _sweep(setup, power)
        for carrier in carriers:
            request = sweep_request(setup, sweep, carrier, **_tuning(setup, carrier, modulation))
            points.append(Point("sweep", {"sideband_power": power, "frequency": carrier}, request))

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


def _sweep(setup: Setup[Settings], sideband_power: float) -> CarrierSweepSettings:
    settings = setup.settings
    return CarrierSweepSettings(
        modulation_frequency=settings.sweep_modulation_frequency,
        shots=settings.sweep_shots or min(settings.shots, 1000),
        carrier_power=_sweep_carrier(setup),
        sideband_power=sideband_power,
        window_length=settings.window_length,
        jpa=settings.sweep_jpa,
    )


def _sweep_carrier(setup: Setup[Settings]) -> float:
    """In dBm. On resonance, the tuned readout's carrier would ionise the qubit."""
    power, safe = setup.settings.carrier_power, resonant_power(setup.config, setup.qubit)
    return safe if safe is not None and power == setup.qubit.carrier_power else power


def _shape(config: Config) -> tuple[float, float]:
    """The single shots' duration and edge."""
    readout = config.readout
    if readout.edge:
        return readout.duration, readout.edge
    edge = min(_EDGE, readout.duration)
    return readout.duration + edge, edge


def _single_shot_request(setup: Setup[Settings], power: float) -> Request:
    settings, (duration, edge) = setup.settings, _shape(setup.config)
    readout = PulseSequence().measure(
        carrier_power=settings.carrier_power,
        sideband_power=power,
        modulation_frequency=settings.modulation_frequency,
        duration=duration,
        edge=edge,
    )
    both = [PulseSequence().rotate(k * math.pi).label(prepared=k) + readout for k in (0, 1)]
    tuning = _tuning(setup, setup.qubit.carrier, settings.modulation_frequency)
    return setup.request(both, settings.shots, window=config_window(setup.config), **tuning)


def _tuning(setup: Setup[Settings], carrier: float, modulation: float) -> dict[str, Any]:
    """The usual LO, with the generator between the carrier and a sideband.

    The strongest sidebands set the generator's level, and its leakage would then rival a weak
    carrier. A third of the way along, neither the leakage nor an image falls on a tone.
    """
    offset = round(modulation / 3)
    return {
        "generator": carrier + offset,
        "intermediate_frequency": setup.wiring.intermediate_frequency + offset,
    }


def _summarize(shots: xr.Dataset, point: Point, run: StoredRun) -> dict[str, float]:
    from pdhqubit.experiments._sideband_gain._analysis import discriminate_by

    found = discriminate_by("pdh", shots)
    return {"signal": found.centroids.separation, "fidelity": found.fidelity}


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    from pdhqubit.experiments._sideband_gain import _analysis as gain

    settings, square_law, readout = setup.settings, setup.wiring.square_law, setup.config.readout
    qubit = setup.qubit
    carriers, size = run.summary("sweep")["frequency"].values, settings.points
    sweeps = {}
    for power, first in zip(settings.sweep_powers, range(0, carriers.size, size), strict=False):
        last = min(first + size, carriers.size)
        sweeps[power] = sweep_means(run.each_point("sweep", first, last), carriers)
    centre, reach = qubit.resonator_frequency, settings.sweep_modulation_frequency / 4
    swept = gain.sweep_gain(sweeps, centre, reach)
    points = run.each_point("single_shot")
    single = gain.single_shot_gain(settings.sideband_powers, points, square_law)
    table = single.results
    bend = gain.compression(table["power_dbm"], table["signal"]["pdh"], table["signal_err"]["pdh"])
    results: dict[str, Any] = swept.results | bend | {"single_shot": table}
    results["sweep"]["carrier_power_dbm"] = _sweep_carrier(setup)
    if qubit.input_loss is not None:
        table["photons"] = [_photons(setup, power) for power in table["power_dbm"]]
        results["carrier_photons"] = _photons(setup, -math.inf)
    warnings = swept.warnings + single.warnings
    if (bent := bend["compression_power_dbm"]) is not None:
        warnings.append(
            f"With sidebands of {bent:.1f} dBm the PDH signal is 1 dB below its line. An "
            "amplifier compresses, or the qubit is ionised: a three-tone mist tells which."
        )
    if not square_law and settings.quantum_efficiency is not None:
        snr, errors = (table[key]["heterodyne"] for key in ("snr", "snr_err"))
        limit = gain.quantum_limit(snr, errors, settings.quantum_efficiency)
        results["quantum_limit_snr"], results["quantum_limit_snr_err"] = limit
    window = (readout.window_start, readout.window_length)
    conditions = gain.Conditions(qubit.carrier, settings.carrier_power, window)
    details = gain.Gain(
        sweeps, single.details, centre, reach, _sweep_carrier(setup), conditions, square_law
    )
    return Analysis(results, warnings, details)


def _photons(setup: Setup[Settings], sideband_power: float) -> float | None:
    """At the peak of a single shot."""
    settings, modulation = setup.settings, setup.settings.modulation_frequency
    carrier = Tone(setup.qubit.carrier, settings.carrier_power)
    fix = setup.config.precompensation_for(modulation, not setup.wiring.square_law)
    tones = three_tones(carrier, modulation, sideband_power, fix)
    return peak_photons(setup.qubit, tones, *_shape(setup.config))


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._sideband_gain._plot import plot_gain

    return plot_gain(analysis)


EXPERIMENT = Experiment("sideband-gain", Settings, plan, analyze, plot, description=__doc__)
