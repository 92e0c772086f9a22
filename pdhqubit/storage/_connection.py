"""QCoDeS's connection for writing, opened so that a kill at any moment leaves a usable file."""

import logging
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

from qcodes.dataset import connect
from qcodes.dataset.sqlite.connection import AtomicConnection

from pdhqubit._errors import InputError
from pdhqubit.storage._database import check_writable, explained, uri_path


def connect_for_writing(database: Path) -> AtomicConnection:
    check_writable(database)
    try:
        database.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{database}: cannot make its folder ({error.strerror}).") from None
    address = f"file:{uri_path(database)}"
    with explaining(database), closing(sqlite3.connect(address, uri=True)) as first:
        _prepare(first)
        return connect(uri_path(database))


def _prepare(connection: sqlite3.Connection) -> None:
    if connection.execute("PRAGMA page_count").fetchone() == (0,):
        # A rollback journal left by a kill would keep readers out, and there is nothing to save.
        connection.execute("PRAGMA journal_mode=MEMORY")
    connection.execute("PRAGMA journal_mode=WAL")  # so that plottr can read during a run
    if connection.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
        # QCoDeS builds its tables in steps, and cannot go on from between two. A copy is one step.
        with closing(connect(":memory:")) as template:
            template.backup(connection)


@contextmanager
def explaining(database: Path) -> Iterator[None]:
    """QCoDeS wraps SQLite's errors in its own, and logs a traceback for each layer."""
    log = logging.getLogger("qcodes.dataset.sqlite.connection")
    was_disabled, log.disabled = log.disabled, True
    try:
        yield
    except (RuntimeError, sqlite3.Error) as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, sqlite3.Error | InputError):
            cause = cause.__cause__
        if cause is None:
            raise
        raise (explained(cause, database) if isinstance(cause, sqlite3.Error) else cause) from None
    finally:
        log.disabled = was_disabled
