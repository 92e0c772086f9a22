"""QCoDeS cannot tell a killed run from a live one, so a run names the process that writes it.

A run that cannot write its end into the database leaves a note beside it.
"""

import contextlib
import json
import os
import platform
from pathlib import Path
from typing import Any

import psutil

from pdhqubit.storage._database import beside

# The GUIDs of the runs that this process is writing. A notebook outlives a run whose last status
# could not be stored.
writing: set[str] = set()


def this_process() -> dict[str, Any]:
    process = psutil.Process()
    return {"host": platform.node(), "pid": process.pid, "started": process.create_time()}


def is_alive(guid: str, writer: dict[str, Any]) -> bool:
    # A database is written on one computer, so a run from another is a copy, and is not growing.
    if writer["host"] != platform.node():
        return False
    if writer["pid"] == os.getpid():
        return guid in writing
    try:
        process = psutil.Process(writer["pid"])
        same = abs(process.create_time() - writer["started"]) < 2  # the number may be reused
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True


def leave_note(database: Path, guid: str, status: str, events: list[dict[str, Any]]) -> None:
    with contextlib.suppress(OSError):  # the disk may be what failed
        _note(database, guid).write_text(json.dumps([status, events]), encoding="utf-8")


def read_note(database: Path, guid: str) -> tuple[Any, list[dict[str, Any]]] | None:
    """The status and the events with which the run ended."""
    try:
        status, events = json.loads(_note(database, guid).read_text(encoding="utf-8"))
    except (OSError, ValueError, TypeError):
        return None
    return status, events


def _note(database: Path, guid: str) -> Path:
    return beside(database, f"-{guid}.json")
