"""Progress on standard error: a bar in a terminal, and a few plain lines in a log."""

import contextlib
import sys

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.progress import Progress as Bar

_LINES_IN_A_LOG = 4


class Progress:
    """Also remembers the run's id, for a caller that has to report a run that stopped."""

    def __init__(self, shown: bool = True) -> None:
        self.run_id: int | None = None
        self._shown = shown
        self._bar: Bar | None = None

    def say(self, text: str, always: bool = False) -> None:
        # A terminal that has gone away must not stop the run, or its safe stop.
        if self._shown or always:
            with contextlib.suppress(OSError):
                print(text, file=sys.stderr, flush=True)

    def begin(self, run_id: int, title: str, done: int, total: int) -> None:
        self.run_id = run_id
        self._title, self._done, self._total = title, done, total
        self.say(f"Run {run_id}: {title}, {total} points")
        if self._shown and sys.stderr.isatty():
            columns = (MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
            title_column = TextColumn("{task.description}", markup=False)
            self._bar = Bar(title_column, BarColumn(), *columns, console=Console(stderr=True))
            self._task = self._bar.add_task(title, total=total, completed=done)
            self._bar.start()

    def advance(self) -> None:
        before, self._done = self._done, self._done + 1
        if self._bar is not None:
            self._bar.advance(self._task)
        elif before * _LINES_IN_A_LOG // self._total < self._done * _LINES_IN_A_LOG // self._total:
            self.say(f"  {self._done}/{self._total}")

    def end(self) -> None:
        if self._bar is not None:
            with contextlib.suppress(OSError):
                self._bar.stop()
            self._bar = None
