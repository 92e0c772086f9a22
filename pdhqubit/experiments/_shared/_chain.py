"""Readouts back to back, with a pi pulse before two in three. Each round is stored as a shot."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit.analysis import Leakage, fit_leakage
from pdhqubit.config import Config, Qubit
from pdhqubit.engine import Setup, with_readout_powers
from pdhqubit.experiments._shared._pdh import pdh_of
from pdhqubit.experiments._shared._powers import tuned
from pdhqubit.experiments._shared._preparation import prepare
from pdhqubit.pulses import RECORD_LEAD, SETTLING, PulseSequence, Request, config_window, rest_after

# A de Bruijn sequence, in which any three neighbours are as if drawn at random. 0 has no pi pulse.
_PATTERN = "000100201101202102211121222"
READOUT_KEYS = ("carrier_power", "sideband_power", "modulation_frequency")


def readout_defaults(config: Config, qubit: Qubit) -> dict[str, float]:
    """The qubit's own readout values, or else those that the config gives single-shot."""
    name = next(name for name, one in config.qubits.items() if one is qubit)
    return tuned(with_readout_powers(config).qubits[name], *READOUT_KEYS)


def rest_time(setup: Setup) -> float:
    """Seconds after a readout in which the resonator empties and the digitizer gets ready."""
    window, rearming = config_window(setup.config), setup.wiring.capabilities.digitizer.rearm_time
    record = RECORD_LEAD + window.time_of_flight + window.record_end - setup.config.readout.duration
    return max(rest_after([setup.qubit_name], setup.config), round(record + 1.5 * rearming, 8))


def round_time(setup: Setup) -> float:
    """Of a pi pulse, a readout and its rest, in whole microseconds."""
    playing = setup.qubit.pi_duration + SETTLING + setup.config.readout.duration
    return math.ceil((playing + rest_time(setup)) * 1e6) / 1e6


def chain_request(setup: Setup, readout: PulseSequence, rounds: int, **options: Any) -> Request:
    """At least so many `rounds` of the `readout`. The options are those of `Setup.request`."""
    kinds = [(prepare(setup, flip) + readout).label(flipped=flip) for flip in (0, 1)]
    pattern = [kinds[letter != "0"] for letter in _PATTERN]
    repeats = math.ceil(rounds / len(pattern))
    return setup.request(pattern, repeats, **{"period": round_time(setup)} | options)


def read_chain(points: Iterable[xr.Dataset], t1: float, period: float) -> Leakage | None:
    """The points are joined. The pause between two looks like one more decay, and does no harm."""
    parts = [(pdh_of(shots), shots["flipped"].values) for shots in points]
    if not parts:
        return None
    values, flipped = map(np.concatenate, zip(*parts, strict=True))
    return fit_leakage(values, flipped, t1 / period)
