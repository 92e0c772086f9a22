"""Commands that drive a station."""

import sys
from collections.abc import Callable
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdhqubit._errors import InputError, RunError
from pdhqubit._files import check_output
from pdhqubit.cli._browsing import show_run
from pdhqubit.cli._options import (
    DEFAULT_DATABASE,
    ConfigFile,
    Database,
    ExperimentFile,
    FigureFile,
    Params,
    RigOnly,
    RunName,
    StationFile,
)
from pdhqubit.cli._output import JsonFlag, check_figure, say, warn

if TYPE_CHECKING:
    from pdhqubit.engine import Job, Run
    from pdhqubit.storage import StoredRun


def run(
    experiment: Annotated[
        str,
        typer.Argument(
            help="A name, such as single-shot, tune-up or ramsey, or a FILE.py of your own."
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
    rig_only: RigOnly = False,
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
    _measure(job, station, parse_assignments(params or [], "--param"), rig_only, as_json, show)


def resume(
    run: RunName,
    station: StationFile,
    db: Database = DEFAULT_DATABASE,
    params: Params = None,
    rig_only: RigOnly = False,
    experiment: ExperimentFile = None,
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
    from pdhqubit.rig import params_to_keep

    earlier = _stopped_run(db, run)
    origin = earlier.record["station"] or {"params": {}}
    given = parse_assignments(params or [], "--param")
    kept = params_to_keep(origin, station, given)
    for name, value in kept.items():
        say(f"Keeping --param {name}={value}")
    job = replace(job_of(earlier, db, experiment), resumes=earlier)
    show = _showing(job, station, write_config, write_config, as_json, figure)
    _measure(job, station, kept | given, rig_only or origin.get("rig_only", False), as_json, show)


def _stopped_run(db: Path, name: str) -> "StoredRun":
    from pdhqubit.storage import check_writable, read_run

    run = read_run(db, name)
    if run.status not in ("finished", "running") and (whole := run.record.get("step_of")):
        say(f"Run {run.run_id} is a step of run {whole['run_id']}. Resuming that.")
        run = read_run(db, whole["guid"])
    if run.status in ("finished", "running"):
        raise InputError(
            f"{db}: run {run.run_id} is {run.status}, so there is nothing to resume. "
            "`pdhqubit list` shows the runs that stopped."
        )
    if run.continued_as is not None:
        warn(f"run {run.run_id} has been resumed before, as run {run.continued_as}.")
    check_writable(db)
    return run


def _showing(
    job: "Job",
    station: Path,
    source: Path | None,
    target: Path | None,
    as_json: bool,
    figure: Path | None,
) -> Callable[["Run"], None]:
    """How to show the run and write its config. A file that cannot be is refused now."""
    from pdhqubit.config import check_target, read_config
    from pdhqubit.engine import no_calibration

    check_figure(figure)
    calibrates = job.definition.calibrates
    if source and target:
        if not calibrates:
            raise no_calibration(job.experiment)
        check_output(target)
        check_target(target, (station, job.database))
        read_config(source)

    def show(run: "Run") -> None:
        try:
            if source and target and run.results.get("config"):
                run.write_config(source, target)
                say(f"Config: {target}")
        finally:
            show_run(run, as_json, figure if run.status == "finished" else None)
        if run.status == "finished" and calibrates and not run.results.get("config"):
            raise RunError(
                f"run {run.run_id} found no new values. The warning says what to change."
            )

    return show


def _measure(
    job: "Job",
    station_file: Path,
    params: dict[str, Any],
    rig_only: bool,
    as_json: bool,
    show: Callable[["Run"], None],
) -> None:
    from pdhqubit.engine import Progress, execute
    from pdhqubit.rig import open_station

    stopped: list[Run] = []
    try:
        with (
            redirect_stdout(sys.stderr),  # drivers greet there, and it is kept for the results
            open_station(station_file, params, rig_only=rig_only) as station,
        ):
            finished = execute(job, station, Progress(), stopped.append)
    except (RunError, KeyboardInterrupt):
        for run in stopped:
            if run.status != "finished":
                say(_how_to_resume(run._stored, station_file))
            if job.steps:  # what the earlier steps found is not to be lost
                show(run)
            elif as_json:
                show_run(run, as_json, None)
        raise
    show(finished)


def _how_to_resume(run: "StoredRun", station_file: Path) -> str:
    kept, options = f"{run.points} points", ""
    if steps := run.record["steps"]:
        kept, options = f"{sum('guid' in step for step in steps)} steps", " [--write-config FILE]"
    if not run.record["built_in"]:
        options += " [--experiment FILE.py]"
    return (
        f"Run {run.run_id} stopped with {kept} stored. To go on: pdhqubit resume {run.run_id} "
        f'--station "{station_file}" --db "{run.database}"{options}'
    )
