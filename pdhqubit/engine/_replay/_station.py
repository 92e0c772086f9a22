"""The simulated station on which a run is replayed.

It always starts from a station of twins. The stored one is never opened: its addresses are real.
"""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pdhqubit._errors import InputError
from pdhqubit._starter_files import starter_file
from pdhqubit.rig import (
    RIG_TYPE,
    ROLES,
    OpenStation,
    build_station,
    is_twin,
    read_station,
    root_name,
)
from pdhqubit.storage import StoredRun

# The packaged station says which instruments and which code serve, and a database never does.
_NOT_WIRING = (*ROLES, *(f"{role}_adapter" for role in ROLES), "clock", "jpa", "lo_output")
# What carries over from a real rack. Its losses, gains and limits are not the twins'.
_SIGNAL_CHAIN = ("intermediate_frequency", "sample_rate", "require_lock", "gate_lead")
_NOT_TRUTH = ("IDN", "seed", "real_time", "link_latency")
_TWIN_OPTIONS = ("library_options", "connection_options")
_QCODES_SGS100A = "qcodes.instrument_drivers.rohde_schwarz.RohdeSchwarzSGS100A"


def twin_station(run: StoredRun, file: Path | None, params: Mapping[str, Any]) -> OpenStation:
    """The user's station of twins as it is, or else the packaged one made to match the run."""
    wiring, chosen = run.record["wiring"], file
    file = file or starter_file(f"stations/{_packaged(wiring)}.yaml")
    instruments, matching = read_station(file), {}
    if chosen is None:
        as_stored = _as_simulated if run.simulated and wiring["clock"] else _as_configured
        matching = as_stored(run, instruments)
    for name, entry in instruments.items():
        if entry.get("type") != RIG_TYPE and not is_twin(entry):
            raise InputError(
                f"{file}: instruments.{name} is not a twin, and a replay never touches hardware. "
                "Give a simulated station, or leave --station out."
            )
    return build_station(file, instruments, matching | dict(params))


def _packaged(wiring: Mapping[str, Any]) -> str:
    if "capabilities" in wiring and not wiring["capabilities"]["digitizer"]["time_stamps"]:
        return "simulated-alazar"
    return "simulated-square-law" if wiring["detection"] == "square_law" else "simulated"


def _as_simulated(run: StoredRun, instruments: dict[str, Any]) -> dict[str, Any]:
    """The same wiring and the same truth, which the snapshot holds however it was set."""
    wiring, snapshots = run.record["wiring"], run.snapshot()["station"]["instruments"]
    ours = instruments["rig"]["init"]
    ours |= {key: value for key, value in wiring.items() if key not in _NOT_WIRING}
    if wiring["jpa"] is None:
        ours["jpa"] = None
    origin = run.record["station"] or {"instruments": {}, "params": {}}
    params = {}
    for role in ROLES:
        path = wiring[role]
        if not (path and ours[role]):
            continue
        if _adopt(instruments[ours[role]], origin["instruments"].get(path, {}), ours["clock"]):
            for name, value in origin["params"].items():
                if root_name(name) == path:
                    params[ours[role] + name.removeprefix(path)] = value
    fridge = snapshots[wiring["clock"]]
    _as_detected(instruments, wiring)
    instruments[ours["clock"]]["init"]["qubits"] = dict.fromkeys(fridge["submodules"])
    return params | dict(_values(fridge, ours["clock"]))


def _adopt(twin: dict[str, Any], theirs: Mapping[str, Any], fridge: str) -> bool:
    """Give a twin the driver and the settings of a stored instrument, but never its transport."""
    kind = str(theirs.get("type"))
    if twin["type"].endswith("SGS100A") and re.fullmatch(r"qcodes\..*SGS100A", kind):
        twin["type"] = _QCODES_SGS100A
    elif kind != twin["type"]:
        return False
    twin |= {key: theirs.get(key, {}) for key in ("parameters", "add_parameters")}
    for key in theirs.get("init", {}).keys() & _TWIN_OPTIONS:
        twin["init"][key] = (theirs["init"][key] or {}) | {"fridge": fridge}
    if "serial" in theirs.get("init", {}):
        twin["init"]["serial"] = theirs["init"]["serial"]
    return True


def _as_detected(instruments: dict[str, Any], wiring: Mapping[str, Any]) -> None:
    """The packaged station with the run's digitizer may have the other kind of detection."""
    ours = instruments["rig"]["init"]
    if wiring["detection"] == "square_law":
        ours |= {"detection": "square_law", "lo": None}
        instruments[ours["clock"]]["init"]["detection"] = "square_law"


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
    ours |= {key: wiring[key] for key in _SIGNAL_CHAIN if key in wiring}
    _as_detected(instruments, wiring)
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
