"""Takes a stored run's points again."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pdhqubit._errors import InputError, RunError
from pdhqubit.engine._execute import execute
from pdhqubit.engine._job import job_of
from pdhqubit.engine._progress import Progress
from pdhqubit.engine._replay._station import twin_station
from pdhqubit.engine._run import Run
from pdhqubit.storage import StoredRun, read_run


def repeat(
    run: StoredRun, database: Path, station_file: Path | None, params: Mapping[str, Any]
) -> Run:
    """Only as far as the run got, so that one which stopped can be compared too."""
    if not run.points:
        raise InputError(
            f"{run.database}: run {run.run_id} has no points to compare. Name another."
        )
    only = None if run.status == "finished" else run.counts
    job = replace(job_of(run, database), keep_traces=False, only=only)
    progress = Progress()
    with twin_station(run, station_file, params) as station:
        try:
            return execute(job, station, progress)
        except RunError:
            # What stopped the run may well stop its replay; the points are compared all the same.
            if progress.run_id is None or run.status == "finished":
                raise
            return Run(read_run(database, progress.run_id))
