"""The simulated lab, as the benchmarks use it."""

import contextlib
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pdhqubit

ROOT = Path(__file__).parents[1]
STATION = ROOT / "stations" / "simulated.yaml"
CONFIG = ROOT / "config" / "q1.yaml"
COMMAND = (sys.executable, "-m", "pdhqubit")
PERIOD = 200e-6  # of the config's shots


class Lab:
    def __init__(self, station: Any, database: Path) -> None:
        self.station, self.database = station, database

    def run(self, experiment: str, **settings: Any) -> Any:
        options = {"db": self.database, "seed": 0, "progress": False}
        return pdhqubit.run(experiment, self.station, CONFIG, **options, **settings)


@contextlib.contextmanager
def lab() -> Iterator[Lab]:
    """A fresh station and database."""
    with tempfile.TemporaryDirectory() as folder, pdhqubit.open_station(STATION) as station:
        yield Lab(station, Path(folder) / "benchmark.db")


def shots_in(run: Any) -> int:
    stored = run._stored
    return sum(stored.count(s) * stored.shots(0, s).sizes["shot"] for s in stored.sections)
