"""Commands for a newcomer."""

import time
from pathlib import Path
from typing import Annotated

import typer

from pdhqubit.cli._output import JsonFlag, emit, print_table, say


def demo(
    out: Annotated[Path, typer.Option(help="The folder for the database and the report.")] = Path(
        "demo"
    ),
    full: Annotated[bool, typer.Option("--full", help="At the paper's size.")] = False,
    seed: Annotated[int | None, typer.Option(help="By default a new one each time.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Take the paper's measurements on the simulated station, and write a report."""
    began = time.monotonic()
    from pdhqubit.report import beside_the_paper, take_demo

    database, page = out / "pdhqubit.db", out / "report.html"
    runs = take_demo(database, page, full, seed)
    if as_json:
        emit({"runs": [run._document() for run in runs], "report": str(page)}, as_json)
    else:
        heading = ("", "simulated", "paper", "expected", "kind")
        lines = [(c.label, c.here, c.paper, c.verdict, c.kind) for c in beside_the_paper(runs)]
        print_table([heading, *lines])
    say(
        f"\nDone in {time.monotonic() - began:.0f} s. Every result is simulated: 'fitted' ones "
        "were put into the twins, and the rest follow.\n"
        f"Open the report in a browser:  {page.resolve().as_uri()}\n"
        f'List the runs:                 pdhqubit list --db "{database}"\n'
        f'Browse them in plottr:         plottr-inspectr --dbpath "{database}"\n'
        '                               (in the clone, pip install ".[plottr]" first)'
    )


def init(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="It may exist already.")],
) -> None:
    """Copy the station files, configs and scripts for a lab to edit. Nothing is overwritten."""
    from pdhqubit._starter_files import copy_starter_files

    written, kept = copy_starter_files(folder)
    for path in kept:
        say(f"Kept your {path}")
    say(
        f"Wrote {len(written)} files in {folder}. To try one on the simulated station:\n"
        f'python "{folder / "measurements" / "single_shot.py"}"'
    )
