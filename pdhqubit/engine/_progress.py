"""Progress on standard error: a bar in a terminal or a notebook, and a few plain lines in a log."""

import contextlib
import sys
from typing import Any

from numba.core import event
from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    TextColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)
from rich.progress import Progress as Bar

from pdhqubit.engine._notebook import progress_bar


class Progress:
    def __init__(self, shown: bool = True, log_lines: int = 4) -> None:
        self.prefix = ""
        self._log_lines = log_lines
        self._shown = shown
        self._bar: Bar | None = None
        self._notebook_bar: Any = None

    def say(self, text: str, always: bool = False) -> None:
        # A terminal that has gone away must not stop the run, or its safe stop.
        if self._shown or always:
            with contextlib.suppress(OSError):
                print(text, file=sys.stderr, flush=True)

    def begin(self, run_id: int, title: str, total: int) -> None:
        self._title, self._done, self._total = title, 0, total
        self.say(f"{self.prefix}Run {run_id}: {title}, {total} points")
        self._notebook_bar = progress_bar(100) if self._shown else None
        if self._shown and self._notebook_bar is None and sys.stderr.isatty():
            columns = (MofNCompleteColumn(), TimeElapsedColumn(), TimeRemainingColumn())
            title_column = TextColumn("{task.description}", markup=False)
            self._bar = Bar(title_column, BarColumn(), *columns, console=Console(stderr=True))
            self._task = self._bar.add_task(title, total=total)
            self._bar.start()

    def skip(self, points: int) -> None:
        """So many were taken before the run was resumed."""
        self._done += points

    def advance(self) -> None:
        self._done += 1
        before, now = (
            done * self._log_lines // self._total for done in (self._done - 1, self._done)
        )
        if self._notebook_bar is not None:
            if (percent := min(100 * self._done // self._total, 100)) > self._notebook_bar.progress:
                self._notebook_bar.progress = percent
        elif self._bar is not None:  # a search may take more points than were expected
            self._bar.update(self._task, completed=self._done, total=max(self._total, self._done))
        elif before < now <= self._log_lines:
            self.say(f"  {self._done}/{self._total}")

    def announcing_compilation(self) -> contextlib.AbstractContextManager[object]:
        """numba compiles each kernel when it is first used, unless it is cached on disk."""
        return event.install_listener("numba:compile", _Announcer(self))

    def end(self) -> None:
        if self._bar is not None:
            with contextlib.suppress(OSError):
                self._bar.stop()
            self._bar = None


class _Announcer(event.Listener):
    announced = False  # once a process

    def __init__(self, progress: Progress) -> None:
        self._progress = progress

    def on_start(self, _: event.Event) -> None:
        if not _Announcer.announced:
            _Announcer.announced = True
            self._progress.say("Compiling the numba kernels: 10 to 20 s, the first time only.")

    def on_end(self, _: event.Event) -> None:
        pass
