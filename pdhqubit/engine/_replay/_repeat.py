"""Takes a stored run's points again."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from pdhqubit._errors import InputError, RunError
from pdhqubit.engine._execute import execute
from pdhqubit.engine._job import Job, job_of
from pdhqubit.engine._progress import Progress
from pdhqubit.engine._replay._station import twin_station
from pdhqubit.engine._run import Run
from pdhqubit.rig import OpenStation, find_parameter
from pdhqubit.storage import StoredRun


def repeat(
    run: StoredRun,
    database: Path,
    station_file: Path | None,
    params: Mapping[str, Any],
    source: Path | None = None,
) -> Run:
    """Only as far as the run got, so that one which stopped can be compared too."""
    if not run.points:
        raise InputError(
            f"{run.database}: run {run.run_id} has no points to compare. Name another."
        )
    only = None if run.status == "finished" else run.counts
    job = replace(job_of(run, database, source), keep_traces=False, only=only)
    stopped: list[Run] = []
    with twin_station(run, station_file, params) as station:
        job = _without_absent_parameters(job, run, station)
        try:
            return execute(job, station, Progress(), stopped.append)
        except RunError:
            # What stopped the run may well stop its replay; the points are compared all the same.
            if not stopped or run.status == "finished":
                raise
            return stopped[0]


def _without_absent_parameters(job: Job, run: StoredRun, station: OpenStation) -> Job:
    """A swept instrument, such as a flux source, has no twin."""
    absent = []
    for path in run.record.get("notes", {}).get("parameters", ()):
        try:
            find_parameter(station.components, path, "")
        except InputError:
            absent.append(path)
    notices = tuple(
        f"The twins have no {path}, so the replay does not sweep it." for path in absent
    )
    return replace(job, parameters=dict.fromkeys(absent), notices=notices)
