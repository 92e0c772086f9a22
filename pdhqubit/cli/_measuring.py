"""Commands that drive a station."""

import sys
from collections.abc import Callable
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
    from pdhqubit.engine import Job, Run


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
    write_config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Save the config with the values that were calibrated."),
    ] = None,
    figure: FigureFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Run an experiment, store it, and print its results."""
    from pdhqubit.config import parse_assignments
    from pdhqubit.engine import make_job

    settings = parse_assignments(overrides or [], "--set")
    job = make_job(experiment, config, settings, db, seed, keep_traces, flag="--set")
    show = _showing(job, station, config, write_config, as_json, figure)
    _measure(job, station, parse_assignments(params or [], "--param"), as_json, show)


def resume(
    run: RunName,
    station: StationFile,
    db: Database = DEFAULT_DATABASE,
    params: Params = None,
    write_config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Put the values that were calibrated into this config."),
    ] = None,
    figure: FigureFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Continue a run that stopped, as a new run that holds all of the points."""
    from pdhqubit.config import parse_assignments
    from pdhqubit.engine import job_of
    from pdhqubit.storage import read_run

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
    show = _showing(job, station, write_config, write_config, as_json, figure)
    _measure(job, station, kept | given, as_json, show)


def _showing(
    job: "Job",
    station: Path,
    source: Path | None,
    target: Path | None,
    as_json: bool,
    figure: Path | None,
) -> Callable[["Run"], None]:
    """How to show the run and write its config. A config that cannot be is refused now."""
    from pdhqubit.config import check_target, read_config
    from pdhqubit.engine import calibrates, check_calibrates

    if source and target:
        check_calibrates(job.experiment)
        check_target(target, (station, job.database))
        read_config(source)

    def show(run: "Run") -> None:
        try:
            if source and target and run.results.get("config"):
                run.write_config(source, target)
                say(f"Config: {target}")
        finally:
            show_run(run, as_json, figure if run.status == "finished" else None)
        if run.status == "finished" and calibrates(run.experiment) and not run.results["config"]:
            raise RunError(
                f"run {run.run_id} found no new values. The warning says what to change."
            )

    return show


def _measure(
    job: "Job",
    station_file: Path,
    params: dict[str, Any],
    as_json: bool,
    show: Callable[["Run"], None],
) -> None:
    from pdhqubit.engine import Progress, execute, load_run
    from pdhqubit.rig import open_station

    progress = Progress()
    try:
        # Drivers greet on standard output, which is kept for the results.
        with redirect_stdout(sys.stderr), open_station(station_file, params) as station:
            finished = execute(job, station, progress)
    except (RunError, KeyboardInterrupt):
        if progress.run_id is not None:
            stopped = load_run(progress.run_id, job.database)
            if stopped.status != "finished":
                kept = f"{stopped._stored.points} points"
                if job.steps:
                    kept = f"{len(stopped.results['steps'])} steps"
                say(
                    f"Run {stopped.run_id} stopped with {kept} stored. "
                    f"To go on: pdhqubit resume {stopped.run_id} "
                    f'--station "{station_file}" --db "{job.database}"'
                    + (" [--write-config FILE]" if job.steps else "")
                )
            if job.steps:  # what the earlier steps found is not to be lost
                show(stopped)
            elif as_json:
                show_run(stopped, as_json, None)
        raise
    show(finished)
