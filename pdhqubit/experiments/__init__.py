"""The built-in experiments. Each module holds one `EXPERIMENT`."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)

BUILT_IN = {
    "drift": "._drift",
    "echo": "._echo",
    "error-signal": "._error_signal",
    "lock": "._lock",
    "mist": "._mist",
    "photon-number": "._photon_number",
    "precompensation": "._precompensation",
    "qnd": "._qnd",
    "rabi": "._rabi",
    "ramsey": "._ramsey",
    "sideband-gain": "._sideband_gain",
    "single-shot": "._single_shot",
    "timing-sweep": "._timing_sweep",
    "carrier-frequency": ".calibration._carrier_frequency",
    "dispersive-shift": ".calibration._dispersive_shift",
    "down-conversion": ".calibration._down_conversion",
    "integration-window": ".calibration._integration_window",
    "optimise-readout": ".calibration._optimise_readout",
    "pi-pulse": ".calibration._pi_pulse",
    "qubit-frequency": ".calibration._qubit_frequency",
    "resonator": ".calibration._resonator",
    "t1": ".calibration._t1",
    "time-of-flight": ".calibration._time_of_flight",
    "tune-up": ".calibration._tune_up",
    "up-conversion": ".calibration._up_conversion",
}
