"""Results go to standard output; everything else goes to standard error."""

import json
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdhqubit._errors import InputError
from pdhqubit._files import check_output
from pdhqubit.analysis import aligned, plain, rows

if TYPE_CHECKING:
    from matplotlib.figure import Figure

JsonFlag = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]


def say(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def warn(text: str) -> None:
    say(f"warning: {text}")


def emit(document: Mapping[str, Any], as_json: bool) -> None:
    """Print `results` and `warnings`, and whatever else the document holds."""
    if as_json:
        print(json.dumps(plain(document), allow_nan=False))
        return
    print_table(list(rows(plain(document["results"]))))
    for warning in document["warnings"]:
        warn(warning)


def print_table(lines: Sequence[tuple[str, ...]]) -> None:
    for line in aligned(lines):
        print(line)


def check_figure(path: Path | None) -> None:
    """Refuse a figure that could not be saved, before the work is done."""
    if path is not None:
        from matplotlib.backend_bases import FigureCanvasBase

        if path.suffix and path.suffix[1:].lower() not in FigureCanvasBase.filetypes:
            raise InputError(
                f"--figure {path}: cannot save the figure as {path.suffix}. End the name in .png, "
                ".pdf or .svg."
            )
        check_output(path)


def save_figure(figure: "Figure", path: Path) -> None:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=150)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path}: cannot save the figure ({error}). Choose another name."
        ) from None
    say(f"Figure: {path}")
