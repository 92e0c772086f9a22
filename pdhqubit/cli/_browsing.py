"""Commands that read the database."""

import json
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from pdhqubit.cli._options import DEFAULT_DATABASE, Database, ExperimentFile, FigureFile, RunName
from pdhqubit.cli._output import (
    JsonFlag,
    check_figure,
    emit,
    print_table,
    save_figure,
    say,
)

if TYPE_CHECKING:
    from pdhqubit.engine import Run


def list_runs(db: Database = DEFAULT_DATABASE, as_json: JsonFlag = False) -> None:
    """List the stored runs."""
    from pdhqubit.storage import list_runs as stored_runs

    runs = stored_runs(db)
    if as_json:
        keys = ("run_id", "experiment", "status", "points", "simulated", "guid", "continued_as")
        print(json.dumps({"runs": [{key: getattr(run, key) for key in keys} for run in runs]}))
    elif runs:
        ids = {run.guid: run.run_id for run in runs}
        lines = [("run", "experiment", "status", "points", "began", "notes")]
        for run in runs:
            notes = ["simulated"] * run.simulated
            if run.record["resumes"] in ids:
                notes.append(f"resumes {ids[run.record['resumes']]}")
            if run.continued_as is not None:
                notes.append(f"continued as {run.continued_as}")
            if whole := run.record.get("step_of"):
                notes.append(f"step {whole['step']} of {whole['experiment']} {whole['run_id']}")
            began = f"{datetime.fromtimestamp(run.record['created']):%Y-%m-%d %H:%M}"
            points = f"{run.points}/{max(run.points, run.record['planned_points'])}"
            lines.append(
                (str(run.run_id), run.experiment, run.status, points, began, ", ".join(notes))
            )
        print_table(lines)
    if not runs:
        say(f"{db} holds no runs of pdhqubit.")


def analyze(
    run: RunName,
    db: Database = DEFAULT_DATABASE,
    window_start: Annotated[
        str | None,
        typer.Option(metavar="TIME", help="Integrate from this long after the pulse's arrival."),
    ] = None,
    window_length: Annotated[
        str | None, typer.Option(metavar="TIME", help="Integrate for this long.")
    ] = None,
    matched_filter: Annotated[
        bool, typer.Option("--matched-filter", help="Weight the records as g and e suggest.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Demodulate on this Dask cluster.")
    ] = None,
    experiment: ExperimentFile = None,
    write_config: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Put the values that were calibrated into this config."),
    ] = None,
    figure: FigureFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Work out a stored run's results again.

    The database is all that this needs, but the window, the matched filter and the scheduler
    demodulate the raw records again, and need a run taken with --keep-traces.
    """
    from pdhqubit.engine import load_run

    check_figure(figure)
    loaded = load_run(
        run,
        db,
        window_start=window_start,
        window_length=window_length,
        matched_filter=matched_filter,
        scheduler=scheduler,
        experiment=experiment,
    )
    if write_config is not None:
        loaded.write_config(write_config)
        say(f"Config: {write_config}")
    show_run(loaded, as_json, figure)


def show_run(run: "Run", as_json: bool, figure: Path | None) -> None:
    document = run._document()
    if not as_json:
        print(f"{run._title}: {run.status}")
        if run.results.get("config"):
            print_table(run._change_table())
        for tabled in ("config", "config_err", "old"):
            document["results"].pop(tabled, None)
    emit(document, as_json)
    if figure is not None:
        save_figure(run.figure(), figure)
