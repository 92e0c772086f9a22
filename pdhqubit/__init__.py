"""Pound-Drever-Hall readout of superconducting qubits."""

import importlib
from typing import TYPE_CHECKING, Any

from pdhqubit._errors import InputError, RunError

if TYPE_CHECKING:
    from pdhqubit.config._loading import load_config
    from pdhqubit.engine._api import load_run, run, sweep
    from pdhqubit.engine._experiment import Experiment
    from pdhqubit.engine._readout import Readout
    from pdhqubit.engine._run import Run
    from pdhqubit.pulses._sequence import PulseSequence
    from pdhqubit.rig._station import open_station
    from pdhqubit.signal import demodulate, pdh_signal, scissors_phase

__all__ = [
    "Experiment",
    "InputError",
    "PulseSequence",
    "Readout",
    "Run",
    "RunError",
    "demodulate",
    "load_config",
    "load_run",
    "open_station",
    "pdh_signal",
    "run",
    "scissors_phase",
    "sweep",
]

# Imported on first use, so that the command line starts at once.
_HOMES = {
    "Readout": "engine._readout",
    "sweep": "engine._api",
    "Experiment": "engine._experiment",
    "PulseSequence": "pulses._sequence",
    "load_config": "config._loading",
    "Run": "engine._run",
    "demodulate": "signal",
    "load_run": "engine._api",
    "open_station": "rig._station",
    "pdh_signal": "signal",
    "run": "engine._api",
    "scissors_phase": "signal",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
