"""The paper's measurements, and three that go past it, on the simulated stations."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pdhqubit._starter_files import starter_file
from pdhqubit.experiments._core._conduct import conduct
from pdhqubit.experiments._core._job import make_job
from pdhqubit.experiments._core._progress import Progress
from pdhqubit.experiments._core._run import Run
from pdhqubit.report._page import write_report
from pdhqubit.rig._station import open_station


@dataclass(frozen=True)
class _Item:
    experiment: str
    settings: dict[str, Any] = field(default_factory=dict)
    reduced: dict[str, Any] | None = field(default_factory=dict)  # None: only at full size
    station: str = "simulated"
    config: str = "q1"


_FEWER = {"points": 101, "shots": 500}
_GAIN = {"shots": 1000, "sweep_shots": 200, "points": 41, "sweep_powers": [-48, -38, -28]}
_COARSE_SCAN = {"shots": 1000, "detunings": [0, 5e6, 20e6], "powers": range(-46, -9, 2)}
_PROGRAMME = (
    *(_Item("single-shot", {"condition": name}) for name in ("locked", "unlocked", "timing")),
    _Item("drift", reduced={"interval": 240, "modulation_frequencies": [30e6]}),
    _Item("drift", {"states": "ge", "modulation_frequencies": [30e6]}, None),
    *(_Item("error-signal", {"modulation_frequency": f}, None) for f in (5e6, 10e6, 30e6)),
    _Item("error-signal", {"modulation_frequency": 20e6}, _FEWER),
    _Item("precompensation"),
    _Item("timing-sweep", reduced=_FEWER),
    _Item("sideband-gain", {"quantum_efficiency": 0.09}, _GAIN),
    _Item("mist", reduced=_COARSE_SCAN),
    _Item("single-shot", {"condition": "unlocked", "sideband_power": -55}),
    _Item(
        "single-shot",
        {"condition": "unlocked"},
        {"shots": 4000, "blocks": 2},
        "simulated-multiplexed",
        "multiplexed",
    ),
    _Item("sideband-gain", reduced=_GAIN, station="simulated-square-law"),
)


def take_demo(database: Path, page: Path, full: bool, seed: int | None) -> list[Run]:
    items = [item for item in _PROGRAMME if full or item.reduced is not None]
    progress, runs = Progress(log_lines=0), []
    for number, item in enumerate(items, start=1):
        settings = item.settings if full else item.settings | (item.reduced or {})
        config = starter_file(f"config/{item.config}.yaml")
        job = make_job(item.experiment, config, settings, database, seed)
        progress.prefix = f"[{number}/{len(items)}] "
        with open_station(starter_file(f"stations/{item.station}.yaml")) as station:
            runs.append(conduct(job, station, progress))
    progress.say("Drawing the figures")
    write_report(runs, page, judged=True)
    return runs
