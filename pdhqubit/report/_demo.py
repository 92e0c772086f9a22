"""The paper's measurements, and some that go past it, on the simulated stations."""

from collections import defaultdict
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pdhqubit._files import check_output
from pdhqubit._starter_files import starter_file
from pdhqubit.engine import Progress, Run, execute, make_job
from pdhqubit.report._page import write_report
from pdhqubit.report._pictures import PictureProcess
from pdhqubit.rig import open_station


@dataclass(frozen=True)
class _Item:
    experiment: str
    settings: dict[str, Any] = field(default_factory=dict)
    reduced: dict[str, Any] | None = field(default_factory=dict)  # None: only at full size
    station: str = "simulated"
    config: str = "q1"
    params: dict[str, Any] = field(default_factory=dict)  # of the station


# Sweeps as short as these need the JPA, which the paper's sweeps do without.
_SHORT_SWEEP = {"jpa": True, "points": 51, "shots": 600}
_SHORT_GAIN = {
    "sideband_powers": [-49, -41, -33, -25],
    "shots": 2000,
    "sweep_powers": [-48, -38, -28],
    "sweep_shots": 300,
    "sweep_jpa": True,
    "points": 25,
}
_COARSE_SCAN = {"shots": 1000, "detunings": [0, 5e6, 20e6], "powers": range(-46, -9, 2)}
_SHORT_THREE_TONES = {
    "shots": 1000,
    "detunings": [0, 20e6],
    "powers": [*range(-42, -33, 2), *range(-20, -12), -12.5],
}
_UNLOCKED = {"condition": "unlocked"}
_KEPT = ("precompensation", "photon-number")  # what these find serves the runs after them
_PROGRAMME = (
    *(_Item("single-shot", {"condition": name}) for name in ("locked", "unlocked", "timing")),
    _Item("drift", reduced={"interval": 240, "modulation_frequencies": [30e6]}),
    _Item("drift", {"states": "ge", "modulation_frequencies": [30e6]}, None),
    *(
        _Item("error-signal", {"modulation_frequency": frequency, "points": 301}, reduced)
        for frequency, reduced in ((5e6, None), (10e6, None), (20e6, _SHORT_SWEEP), (30e6, None))
    ),
    _Item("precompensation", reduced={"shots": 1000}),
    _Item("precompensation", {"jpa": False, "power": -20}, None),  # for the full timing sweep
    _Item("timing-sweep", reduced=_SHORT_SWEEP | {"points": 41, "shots": 100}),
    _Item("photon-number", reduced={"shots": 300, "precision": 0.08}),
    _Item("sideband-gain", {"points": 61}, _SHORT_GAIN),
    _Item("mist", reduced=_COARSE_SCAN),
    _Item("mist", {"probe": "three-tone", "detunings": [0, 10e6, 20e6, 30e6]}, _SHORT_THREE_TONES),
    _Item("qnd", _UNLOCKED, {"shots": 2000, "rounds": 100_000}),
    _Item("ramsey", _UNLOCKED, {"points": 41, "shots": 200}),
    _Item("lock", _UNLOCKED, {"duration": 8}, params={"fridge.q1.resonator_flicker": 3e-13}),
    _Item("single-shot", _UNLOCKED | {"sideband_power": -55}),
    _Item("single-shot", _UNLOCKED, {"shots": 4000}, "simulated-multiplexed", "multiplexed"),
    _Item("sideband-gain", {"points": 25}, _SHORT_GAIN, "simulated-square-law"),
)


def take_demo(database: Path, page: Path, full: bool, seed: int | None) -> list[Run]:
    check_output(page)
    items = [item for item in _PROGRAMME if full or item.reduced is not None]
    progress, runs = Progress(log_lines=0), []
    calibrated: dict[str, dict[str, Any]] = defaultdict(dict)  # config values, for each station
    with PictureProcess() as pictures:
        for number, item in enumerate(items, start=1):
            progress.prefix = f"[{number}/{len(items)}] "
            settings = (
                calibrated[item.station] | item.settings | ({} if full else item.reduced or {})
            )
            runs.append(_take(item, settings, database, seed, progress))
            if item.experiment in _KEPT:
                calibrated[item.station] |= runs[-1].results.get("config") or {}
            pictures.begin(runs[-1])
        progress.say("Writing the report")
        write_report(runs, page, pictures=pictures.finish(), demo=True)
    return runs


def _take(
    item: _Item, settings: dict[str, Any], database: Path, seed: int | None, progress: Progress
) -> Run:
    config = starter_file(f"config/{item.config}.yaml")
    job = make_job(item.experiment, config, settings, database, seed)
    with open_station(starter_file(f"stations/{item.station}.yaml"), item.params) as station:
        return execute(job, station, progress)
