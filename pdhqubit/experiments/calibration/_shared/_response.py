"""A qubit's response to a drive, measured before its dispersive shift is known.

The readout sits on g's resonance, where e differs from g whichever way it shifts. Driven and
undriven shots alternate, so that neither drift nor a resumed run moves the baseline.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.analysis import Fit
from pdhqubit.config import Power
from pdhqubit.engine import ExperimentSettings, Section, Setup
from pdhqubit.experiments._shared._pulses import one_tone, readout_shot
from pdhqubit.experiments.calibration._shared._calibration import MILLIVOLTS
from pdhqubit.experiments.calibration._shared._tuning import SWEEP_POWER, read_means, step_request
from pdhqubit.plots import Series
from pdhqubit.pulses import Pulse, Request, Tone
from pdhqubit.storage import Axis, Column, StoredRun

RESPONSE_AXIS = ("Driven less undriven (mV)", MILLIVOLTS)
_COLUMNS = (
    Column("response", "Driven less undriven", "V"),
    Column("driven", "Carrier, driven", "V", True),
    Column("undriven", "Carrier, undriven", "V", True),
)


class ResponseSettings(ExperimentSettings):
    readout_power: Power = SWEEP_POWER


def response_section(name: str, axis: Axis) -> Section:
    return Section(name, (axis,), _COLUMNS, _summarize)


def response_request(
    setup: Setup, pulses: Sequence[Pulse], wait: float = 0.0, busy: float = 0.0, **labels: float
) -> Request:
    """An undriven shot, and one with each of the `pulses`, which all end together."""
    frequency = setup.config.qubit(setup.settings.qubit)[1].resonator_frequency
    probes = [one_tone(Tone(frequency, setup.settings.readout_power))]
    duration, after = setup.config.readout.duration, pulses[0].end + wait
    shots = [
        readout_shot(probes, duration, drive=drive, after=after, driven=len(drive), **labels)
        for drive in ([], *([pulse] for pulse in pulses))
    ]
    return step_request(setup, shots, frequency, busy)


def read_response(run: StoredRun, section: str) -> tuple[np.ndarray, np.ndarray]:
    """Driven less undriven in each point, along the line from g to e, and its error."""
    undriven, driven = (read_means(run, section, driven=state) for state in (0, 1))
    segments = run.summary(section)["segment"].values
    frame = np.ones(segments.size, complex)
    for segment in np.unique(segments):
        inside = segments == segment
        frame[inside] = np.exp(1j * np.angle(undriven.mean[inside].sum()))
    change = (driven.mean - undriven.mean) / frame
    axis = np.exp(1j * np.angle(np.sum(change * np.abs(change))))
    variance = driven.variance_along(frame * axis) + undriven.variance_along(frame * axis)
    return (change / axis).real, np.sqrt(variance)


def response_series(x: np.ndarray, y: np.ndarray, sigma: np.ndarray, fit: Fit) -> tuple[Series]:
    return (Series(x, y, sigma, None if fit.problem else fit.curve),)


def _summarize(shots: xr.Dataset, *_: Any) -> Mapping[str, complex]:
    carrier, label = shots["carrier"].values, shots["driven"].values
    undriven, driven = (carrier[label == state].mean() for state in (0, 1))
    return {"response": abs(driven - undriven), "driven": driven, "undriven": undriven}
