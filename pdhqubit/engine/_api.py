"""Running an experiment and loading a run, for scripts and notebooks."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pdhqubit.engine._job import make_job
from pdhqubit.engine._run import Run
from pdhqubit.storage import read_run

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
    from pdhqubit.engine._execute import execute
    from pdhqubit.engine._progress import Progress

    job = make_job(experiment, config, settings, Path(db), seed, keep_traces)
    return execute(job, station, Progress(shown=progress))


def load_run(
    run: int | str,
    db: str | PathLike[str] = "pdhqubit.db",
    *,
    window_start: float | str | None = None,
    window_length: float | str | None = None,
    matched_filter: bool = False,
    scheduler: str | None = None,
) -> Run:
    """The stored run with this id or GUID. Reading never alters the database.

    With any of the options, the shots and results come from the run's raw traces, demodulated
    again: in another window (from the pulse's arrival, as `2e-7` or `"200 ns"`), with weights
    learned from g and e, or on the Dask cluster at the address `scheduler`.
    """
    stored = read_run(Path(db), run)
    if not matched_filter and (window_start, window_length, scheduler) == (None, None, None):
        return Run(stored)

    from pdhqubit.engine._traces._reprocess import reprocess

    return reprocess(stored, window_start, window_length, matched_filter, scheduler)
