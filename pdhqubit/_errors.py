"""The two ways in which pdhqubit refuses or fails."""

import contextlib
import difflib
import sys
import traceback
from collections.abc import Iterable
from pathlib import Path


class InputError(ValueError):
    """Bad input. The message is one line naming the file, the field and the cure."""


class RunError(RuntimeError):
    """An instrument, the database or a measurement failed. Finished points are kept."""


def warn(text: str, kind: str = "warning") -> str:
    """Print it on standard error, and return it for the record."""
    with contextlib.suppress(OSError):  # a terminal that has gone away must stop nothing
        print(f"{kind}: {text}", file=sys.stderr, flush=True)
    return text


def reason(error: BaseException) -> str:
    """The first line of a driver's message, without the context that QCoDeS appends."""
    text = error.args[0] if error.args and isinstance(error.args[0], str) else str(error)
    return (text.splitlines() or [type(error).__name__])[0].split("; Parameter")[0].rstrip(". ")


def describe(error: BaseException) -> str:
    """An exception from a user's code on one line, with the last place in that code."""
    ours = Path(__file__).parent
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if ours not in Path(frame.filename).parents
        and "site-packages" not in frame.filename
        and not frame.filename.startswith("<frozen")
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    if isinstance(error, InputError):
        return str(error).rstrip(".") + place
    return f"{type(error).__name__}: {(str(error).splitlines() or [''])[0]}{place}"


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them all."""
    names = {name.lower(): name for name in sorted(known)}
    if nearest := difflib.get_close_matches(word.lower(), names, n=1):
        return f"Did you mean '{names[nearest[0]]}'?"
    return f"Choose from: {', '.join(names.values())}."
