"""The user's answers about a file."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Options:
    """Each is the command-line option of the same name. `centre` is in Hz."""

    columns: str | None = None
    decimal: str | None = None
    pick: tuple[str, ...] = ()
    by: tuple[str, ...] = ()
    pool: bool = False
    cycle: str | None = None
    frequency_unit: str | None = None
    centre: float | None = None
    form: str | None = None
    parameter: str | None = None
