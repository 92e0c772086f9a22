"""SIGTERM and similar signals stop a run as Ctrl-C does, and none cuts a safe stop short."""

import ctypes
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# SIGBREAK is Windows's Ctrl-Break; SIGHUP is a closed terminal everywhere else.
_NAMES = ("SIGINT", "SIGTERM", "SIGBREAK", "SIGHUP")
_CONSOLE_CLOSING = (2, 5, 6)  # Windows's events: window closed, log-off, shutdown


class Interrupts:
    def __init__(self) -> None:
        self._holding = False
        self.pending = False

    @contextmanager
    def caught(self) -> Iterator[None]:
        """Inside, the first signal raises KeyboardInterrupt, and later ones wait."""
        with _handled_by(self._handle), _closing_console_interrupts():
            yield
        if self.pending:
            raise KeyboardInterrupt

    @contextmanager
    def held(self) -> Iterator[None]:
        """Inside, a signal waits for the end of the block."""
        was_holding, self._holding = self._holding, True
        try:
            yield
        finally:
            self._holding = was_holding
            if not was_holding:
                self.release()

    def hold(self) -> None:
        self._holding = True

    def release(self) -> None:
        self._holding = False
        if self.pending:
            self._handle()

    def _handle(self, *_: Any) -> None:
        self.pending = self._holding
        if not self._holding:
            self._holding = True
            raise KeyboardInterrupt


@contextmanager
def _handled_by(handler: Callable[..., None]) -> Iterator[None]:
    previous = {}
    if threading.current_thread() is threading.main_thread():
        for name in _NAMES:
            number = getattr(signal, name, None)
            # `nohup` asks for a run that outlives its terminal.
            if number and not (name == "SIGHUP" and signal.getsignal(number) == signal.SIG_IGN):
                previous[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, earlier in previous.items():
            signal.signal(number, signal.SIG_DFL if earlier is None else earlier)


@contextmanager
def _closing_console_interrupts() -> Iterator[None]:
    """Windows calls the handler on a thread of its own, and ends the process when it returns, or
    after 5 s. So it raises Ctrl-C, and waits for the end of this block."""
    windows = getattr(ctypes, "windll", None)
    if windows is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    stopped = threading.Event()

    def on_event(event: int) -> bool:
        if event not in _CONSOLE_CLOSING:
            return False  # Ctrl-C and Ctrl-Break go on to Python
        signal.raise_signal(signal.SIGINT)
        stopped.wait()
        return True

    prototype = getattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE)(ctypes.c_int, ctypes.c_uint)
    handler = prototype(on_event)
    windows.kernel32.SetConsoleCtrlHandler(handler, True)
    try:
        yield
    finally:
        stopped.set()
        windows.kernel32.SetConsoleCtrlHandler(handler, False)
