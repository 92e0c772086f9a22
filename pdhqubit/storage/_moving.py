"""Follows a database that is renamed, moved or deleted while a run has it open.

SQLite would go on writing to a log under the old name, where nothing finds it. Windows does not
let an open file be moved.
"""

import contextlib
import os
import secrets
import sqlite3
from pathlib import Path

import psutil

from pdhqubit.storage._database import beside, uri_path


class OpenFile:
    """The file that `path` names now, and its log."""

    def __init__(self, path: Path) -> None:
        self.path = path.resolve()
        self._status = self.path.stat()
        logs = (beside(path, ending) for ending in ("-wal", "-shm"))
        self._logs = {log: log.stat() for log in logs if log.exists()}

    def has_moved(self) -> bool:
        # Some of Windows's file systems renumber a file that has not moved.
        return os.name != "nt" and not _is_at(self._status, self.path)

    def settle(self, connection: sqlite3.Connection) -> Path:
        """Close the connection. Returns a file that holds all that was written through it."""
        found = self._find()
        if found is None or not _empty_the_log(connection):
            found = self._copy(connection, found)
        connection.close()
        for log, status in self._logs.items():
            if _is_at(status, log):
                log.unlink(missing_ok=True)
        return found

    def _find(self) -> Path | None:
        candidates: list[Path] = []
        with contextlib.suppress(OSError):
            candidates += self.path.parent.iterdir()
        with contextlib.suppress(psutil.Error):
            candidates += [Path(file.path) for file in psutil.Process().open_files()]
        return next((path for path in candidates if _is_at(self._status, path)), None)

    def _copy(self, connection: sqlite3.Connection, found: Path | None) -> Path:
        like = found or self.path
        copy = like.with_stem(f"{like.stem}-recovered-{secrets.token_hex(2)}")
        copy.parent.mkdir(parents=True, exist_ok=True)
        with contextlib.closing(sqlite3.connect(f"file:{uri_path(copy)}", uri=True)) as target:
            connection.backup(target)
        return copy


def _empty_the_log(connection: sqlite3.Connection) -> bool:
    """False if a reader under the old name still keeps a part of it from the file."""
    _, written, moved = connection.execute("PRAGMA wal_checkpoint(FULL)").fetchone()
    return written == moved


def _is_at(status: os.stat_result, path: Path) -> bool:
    try:
        return os.path.samestat(status, path.stat())
    except OSError:
        return False
