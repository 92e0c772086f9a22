"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

DEFAULT_DATABASE = Path("pdhqubit.db")

Database = Annotated[Path, typer.Option("--db", help="The QCoDeS database.")]
StationFile = Annotated[Path, typer.Option("--station", help="A QCoDeS station file.")]
ConfigFile = Annotated[Path, typer.Option("--config", help="The device and its settings.")]
RunName = Annotated[str, typer.Argument(metavar="RUN", help="A run's id or GUID.")]
Params = Annotated[
    list[str] | None,
    typer.Option(
        "--param",
        metavar="INSTRUMENT.PARAMETER=VALUE",
        help="Set a QCoDeS parameter once the station has loaded.",
    ),
]
FigureFile = Annotated[
    Path | None, typer.Option("--figure", help="Save the figure (.png, .pdf or .svg).")
]
ExperimentFile = Annotated[
    Path | None,
    typer.Option(
        "--experiment", metavar="FILE.py", help="The code of a run of your own experiment."
    ),
]
RigOnly = Annotated[
    bool,
    typer.Option("--rig-only", help="Open only the instruments that the rig or a --param names."),
]
