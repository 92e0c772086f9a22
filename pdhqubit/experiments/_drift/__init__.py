"""The phases of the three tones over hours: the carrier drifts, and the differences do not."""

import math
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
import xarray as xr
from pydantic import BeforeValidator, model_validator

from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis
from pdhqubit.config import (
    MAX_POINTS,
    Config,
    Modulation,
    Power,
    Qubit,
    Several,
    Shots,
    Unit,
    with_unit,
)
from pdhqubit.engine import (
    ELAPSED,
    Experiment,
    ExperimentSettings,
    Plan,
    Point,
    Section,
    Setup,
)
from pdhqubit.experiments._drift._analysis import analyze_drift
from pdhqubit.experiments._drift._interval import reduce_interval
from pdhqubit.experiments._shared._needs import require_heterodyne, require_time_stamps
from pdhqubit.experiments._shared._powers import tuned
from pdhqubit.pulses import PulseSequence
from pdhqubit.signal import TONES, scissors_phase
from pdhqubit.storage import Axis, Column, StoredRun

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SECTION = "intervals"
_MAX_FREQUENCIES = 16  # each is a wave of its own, and all must fit the AWG's cache


def _letters(value: object) -> object:
    return [c for c in value.lower() if c not in ", "] if isinstance(value, str) else value


class Settings(ExperimentSettings):
    duration: Annotated[float, Unit("s", 0.01, 1e7)] = 7200.0
    interval: Annotated[float, Unit("s", 0.01, 1e5)] = 60.0
    shots: Shots = 1000  # in each interval, for each modulation frequency and state
    modulation_frequencies: Several[Modulation] = (5e6, 10e6, 20e6, 30e6)
    states: Annotated[Several[Literal["g", "e"]], BeforeValidator(_letters)] = ("g",)
    carrier_power: Power = -42.0
    sideband_power: Power = -45.0

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> dict[str, Any]:
        defaults: dict[str, Any] = tuned(qubit, "carrier_power", "sideband_power")
        if qubit.sideband_power is not None and qubit.modulation_frequency is not None:
            # Any nearer to the resonator, the tuned sidebands could ionise the qubit.
            defaults["modulation_frequencies"] = [qubit.modulation_frequency]
        return defaults

    @model_validator(mode="after")
    def _can_be_scheduled(self) -> Self:
        if self.points < 2:
            raise ValueError("duration is shorter than interval. Lengthen it, or shorten interval")
        if self.points > MAX_POINTS:
            raise ValueError(
                f"duration over interval gives {self.points} points, over the limit of "
                f"{MAX_POINTS}. Lengthen interval"
            )
        if len(self.modulation_frequencies) > _MAX_FREQUENCIES:
            raise ValueError(f"modulation_frequencies holds {_MAX_FREQUENCIES} at most. Give fewer")
        if len({_suffix(*kind) for kind in self.kinds}) < len(self.kinds):
            raise ValueError("modulation_frequencies or states has a value twice. Give each once")
        return self

    @property
    def points(self) -> int:
        """The first is at the start, and the last at the end."""
        return math.floor(round(self.duration / self.interval, 6)) + 1

    @property
    def kinds(self) -> list[tuple[float, str]]:
        """Modulation frequency and state, in the order in which the shots take turns."""
        return [(f, state) for f in self.modulation_frequencies for state in self.states]


def plan(setup: Setup[Settings]) -> Plan:
    require_heterodyne(setup, "drift")
    require_time_stamps(setup, "drift")
    settings = setup.settings
    sequences = [
        PulseSequence()
        .rotate(math.pi * (state == "e"))
        .measure(
            carrier_power=settings.carrier_power,
            sideband_power=settings.sideband_power,
            modulation_frequency=frequency,
        )
        .label(prepared="ge".index(state), modulation_frequency=frequency)
        for frequency, state in settings.kinds
    ]
    burst = setup.request(sequences, settings.shots)
    if (needed := burst.count * burst.whole_period) > settings.interval:
        raise InputError(
            f"interval: the {burst.count} shots of one interval take {with_unit(needed, 's', 3)}, "
            f"longer than {with_unit(settings.interval, 's')}. Lengthen it, or take fewer shots."
        )
    axis = Axis(ELAPSED, "Elapsed time", "s", settings.points)
    section = Section(_SECTION, (axis,), _columns(settings), partial(_summarize, settings))
    points = [Point(_SECTION, {}, burst, due=k * settings.interval) for k in range(settings.points)]
    return Plan((section,), points, settings.interval)


def analyze(run: StoredRun, setup: Setup[Settings]) -> Analysis:
    columns: dict[str, list[complex]] = {}
    for shots, segment in zip(run.each_point(), run.summary()["segment"].values, strict=True):
        for frequency, state, point in _reduced(setup.settings, shots):
            point.update(modulation_frequency=frequency, prepared=state == "e", segment=segment)
            for name, value in point.items():
                columns.setdefault(name, []).append(value)
    return analyze_drift(xr.Dataset({name: ("point", values) for name, values in columns.items()}))


def plot(analysis: Analysis) -> "Figure":
    from pdhqubit.experiments._drift._plot import plot_drift

    return plot_drift(analysis)


def _reduced(
    settings: Settings, shots: xr.Dataset
) -> Iterator[tuple[float, str, dict[str, complex]]]:
    kinds = settings.kinds
    columns = [shots[name].values for name in (*TONES, "time")]
    for k, (frequency, state) in enumerate(kinds):
        yield frequency, state, reduce_interval(*(column[k :: len(kinds)] for column in columns))


def _suffix(frequency: float, state: str) -> str:
    return f"{state}_{frequency / 1e6:g}mhz".replace(".", "p")


def _columns(settings: Settings) -> tuple[Column, ...]:
    return tuple(
        Column(
            f"{name}_{_suffix(frequency, state)}",
            f"{name.capitalize()} phase in {state}, {with_unit(frequency, 'Hz')}",
            "deg",
        )
        for frequency, state in settings.kinds
        for name in ("carrier", "differential", "scissors")
    )


def _summarize(settings: Settings, shots: xr.Dataset, *_: object) -> dict[str, float]:
    summary = {}
    for frequency, state, point in _reduced(settings, shots):
        lower, carrier, upper = (point[tone] for tone in TONES)
        for name, phase in (
            ("carrier", np.angle(carrier) if np.isfinite(point["carrier_err"]) else np.nan),
            ("differential", np.angle(carrier) - np.angle(lower)),
            ("scissors", scissors_phase(lower, carrier, upper)),
        ):
            summary[f"{name}_{_suffix(frequency, state)}"] = float(np.degrees(phase) % 360)
    return summary


EXPERIMENT = Experiment("drift", Settings, plan, analyze, plot, description=__doc__)
