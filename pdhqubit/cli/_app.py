"""The list of commands."""

from collections.abc import Callable
from typing import Annotated

import typer

from pdhqubit.cli import (
    _browsing,
    _check,
    _exporting,
    _file_commands,
    _measuring,
    _replay,
    _starting,
)

app = typer.Typer(
    help="Pound-Drever-Hall readout of superconducting qubits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print(f"pdhqubit {version('pdhqubit')}")
        raise typer.Exit


@app.callback()
def _options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


_COMMANDS: dict[str, Callable[..., None]] = {
    "demo": _starting.demo,
    "init": _starting.init,
    "check": _check.check,
    "run": _measuring.run,
    "resume": _measuring.resume,
    "list": _browsing.list_runs,
    "analyze": _browsing.analyze,
    "report": _exporting.report,
    "export": _exporting.export,
    "replay": _replay.replay,
    "reconstruct": _file_commands.reconstruct,
    "classify": _file_commands.classify,
    "fit-resonator": _file_commands.fit_resonator,
}
for _name, _command in _COMMANDS.items():
    # A summary that is given is wrapped. One that is taken from the docstring is cut short.
    app.command(_name, short_help=(_command.__doc__ or "").split("\n")[0])(_command)
