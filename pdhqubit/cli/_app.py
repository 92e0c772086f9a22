"""The list of commands."""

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

app.command()(_starting.demo)
app.command()(_starting.init)
app.command()(_check.check)
app.command()(_measuring.run)
app.command()(_measuring.resume)
app.command("list")(_browsing.list_runs)
app.command()(_browsing.analyze)
app.command()(_exporting.report)
app.command()(_exporting.export)
app.command()(_replay.replay)
app.command()(_file_commands.reconstruct)
app.command()(_file_commands.classify)
app.command()(_file_commands.fit_resonator)
