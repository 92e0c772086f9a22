"""The command line. Nothing heavy is imported until a command runs."""

import io
import sys
from collections.abc import Sequence

from pdhqubit._errors import InputError, RunError

__all__ = ["main"]


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 done, 1 instrument or run failure, 2 bad input, 130 interrupted."""
    from pdhqubit.cli._app import app
    from pdhqubit.cli._experiments import answer_run_help
    from pdhqubit.cli._output import say

    for stream in (sys.stdout, sys.stderr):
        # A redirected stream on Windows has no Greek letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    words = list(sys.argv[1:] if argv is None else argv)
    try:
        if not answer_run_help(words):
            app(args=words, prog_name="pdhqubit")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except InputError as error:
        say(f"error: {error}")
        return 2
    except RunError as error:
        say(f"error: {error}")
        return 1
    except KeyboardInterrupt:
        return 130
    return 0
