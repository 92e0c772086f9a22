"""QCoDeS's connection for writing: it waits for other writers, and a kill leaves a usable file."""

import logging
import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from qcodes.dataset import connect
from qcodes.dataset.sqlite.connection import AtomicConnection

from pdhqubit._errors import InputError
from pdhqubit.storage._database import (
    ONE_TRY,
    check_writable,
    explained,
    retry_while_locked,
    sqlite_cause,
    uri_path,
)


def connect_for_writing(database: Path, stopping: Callable[[], bool]) -> AtomicConnection:
    check_writable(database)
    try:
        database.resolve().parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{database}: cannot make its folder ({error.strerror}).") from None
    address = f"file:{uri_path(database)}"
    with (
        explaining(database),
        closing(sqlite3.connect(address, timeout=ONE_TRY, uri=True)) as first,
    ):
        retry_while_locked(lambda: _prepare(first), database, stopping)
        connection = retry_while_locked(lambda: connect(uri_path(database)), database, stopping)
    connection.isolation_level = None
    connection.execute(f"PRAGMA busy_timeout = {1000 * ONE_TRY:.0f}")
    return connection


def _prepare(connection: sqlite3.Connection) -> None:
    if connection.execute("PRAGMA page_count").fetchone() == (0,):
        # A rollback journal left by a kill would keep readers out, and there is nothing to save.
        connection.execute("PRAGMA journal_mode=MEMORY")
    connection.execute("PRAGMA journal_mode=WAL")  # so that plottr can read during a run
    # QCoDeS builds its tables in steps, and cannot go on from between two. This is one step, and
    # a second run that starts at the same moment waits for it.
    with connection:
        connection.execute("BEGIN IMMEDIATE")
        if connection.execute("SELECT count(*) FROM sqlite_master").fetchone() == (0,):
            with closing(connect(":memory:")) as template:
                query = (
                    "SELECT sql FROM sqlite_master WHERE name NOT LIKE 'sqlite_%' ORDER BY rowid"
                )
                for (statement,) in template.execute(query):
                    connection.execute(statement)
                (version,) = template.execute("PRAGMA user_version").fetchone()
                connection.execute(f"PRAGMA user_version = {version}")


@contextmanager
def transaction(
    connection: AtomicConnection, database: Path, stopping: Callable[[], bool]
) -> Iterator[None]:
    """In place of QCoDeS's `atomic`, which stays open after Ctrl-C, and asks for the lock so late
    that SQLite will not wait for it."""
    with explaining(database):
        try:
            retry_while_locked(lambda: connection.execute("BEGIN IMMEDIATE"), database, stopping)
            connection.atomic_in_progress = True
            yield
            connection.commit()
        finally:
            connection.atomic_in_progress = False
            connection.rollback()
    # Into the file itself, which is then whole if it is renamed or copied without its log.
    with suppress(sqlite3.Error):  # the log has it
        connection.execute("PRAGMA wal_checkpoint(PASSIVE)").fetchall()


@contextmanager
def explaining(database: Path) -> Iterator[None]:
    """One line for SQLite's errors. QCoDeS logs a traceback for each layer that they pass."""

    def silence(_: logging.LogRecord) -> bool:
        return False

    log = logging.getLogger("qcodes.dataset.sqlite.connection")
    log.addFilter(silence)
    try:
        yield
    except (RuntimeError, sqlite3.Error) as error:
        if (cause := sqlite_cause(error)) is None:
            raise
        raise explained(cause, database) from None
    finally:
        log.removeFilter(silence)
