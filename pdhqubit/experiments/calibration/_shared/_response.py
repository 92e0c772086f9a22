"""A qubit's response to a drive, measured before its dispersive shift is known.

The readout sits on g's resonance, where e differs from g whichever way it shifts. Driven and
undriven shots alternate, so that neither drift nor a resumed run moves the baseline.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.analysis import Fit
from pdhqubit.config import Config, Power, Qubit
from pdhqubit.engine import Section, Setup
from pdhqubit.experiments._shared._settled import ring_up
from pdhqubit.experiments.calibration._shared._calibration import MILLIVOLTS
from pdhqubit.experiments.calibration._shared._means import Sweep
from pdhqubit.experiments.calibration._shared._search import SearchSettings
from pdhqubit.experiments.calibration._shared._tuning import SWEEP_POWER, step_request, tone, window
from pdhqubit.plots import Series
from pdhqubit.pulses import PulseSequence, Request, Window, config_window, timeline
from pdhqubit.storage import Axis, Column

RESPONSE_AXIS = ("Driven less undriven (mV)", MILLIVOLTS)
PROBE_PHOTONS = 2.5  # detected, at the `probe_power` that the resonator step usually finds
_COLUMNS = (
    Column("response", "Driven less undriven", "V"),
    Column("driven", "Carrier, driven", "V", True),
    Column("undriven", "Carrier, undriven", "V", True),
)
_AIM = 3.0  # signal-to-noise of one shot
_SHOTS, _MOST_SHOTS = 50, 200
_LONGEST_WINDOW = 5e-6


class ResponseSettings(SearchSettings):
    readout_power: Power = SWEEP_POWER

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> Mapping[str, Any]:
        found = {} if qubit.probe_power is None else {"readout_power": qubit.probe_power}
        return {**super().defaults_from(config, qubit), **found}


def probe_length(qubit: Qubit) -> float:
    """Seconds of signal that tell g from e, as far as T1 allows."""
    shortest = min(max(2 * ring_up(qubit.linewidth), 1e-6), 3e-6)
    longest = min(_LONGEST_WINDOW, max(qubit.t1 / 4, 0.5e-6))
    return round(min(max(_AIM**2 / _measurement_rate(qubit), shortest), longest), 7)


def usual_shots(qubit: Qubit) -> int:
    """For one pass of a search: more, if one shot tells little."""
    lacking = _AIM**2 / (_measurement_rate(qubit) * probe_length(qubit))
    return round(min(_SHOTS * max(lacking, 1), _MOST_SHOTS))


def even_shots(setup: Setup) -> int:
    """The setting, or the usual. It is even, so that shots `from_e` come to as many."""
    return 2 * math.ceil((setup.settings.shots or usual_shots(setup.qubit)) / 2)


def _measurement_rate(qubit: Qubit) -> float:
    """Squared signal-to-noise a second, should the shift be half of the config's."""
    contrast = 0.8 / (1 + (qubit.linewidth / qubit.dispersive_shift) ** 2)
    return 4 * PROBE_PHOTONS * math.pi * qubit.linewidth * contrast


def response_section(name: str, axis: Axis, *notes: Column) -> Section:
    return Section(name, (axis,), _COLUMNS + notes, _summarize)


def probe_window(setup: Setup) -> Window:
    start = round(min(ring_up(setup.qubit.linewidth), 3e-6), 7)
    return window(setup, start, probe_length(setup.qubit))


def read_out(
    setup: Setup,
    sequences: Sequence[PulseSequence],
    repeats: int,
    busy: float = 0.0,
    **changes: Any,
) -> Request:
    """Each of the sequences, and then the tone on g's resonance."""
    frequency = setup.qubit.resonator_frequency
    if setup.settings.search:
        span = probe_window(setup)
        duration = span.record_end
    else:
        span, duration = config_window(setup.config), setup.config.readout.duration
    probe = tone(duration, frequency, setup.settings.readout_power)
    read = [sequence + probe for sequence in sequences]
    return step_request(setup, read, frequency, busy, repeats=repeats, window=span, **changes)


def response_request(
    setup: Setup,
    drives: Sequence[PulseSequence],
    repeats: int,
    busy: float = 0.0,
    *,
    from_e: bool = False,
    **changes: Any,
) -> Request:
    """An undriven shot, and one with each of the `drives`, which are equally long.

    `from_e` plays each between two pi pulses, so that only what went on to f is left to show.
    """
    undriven = PulseSequence().wait(timeline(drives[0], setup.sample).end)
    sequences = [undriven.label(**dict(drives[0].labels), driven=0)]
    sequences += [drive.label(driven=1) for drive in drives]
    if from_e:  # both signs of the second, or pulses that miss pi would draw Ramsey fringes
        first, signs = PulseSequence().x180(), (0, math.pi)
        sequences = [first + middle.x180(sign) for middle in sequences for sign in signs]
        repeats //= 2
    return read_out(setup, sequences, repeats, busy, **changes)


def response_of(sweep: Sweep, axis: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The axis, driven less undriven along the line from g to e, and its error."""
    undriven, driven = (sweep.means(axis, turns=frames(sweep), driven=state) for state in (0, 1))
    change = driven.mean - undriven.mean
    along = np.exp(1j * np.angle(np.sum(change * np.abs(change))))
    variance = driven.variance_along(along) + undriven.variance_along(along)
    return sweep.at(axis), (change / along).real, np.sqrt(variance)


def frames(sweep: Sweep) -> np.ndarray:
    """For each point, the factor that takes its segment's phase out."""
    segments = sweep["segment"]
    turns = np.ones(segments.size, complex)
    for segment in np.unique(segments):
        inside = segments == segment
        turns[inside] = np.exp(-1j * np.angle(sweep["undriven"][inside].sum()))
    return turns


def response_series(x: np.ndarray, y: np.ndarray, sigma: np.ndarray, fit: Fit) -> tuple[Series]:
    return (Series(x, y, sigma, None if fit.problem else fit.curve),)


def _summarize(shots: xr.Dataset, *_: Any) -> Mapping[str, complex]:
    carrier, label = shots["carrier"].values, shots["driven"].values
    undriven, driven = (carrier[label == state].mean() for state in (0, 1))
    return {"response": abs(driven - undriven), "driven": driven, "undriven": undriven}
