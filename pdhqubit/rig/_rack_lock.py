"""One user of an instrument at a time, across the threads and processes of a computer.

Each instrument is locked by its address, so two station files that share one exclude each other.
The operating system frees the locks of a process that is killed.
"""

import contextlib
import getpass
import hashlib
import os
import re
import threading
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import filelock
from qcodes.instrument import VisaInstrument
from qcodes.station import Station

from pdhqubit._errors import RunError, warn
from pdhqubit.rig._rig import Rig
from pdhqubit.rig._standing_power import switch_off_excess
from pdhqubit.rig._station_file import is_twin, rig_instruments

# Not the user's own temporary folder, since a colleague has another.
_FOLDER = Path(os.environ.get("PUBLIC", "C:/Users/Public") if os.name == "nt" else "/tmp")
_FOLDER /= ".pdhqubit-locks"
_TCPIP = re.compile(r"tcpip\d*::(\[.*\]|[^:]+)(?:::([^:]+))?.*")
_SCPI_PORT = "5025"

_holders: dict[str, str] = {}  # in this process, by instrument name or twin's address
_holders_lock = threading.Lock()


@contextlib.contextmanager
def holding_rack(station: Station, what: str, switch_off: bool = True) -> Iterator[list[str]]:
    """Hold the rig's instruments for a `with` block. A second holder is refused, in any thread.

    Args:
        station: A station with a rig.
        what: Names the holder to whoever is refused, as in "the run drift".
        switch_off: Begin by switching off a generator that is on above `max_fridge_power`.

    Yields:
        Warnings about the station, for the holder's record. They have been printed.

    Raises:
        RunError: Someone else holds one of the instruments. The message says who.
    """
    rigs = [item for item in station.components.values() if isinstance(item, Rig)]
    origin = getattr(station, "_origin", {}).get("instruments", {})
    with contextlib.ExitStack() as stack:
        warnings = getattr(station, "warnings", [])
        for rig in rigs:
            for name in sorted(rig_instruments(dict(rig._wiring)) & station.components.keys()):
                entry = origin.get(name) or _entry_of(station.components[name])
                stack.enter_context(holding_instrument(name, entry, what))
            if switch_off:
                warnings += switch_off_excess(station.components, rig._wiring)
            warnings += [warn(text) for text in rig._wiring.warnings() if text not in warnings]
        yield list(warnings)
        warnings.clear()  # unless the holder was refused, and stored nothing


def switch_off_if_free(station: Station) -> None:
    """For a run that is refused: it too leaves no generator on above the limit."""
    with contextlib.suppress(_InUse):
        with holding_rack(station, "a refused run") as warnings:
            pass
        getattr(station, "warnings", []).extend(warnings)  # for the next run's record


@contextlib.contextmanager
def holding_instrument(name: str, entry: Mapping[str, Any], what: str) -> Iterator[None]:
    """`entry` is the instrument's part of a station file. Nothing is sent to the instrument."""
    address, holder = _address(entry), _describe(what)
    with contextlib.ExitStack() as stack:
        stack.enter_context(_in_process(name, name, holder))
        if address and not is_twin(entry):
            stack.enter_context(_across_processes(address, name, holder))
        elif address.startswith("tcpip"):  # only a generator twin's address names its fridge
            stack.enter_context(_in_process(address, name, holder))
        yield


def _entry_of(instrument: Any) -> dict[str, Any]:
    """For a station that plain QCoDeS loaded, whose generators at least have an address."""
    if not isinstance(instrument, VisaInstrument):
        return {}
    handle = instrument.visa_handle
    return {"address": handle._resource_name, "init": {"visalib": handle.visalib.library_path}}


def _address(entry: Mapping[str, Any]) -> str:
    """The same text however the address is spelled, or "" if there is none."""
    given = {**entry.get("init", {}), **entry}
    address = str(given.get("address") or given.get("serial") or "").strip().lower()
    address = address.replace("localhost", "127.0.0.1")
    if match := _TCPIP.fullmatch(address):
        host, device = match.groups("")
    elif address and given.get("port"):
        host, device = address, str(given["port"])
    else:
        return address.removesuffix("::instr")
    # VXI-11, HiSLIP and the SCPI socket reach one instrument. A gateway's ports reach several.
    same = re.fullmatch(rf"|instr|inst0|hislip0|{_SCPI_PORT}", device)
    return f"tcpip::{host}" + ("" if same else f"::{device}")


def _describe(what: str) -> str:
    try:
        user = getpass.getuser()
    except (OSError, KeyError, ImportError):
        user = "unknown"
    return (
        f"{what} (user {user}, process {os.getpid()}, thread {threading.current_thread().name}, "
        f"since {datetime.now():%Y-%m-%d %H:%M})"
    )


class _InUse(RunError):
    """Someone else holds an instrument."""


def _in_use(name: str, holder: str) -> _InUse:
    return _InUse(f"the rack is in use: '{name}' is held by {holder}. Wait for it, or stop it.")


@contextlib.contextmanager
def _in_process(key: str, name: str, holder: str) -> Iterator[None]:
    with _holders_lock:
        if key in _holders:
            raise _in_use(name, _holders[key])
        _holders[key] = holder
    try:
        yield
    finally:
        del _holders[key]


@contextlib.contextmanager
def _across_processes(address: str, name: str, holder: str) -> Iterator[None]:
    path = _FOLDER / f"{hashlib.sha256(address.encode()).hexdigest()[:16]}.lock"
    note = path.with_suffix(".txt")  # Windows lets nobody else read the locked file itself
    lock = filelock.FileLock(path, mode=0o666)
    try:
        with contextlib.suppress(FileExistsError):
            _FOLDER.mkdir()
            _FOLDER.chmod(0o777)
        lock.acquire(timeout=0)
    except filelock.Timeout:
        try:
            other = note.read_text(encoding="utf-8")
        except OSError:
            other = ""
        raise _in_use(name, other or "another process") from None
    except OSError as error:
        raise RunError(
            f"{_FOLDER}: the rack cannot be locked ({error.strerror}). Let all users write there."
        ) from None
    try:
        with contextlib.suppress(OSError):
            note.unlink(missing_ok=True)  # it may be another user's
            with note.open("x", encoding="utf-8") as file:
                file.write(holder)
        yield
    finally:
        with contextlib.suppress(OSError):
            note.unlink()
        lock.release()
