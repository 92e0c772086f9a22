"""Commands that write stored runs out."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from pdhqubit._errors import InputError
from pdhqubit._files import check_output
from pdhqubit.cli._options import DEFAULT_DATABASE, Database, ExperimentFile, RunName
from pdhqubit.cli._output import JsonFlag, emit, say, warn


class Format(StrEnum):
    netcdf = "netcdf"
    csv = "csv"


_SUFFIXES = {".nc": Format.netcdf, ".csv": Format.csv}


def export(
    run: RunName,
    db: Database = DEFAULT_DATABASE,
    out: Annotated[
        Path | None, typer.Option(help="FILE.nc or FILE.csv; run-ID.nc by default.")
    ] = None,
    kind: Annotated[
        Format | None, typer.Option("--format", help="By default, what the file's name says.")
    ] = None,
    shots: Annotated[
        bool, typer.Option("--shots", help="CSV: a row for each shot, not for each point.")
    ] = False,
    section: Annotated[
        str | None, typer.Option(help="CSV: which of the run's grids; the first by default.")
    ] = None,
    experiment: ExperimentFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Write a run as netCDF, with all of its shots, or as CSV."""
    from pdhqubit.engine import load_run
    from pdhqubit.storage import write_csv, write_netcdf

    loaded = load_run(run, db, experiment=experiment)
    out = out or Path(f"run-{loaded.run_id}.{'csv' if kind == Format.csv else 'nc'}")
    _check_out(out, db)
    kind = kind or _SUFFIXES.get(out.suffix.lower())
    if kind is None:
        raise InputError(f"--out {out}: cannot tell the format. End the name in .nc or .csv.")
    if kind == Format.netcdf and (shots or section is not None):
        raise InputError(
            f"{'--shots' if shots else '--section'}: this is for CSV. A netCDF file holds every "
            "section with its shots, so leave it out."
        )
    if kind == Format.csv:
        write_csv(loaded._stored, out, section, shots)
    else:
        write_netcdf(loaded._stored, out, {"results": loaded.results, "warnings": loaded.warnings})
    say(f"Wrote {loaded._title} to {out}")
    for warning in loaded.warnings:
        warn(warning)
    if (later := loaded.continued_as) is not None:
        warn(f"it was resumed. Run {later} has these points and the later ones.")
    if as_json:
        emit(loaded._document() | {"file": str(out)}, as_json)


def report(
    runs: Annotated[
        list[str] | None, typer.Argument(metavar="[RUN...]", help="By default, all of them.")
    ] = None,
    db: Database = DEFAULT_DATABASE,
    out: Annotated[
        Path | None, typer.Option(help="By default, report.html beside the database.")
    ] = None,
    experiment: ExperimentFile = None,
) -> None:
    """Write one self-contained HTML page: figures, results, settings and warnings."""
    from pdhqubit.engine import Run, find_experiment
    from pdhqubit.report import write_report
    from pdhqubit.storage import list_runs, read_run

    out = out or db.parent / "report.html"
    _check_out(out, db)
    own = experiment and find_experiment(experiment)
    chosen = [
        Run(stored, own if own and own.name == stored.experiment else None)
        for stored in ([read_run(db, run) for run in runs] if runs else list_runs(db))
    ]
    if not chosen:
        raise InputError(f"{db}: holds no runs of pdhqubit. Give another with --db.")
    write_report(chosen, out)
    say(f"Report: {out}")


def _check_out(out: Path, db: Path) -> None:
    if out.exists() and db.exists() and out.samefile(db):
        raise InputError(f"--out {out}: that is the database itself. Choose another name.")
    check_output(out)
