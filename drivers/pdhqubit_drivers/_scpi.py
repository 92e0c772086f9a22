"""A VISA link that says how it failed, and whose answers stay in step with its questions."""

import contextlib
import re
from typing import Any

import pyvisa
from pyvisa.resources import MessageBasedResource, TCPIPSocket
from qcodes.instrument import VisaInstrument

from pdhqubit_drivers._errors import ConnectionLost, InstrumentError, InstrumentTimeout

# pyvisa-py lets socket errors through, and its HiSLIP client raises RuntimeError.
_LINK_ERRORS = (pyvisa.Error, OSError, EOFError, RuntimeError)
_FIELD = re.compile(r'(?:[^;"]|"[^"]*")+')  # error texts hold semicolons inside their quotes


class ScpiInstrument(VisaInstrument):
    """A `VisaInstrument` that raises the drivers' errors and can open its link again."""

    default_terminator = "\n"

    _reopened: MessageBasedResource | None = None
    _reply_pending = False
    _lost = False

    def __init__(self, name: str, address: str, **kwargs: Any) -> None:
        try:
            super().__init__(name, address, **kwargs)
        except (TypeError, ValueError):  # bad arguments, or no such VISA backend
            raise
        except Exception as error:  # pyvisa-py raises a bare Exception for a silent host
            with contextlib.suppress(Exception):
                self.close()
            raise _unreachable(name, address, error) from error
        self._resource = address

    @property
    def visa_handle(self) -> MessageBasedResource:
        return self._reopened or super().visa_handle

    def write_raw(self, cmd: str) -> None:
        self._ready()
        try:
            super().write_raw(cmd)
        except _LINK_ERRORS as error:
            raise self._link_error(cmd, error) from error

    def ask_raw(self, cmd: str) -> str:
        self._ready()
        self._reply_pending = True  # stays set after a timeout or an interrupt
        try:
            reply = super().ask_raw(cmd)
        except _LINK_ERRORS as error:
            raise self._link_error(cmd, error) from error
        self._reply_pending = False
        return reply

    def _exchange(self, *commands: str) -> list[str]:
        """Send the commands in one message and return one answer for each query."""
        message = ";".join(each if each[0] == "*" else f":{each}" for each in commands)
        reply = self.ask_raw(message)
        answers = [field.strip() for field in _FIELD.findall(reply)]
        if len(answers) != message.count("?"):
            self._reply_pending = True
            raise InstrumentError(f"{self.name}: answered {reply!r} to {message!r}.")
        return answers

    def _ready(self) -> None:
        if self._lost:
            raise ConnectionLost(f"{self.name}: the link to {self._resource} is down; reconnect.")
        if self._reply_pending:
            self._reopen()

    def _reopen(self) -> None:
        """Take a new session, which a late reply on the old one can never reach."""
        for parameter in self.parameters.values():  # a silent unit may have restarted
            if parameter is not self.timeout:
                parameter.cache.invalidate()
        old = self.visa_handle
        try:
            new = self.resource_manager.open_resource(  # type: ignore[union-attr]
                self._resource,
                timeout=old.timeout,
                read_termination=old.read_termination,
                write_termination=old.write_termination,
            )
            assert isinstance(new, MessageBasedResource)
            self._reopened = new
            with contextlib.suppress(*_LINK_ERRORS):
                old.close()
            if not isinstance(new, TCPIPSocket):  # a raw socket has no device clear
                new.clear()
        except Exception as error:
            raise _unreachable(self.name, self._resource, error) from error
        self._reply_pending = self._lost = False

    def _link_error(self, message: str, error: Exception) -> InstrumentError:
        code = getattr(error, "error_code", None)
        if code == pyvisa.constants.StatusCode.error_timeout or isinstance(error, TimeoutError):
            return InstrumentTimeout(
                f"{self.name}: no answer to {message!r} within {self.timeout.cache.get()} s."
            )
        self._lost = True
        return ConnectionLost(f"{self.name}: the link to {self._resource} is down ({error}).")


def _unreachable(name: str, address: str, error: Exception) -> ConnectionLost:
    return ConnectionLost(
        f"{name}: cannot open {address} ({error}). Check its power, its cable and the address."
    )
