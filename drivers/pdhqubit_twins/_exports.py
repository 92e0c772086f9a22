"""Python functions as C function pointers that lose no interrupt.

ctypes prints an exception that leaves a callback and carries on. A real library cannot swallow
Ctrl-C, because Python only sees it once the call is over; these pointers raise it at that moment.
"""

import ctypes
import itertools
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from typing import Any

_Pointer: Any = ctypes.CFUNCTYPE(ctypes.c_int32)


class _Export(_Pointer):
    """Like a function of a `ctypes.CDLL`, it has no prototype until its caller sets one."""

    _flags_ = _Pointer._flags_
    _restype_ = ctypes.c_int32

    def __call__(self, *arguments: Any) -> Any:
        if threading.current_thread() is not threading.main_thread():  # no signals there
            return super().__call__(*arguments)
        # A signal can land before a callback's first line, where no `try` can reach it.
        escaped: list[BaseException] = []
        previous = sys.unraisablehook

        def catch(report: Any) -> None:
            trace = report.exc_traceback
            if trace is not None and trace.tb_frame.f_code is self.code:
                escaped.append(report.exc_value)
            else:
                previous(report)

        try:
            sys.unraisablehook = catch
            status = super().__call__(*arguments)
        finally:
            sys.unraisablehook = previous
        if escaped:
            raise escaped.pop()
        return status


def export(
    function: Callable[..., int | None],
    signature: Sequence[Any],
    failed: Callable[[Exception, tuple[Any, ...]], int],
) -> Any:
    """A pointer to `int32 function(signature)`. `failed` turns an error into a status."""

    def callback(*arguments: Any) -> int:
        try:
            return function(*arguments) or 0
        except Exception as error:
            if _from_signal_handler(error):
                raise
            return failed(error, arguments)

    thunk = ctypes.CFUNCTYPE(ctypes.c_int32, *signature)(callback)
    pointer = _Export(ctypes.cast(thunk, ctypes.c_void_p).value)
    pointer.thunk = thunk  # keeps the machine code alive
    pointer.code = callback.__code__
    return pointer


def _from_signal_handler(error: Exception) -> bool:
    """A handler is known by its argument: the very frame that it interrupted."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    for interrupted, frame in itertools.pairwise(frames):
        for value in frame.f_locals.values():
            if any(each is interrupted for each in (value if type(value) is tuple else (value,))):
                return True
    return False
