"""Commands that drive a station."""

import sys
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdhqubit._errors import InputError, RunError
from pdhqubit.cli._browsing import show_run
from pdhqubit.cli._options import (
    DEFAULT_DATABASE,
    ConfigFile,
    Database,
    FigureFile,
    Params,
    RunName,
    StationFile,
)
from pdhqubit.cli._output import JsonFlag, say

if TYPE_CHECKING:
    from pdhqubit.experiments._core._job import Job
    from pdhqubit.experiments._core._run import Run


def run(
    experiment: Annotated[
        str,
        typer.Argument(
            help="single-shot, drift, error-signal, precompensation, timing-sweep, "
            "sideband-gain, mist, tune-up, or one step of tune-up."
        ),
    ],
    station: StationFile,
    config: ConfigFile,
    db: Database = DEFAULT_DATABASE,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="Override one of the settings."),
    ] = None,
    params: Params = None,
    seed: Annotated[int | None, typer.Option(help="For random delays, and for the twins.")] = None,
    keep_traces: Annotated[
        bool, typer.Option("--keep-traces", help="Store the raw records beside the database.")
    ] = False,
    figure: FigureFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Run an experiment, store it, and print its results."""
    from pdhqubit._yaml import parse_assignments
    from pdhqubit.experiments._core._job import make_job

    settings = parse_assignments(overrides or [], "--set")
    job = make_job(experiment, config, settings, db, seed, keep_traces, flag="--set")
    finished = _measure(job, station, parse_assignments(params or [], "--param"), as_json)
    show_run(finished, as_json, figure)


def resume(
    run: RunName,
    station: StationFile,
    db: Database = DEFAULT_DATABASE,
    params: Params = None,
    figure: FigureFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Continue a run that stopped, as a new run that holds all of the points."""
    from pdhqubit._yaml import parse_assignments
    from pdhqubit.experiments._core._job import job_of
    from pdhqubit.storage._reader import read_run

    earlier = read_run(db, run)
    if earlier.status in ("finished", "running"):
        raise InputError(
            f"{db}: run {earlier.run_id} is {earlier.status}, so there is nothing to resume. "
            "`pdhqubit list` shows the runs that stopped."
        )
    kept = (earlier.record["station"] or {}).get("params", {})
    given = parse_assignments(params or [], "--param")
    for name in kept.keys() - given.keys():
        say(f"Keeping --param {name}={kept[name]}")
    job = replace(job_of(earlier, db), resumes=earlier)
    show_run(_measure(job, station, kept | given, as_json), as_json, figure)


def _measure(job: "Job", station_file: Path, params: dict[str, Any], as_json: bool) -> "Run":
    from pdhqubit._api import load_run
    from pdhqubit.experiments._core._conduct import conduct
    from pdhqubit.experiments._core._progress import Progress
    from pdhqubit.rig._station import open_station

    progress = Progress()
    try:
        # Drivers greet on standard output, which is kept for the results.
        with redirect_stdout(sys.stderr), open_station(station_file, params) as station:
            return conduct(job, station, progress)
    except (RunError, KeyboardInterrupt):
        if progress.run_id is not None:
            stopped = load_run(progress.run_id, job.database)
            if stopped.status != "finished":
                say(
                    f"Run {stopped.run_id} stopped with {stopped._stored.points} points stored. "
                    f"To go on: pdhqubit resume {stopped.run_id} "
                    f'--station "{station_file}" --db "{job.database}"'
                )
            if as_json:
                show_run(stopped, as_json, None)
        raise
