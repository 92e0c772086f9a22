"""Running an experiment and loading a run, for scripts and notebooks."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdhqubit.experiments._core._job import make_job
from pdhqubit.experiments._core._run import Run
from pdhqubit.storage._reader import read_run

if TYPE_CHECKING:
    from qcodes.station import Station


def run(
    experiment: str,
    station: "Station",
    config: str | PathLike[str],
    *,
    db: str | PathLike[str] = "pdhqubit.db",
    seed: int | None = None,
    keep_traces: bool = False,
    progress: bool = True,
    **settings: Any,
) -> Run:
    """Run an experiment, store it in `db`, and return it.

    `settings` override the config's, with or without units: `modulation_frequency="30 MHz"`.
    Bad input raises InputError before anything is switched on. A run that stops raises RunError
    or KeyboardInterrupt, with RF off and its finished points stored.
    """
    from pdhqubit.experiments._core._conduct import conduct
    from pdhqubit.experiments._core._progress import Progress

    job = make_job(experiment, Path(config), settings, Path(db), seed, keep_traces)
    return conduct(job, station, Progress(shown=progress))


def load_run(run: int | str, db: str | PathLike[str] = "pdhqubit.db") -> Run:
    """The stored run with this id or GUID. Reading never alters the database."""
    return Run(read_run(Path(db), run))
