"""The carrier sweep that error-signal, timing-sweep and sideband-gain share."""

import math
from collections.abc import Sequence
from typing import Annotated, Any

import numpy as np
import xarray as xr
from pydantic import Field

from pdhqubit._errors import InputError
from pdhqubit.analysis import point_means, sweep_means
from pdhqubit.config import Config, Modulation, Points, Power, PulseLength, Qubit, Shots, with_unit
from pdhqubit.engine import ExperimentSettings, Point, Setup, swept_axis
from pdhqubit.experiments._shared._pdh import pdh_unit
from pdhqubit.experiments._shared._powers import resonant_power, tuned
from pdhqubit.experiments._shared._settled import settled_duration, settled_window
from pdhqubit.pulses import PulseSequence, Request
from pdhqubit.storage import Axis, Column, StoredRun

_REACH = 3  # modulation frequencies to either side
_EVEN_SHARE = 0.2  # of the points; the rest gather at the three features
_GATHERING = 2  # linewidths; the wings still catch a resonator that has moved by ten

SweepPoints = Annotated[Points, Field(ge=5)]


class CarrierSweepSettings(ExperimentSettings):
    modulation_frequency: Modulation = 20e6
    points: SweepPoints = 501
    shots: Shots = 1000  # at each point
    carrier_power: Power = -48.0  # a long pulse on resonance ionises the qubit not far above this
    sideband_power: Power = -48.0
    window_length: PulseLength = 4e-6
    jpa: bool = False

    @classmethod
    def defaults_from(cls, config: Config, qubit: Qubit) -> dict[str, float]:
        if (power := resonant_power(config, qubit)) is None:
            return {}
        powers = {"carrier_power": power, "sideband_power": power}  # each crosses the resonator
        return powers | tuned(qubit, "modulation_frequency")


def carrier_grid(qubit: Qubit, modulation_frequency: float, points: int) -> list[float]:
    """Rising whole hertz over ±3 f_m, denser wherever a tone meets the resonator."""
    reach, width = _REACH * modulation_frequency, _GATHERING * qubit.linewidth
    features = modulation_frequency * np.array([-1, 0, 1])
    around = np.add.outer(features, width * np.tan(np.linspace(-1.55, 1.55, 2001)))
    fine = np.union1d(np.linspace(-reach, reach, 2001), around[abs(around) < reach])
    gathered = np.arctan(np.subtract.outer(fine, features) / width).sum(axis=1)
    share = _EVEN_SHARE * fine / reach + (1 - _EVEN_SHARE) * gathered / gathered[-1]
    grid = np.round(qubit.resonator_frequency + np.interp(np.linspace(-1, 1, points), share, fine))
    if np.any(np.diff(grid) == 0):
        raise InputError(
            f"points: {points} would lie under 1 Hz apart at a linewidth of "
            f"{with_unit(qubit.linewidth, 'Hz')}. Take fewer."
        )
    return grid.tolist()


def sweep_request(
    setup: Setup,
    sweep: CarrierSweepSettings,
    carrier: float,
    *,
    room: float = 0.0,
    awg_delay: float = 0.0,
    **options: Any,
) -> Request:
    """One point, with the generator and the LO retuned. `options` are those of `Setup.request`.

    `room` lengthens the pulse, so that a window which is so many seconds late stays inside it.
    """
    window = settled_window(setup, sweep.window_length)
    pulse = PulseSequence().measure(
        carrier_frequency=carrier,
        carrier_power=sweep.carrier_power,
        sideband_power=sweep.sideband_power,
        modulation_frequency=sweep.modulation_frequency,
        # A late pulse ends on time, so that the AWG's program stays the same.
        duration=settled_duration(setup, window) + room - awg_delay,
        delay=awg_delay,
    )
    period = setup.config.readout.shot_period  # likewise
    return setup.request(pulse, sweep.shots, window=window, period=period, jpa=sweep.jpa, **options)


def carrier_axis(carriers: Sequence[float], in_map: bool = False) -> Axis:
    return swept_axis(Column("frequency", "Carrier frequency", "Hz"), carriers, in_map)


def sweep_columns(setup: Setup) -> tuple[Column, ...]:
    pdh = (
        Column("epsilon_q", "PDH signal, Q", pdh_unit(setup)),
        Column("epsilon_i", "PDH signal, I", pdh_unit(setup)),
    )
    if setup.wiring.square_law:
        return pdh
    return (
        *pdh,
        Column("scissors", "Scissors phase", "deg"),
        Column("carrier_amplitude", "Carrier amplitude", "V"),
    )


def summarize_sweep(shots: xr.Dataset, point: Point, run: StoredRun) -> dict[str, float]:
    means = point_means(shots)
    summary = {"epsilon_q": means["pdh"].imag, "epsilon_i": means["pdh"].real}
    if "scissors" in means:
        summary["scissors"] = math.degrees(means["scissors"])
        summary["carrier_amplitude"] = abs(means["carrier"])
    return summary


def stored_sweep(run: StoredRun, section: str) -> xr.Dataset:
    return sweep_means(run.each_point(section), run.summary(section)["frequency"].values)
