"""The list of commands."""

import typer

from pdhqubit.cli import _file_commands

app = typer.Typer(
    help="Pound-Drever-Hall readout of superconducting qubits.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

app.command()(_file_commands.reconstruct)
app.command()(_file_commands.classify)
app.command()(_file_commands.fit_resonator)
