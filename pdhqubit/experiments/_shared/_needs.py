"""Refusals of a station that cannot do what an experiment needs."""

from pdhqubit._errors import InputError
from pdhqubit.engine import Setup


def require_heterodyne(setup: Setup, what: str) -> None:
    if setup.wiring.square_law:
        raise InputError(
            f"detection: {what} needs each tone's own amplitude and phase, and a square-law "
            "detector gives only their beat. Use a heterodyne station."
        )


def require_time_stamps(setup: Setup, what: str) -> None:
    if not setup.wiring.capabilities.digitizer.time_stamps:
        raise InputError(
            f"digitizer: {what} follows the carrier's phase from one acquisition to the next, "
            "and this digitizer gives no time stamps to do that by. Use one that does."
        )
