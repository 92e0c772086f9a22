"""The two ways in which pdhqubit refuses or fails."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """Bad input. The message is one line naming the file, the field and the cure."""


class RunError(RuntimeError):
    """An instrument, the database or a measurement failed. Finished points are kept."""


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them all."""
    names = sorted(known)
    nearest = difflib.get_close_matches(word.lower(), names, n=1)
    return f"Did you mean '{nearest[0]}'?" if nearest else f"Choose from: {', '.join(names)}."
