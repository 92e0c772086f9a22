"""Figures as pictures inside a page, drawn at once or by a second process meanwhile."""

import base64
import multiprocessing
import os
import signal
import threading
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from typing import TYPE_CHECKING, Self

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pdhqubit.engine import Run
    from pdhqubit.storage import StoredRun

_DPI = 110


def picture(figure: "Figure") -> str:
    """A `data:` address for an `img`."""
    from pdhqubit.plots import as_png

    return "data:image/png;base64," + base64.b64encode(as_png(figure, _DPI)).decode("ascii")


def picture_of(run: "Run") -> str:
    return picture(run.figure())


def _picture_of_stored(stored: "StoredRun") -> str:
    """A `Run` holds its fitted curves, which need not survive pickling."""
    from pdhqubit.engine import Run

    return picture_of(Run(stored))


class PictureProcess:
    """Drawing takes nearly as long as simulating, and holds the GIL, so it gets a process."""

    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")
        self._pool = ProcessPoolExecutor(1, context, initializer=_exit_with_the_parent)
        self._submitted: list[tuple[Run, Future[str] | None]] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def begin(self, run: "Run") -> None:
        try:
            self._submitted.append((run, self._pool.submit(_picture_of_stored, run._stored)))
        except (BrokenProcessPool, OSError):
            self._submitted.append((run, None))

    def finish(self) -> list[str]:
        """The pictures in order. This process takes on what is left, from the far end."""
        return [_collect(*job) for job in reversed(self._submitted)][::-1]


def _collect(run: "Run", drawing: Future[str] | None) -> str:
    if drawing is not None and not drawing.cancel():
        with suppress(BrokenProcessPool):
            return drawing.result()
    return picture_of(run)


def _exit_with_the_parent() -> None:
    """Leave Ctrl-C to the parent, and do not outlive it if it is killed."""

    def wait() -> None:
        if (parent := multiprocessing.parent_process()) is not None:
            parent.join()
            os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()
