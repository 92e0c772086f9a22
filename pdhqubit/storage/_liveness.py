"""QCoDeS cannot tell a killed run from a live one, so a run names the process that writes it."""

import os
import platform
from typing import Any

import psutil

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
