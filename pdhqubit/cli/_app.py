"""The list of commands."""

import typer

from pdhqubit.cli import _browsing, _check, _file_commands, _measuring

app = typer.Typer(
    help="Pound-Drever-Hall readout of superconducting qubits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

app.command()(_check.check)
app.command()(_measuring.run)
app.command()(_measuring.resume)
app.command("list")(_browsing.list_runs)
app.command()(_browsing.analyze)
app.command()(_file_commands.reconstruct)
app.command()(_file_commands.classify)
app.command()(_file_commands.fit_resonator)
