"""The simulated station on which a run is replayed.

It always starts from a station of twins. The stored one is never opened: its addresses are real.
"""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pdhqubit._errors import InputError
from pdhqubit._starter_files import starter_file
from pdhqubit.rig import RIG_TYPE, OpenStation, build_station, read_station
from pdhqubit.storage import StoredRun

_TWINS = "pdhqubit_twins"
_ROLES = ("readout", "drive", "lo", "awg", "digitizer", "clock")
_NOT_WIRING = (*_ROLES, "jpa", "lo_output")
# What carries over from a real rack. Its losses, gains and limits are not the twins'.
_SIGNAL_CHAIN = ("intermediate_frequency", "sample_rate", "require_lock")
_NOT_TRUTH = ("IDN", "seed", "real_time")


def twin_station(run: StoredRun, file: Path | None, params: Mapping[str, Any]) -> OpenStation:
    """The user's station of twins as it is, or else the packaged one made to match the run."""
    if file is not None:
        instruments = read_station(file)
        _refuse_hardware(instruments, file)
        return build_station(file, instruments, params)
    wiring = run.record["wiring"]
    kind = "simulated-square-law" if wiring["detection"] == "square_law" else "simulated"
    file = starter_file(f"stations/{kind}.yaml")
    instruments = read_station(file)
    _refuse_hardware(instruments, file)
    if run.simulated and wiring["clock"]:
        matching = _as_simulated(run, instruments)
    else:
        matching = _as_configured(run, instruments)
    return build_station(file, instruments, matching | dict(params))


def _refuse_hardware(instruments: dict[str, Any], file: Path) -> None:
    for name, entry in instruments.items():
        init = entry.get("init", {})
        transport = [entry["type"], *(init.get(k) for k in ("visalib", "connection", "library"))]
        if entry["type"] != RIG_TYPE and _TWINS not in json.dumps(transport):
            raise InputError(
                f"{file}: instruments.{name} is not a twin, and a replay never touches hardware. "
                "Give a simulated station, or leave --station out."
            )


def _as_simulated(run: StoredRun, instruments: dict[str, Any]) -> dict[str, Any]:
    """The same wiring and the same truth, which the snapshot holds however it was set."""
    wiring, snapshots = run.record["wiring"], run.snapshot()["station"]["instruments"]
    ours = instruments["rig"]["init"]
    ours |= {key: value for key, value in wiring.items() if key not in _NOT_WIRING}
    if wiring["jpa"] is None:
        ours["jpa"] = None
    origin = run.record["station"] or {"instruments": {}, "params": {}}
    params = {}
    for role in _ROLES[:-1]:
        theirs = origin["instruments"].get(wiring[role], {})
        if ours[role] and theirs.get("type") == instruments[ours[role]]["type"]:
            instruments[ours[role]]["parameters"] = theirs.get("parameters", {})
            if "library_options" in theirs.get("init", {}):
                size = theirs["init"]["library_options"] | {"fridge": ours["clock"]}
                instruments[ours[role]]["init"]["library_options"] = size
            for name, value in origin["params"].items():
                if name.startswith(f"{wiring[role]}."):
                    params[ours[role] + name.removeprefix(wiring[role])] = value
    fridge = snapshots[wiring["clock"]]
    instruments[ours["clock"]]["init"]["qubits"] = dict.fromkeys(fridge["submodules"])
    return params | dict(_values(fridge, ours["clock"]))


def _values(snapshot: dict[str, Any], path: str) -> Iterator[tuple[str, Any]]:
    for name, parameter in snapshot["parameters"].items():
        if name not in _NOT_TRUTH:
            yield f"{path}.{name}", parameter["value"]
    for name, module in snapshot["submodules"].items():
        yield from _values(module, f"{path}.{name}")


def _as_configured(run: StoredRun, instruments: dict[str, Any]) -> dict[str, Any]:
    """Twins of the sample that the run's config describes."""
    wiring, config = run.record["wiring"], run.record["config"]
    ours = instruments["rig"]["init"]
    ours |= {key: wiring[key] for key in _SIGNAL_CHAIN}
    if len(wiring["digitizer_channels"]) == 1:
        ours["digitizer_channels"] = [1]
    fridge = ours["clock"]
    instruments[fridge]["init"]["qubits"] = {
        name: _qubit_truth(qubit) for name, qubit in config["qubits"].items()
    }
    resonators = [qubit["resonator_frequency"] for qubit in config["qubits"].values()]
    params = {
        "time_of_flight": config["readout"]["time_of_flight"],
        "jpa_frequency": (min(resonators) + max(resonators)) / 2,
        "swapped_iq": config["mixers"]["mirrored"],
    }
    return {f"{fridge}.{name}": value for name, value in params.items()}


def _qubit_truth(qubit: dict[str, Any]) -> dict[str, float]:
    shared = ("frequency", "t1", "resonator_frequency", "linewidth", "dispersive_shift")
    # A sin² pulse turns the qubit by pi when its peak Rabi frequency is one over its length.
    rabi_frequency = 10 ** (-qubit["pi_power"] / 20) / qubit["pi_duration"]
    return {key: qubit[key] for key in shared} | {"rabi_frequency": rabi_frequency}
