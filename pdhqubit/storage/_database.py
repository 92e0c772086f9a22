"""Opening the SQLite file, with one clear line for each way in which that goes wrong."""

import sqlite3
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TypeVar
from urllib.parse import quote

from pdhqubit._errors import InputError, RunError, warn
from pdhqubit._files import check_output
from pdhqubit.storage._layout import FORMAT

_OLDEST_SCHEMA = 9  # QCoDeS would upgrade an older file in place
LOCK_TIMEOUT = 120.0  # seconds to wait for another program that holds the database
ONE_TRY = 0.2  # seconds; Ctrl-C cannot interrupt SQLite's own wait
_SHORT_WAIT = 2.0

T = TypeVar("T")


def uri_path(path: Path) -> str:
    """The path as SQLite's `file:` URIs need it, where `#`, `?` and `%` are not just letters."""
    text = path.resolve().as_posix()
    # An empty authority comes first, so that neither a drive letter nor a share is taken for one.
    return quote(("//" if text.startswith("/") else "///") + text, safe="/:")


def retry_while_locked(
    action: Callable[[], T], path: Path, stopping: Callable[[], bool] = bool
) -> T:
    """Try again while the database is locked: for `LOCK_TIMEOUT`, or briefly once `stopping()`."""
    began, announced = time.monotonic(), False
    while True:
        try:
            return action()
        except (sqlite3.Error, RuntimeError) as error:
            waited = time.monotonic() - began
            if not _is_busy(sqlite_cause(error)) or waited > (
                _SHORT_WAIT if stopping() else LOCK_TIMEOUT
            ):
                raise
        if waited > _SHORT_WAIT and not announced and not stopping():
            announced = True
            warn(f"{path}: another program holds it. Waiting for up to {LOCK_TIMEOUT:g} s.")
        time.sleep(0.02)


def sqlite_cause(error: BaseException | None) -> sqlite3.Error | None:
    """QCoDeS wraps SQLite's errors in its own."""
    while error is not None and not isinstance(error, sqlite3.Error):
        error = error.__cause__
    return error


def _is_busy(error: sqlite3.Error | None) -> bool:
    return getattr(error, "sqlite_errorname", "").startswith(("SQLITE_BUSY", "SQLITE_LOCKED"))


def beside(path: Path, ending: str) -> Path:
    """A file that belongs to the database. It lies by the real file, not by a link to it."""
    real = path.resolve()
    return real.with_name(real.name + ending)


@contextmanager
def reading(path: Path) -> Iterator[sqlite3.Connection]:
    """A connection that cannot alter the file. QCoDeS's own would upgrade it."""
    _check_is_file(path)
    # Without a log beside it nobody is writing, and `immutable` then leaves no files behind.
    live = any(beside(path, ending).exists() for ending in ("-wal", "-journal"))
    uri = f"file:{uri_path(path)}?{'mode=ro' if live else 'immutable=1'}"
    try:
        with closing(sqlite3.connect(uri, timeout=ONE_TRY, uri=True)) as connection:
            connection.execute("BEGIN")  # one view of the file, whatever is written meanwhile
            retry_while_locked(lambda: connection.execute("PRAGMA schema_version"), path)
            yield connection
    except sqlite3.Error as error:
        raise explained(error, path) from None


def columns_of(connection: sqlite3.Connection, table: str) -> list[str]:
    return [row[0] for row in connection.execute("SELECT name FROM pragma_table_info(?)", [table])]


def identifier(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def holds_runs(connection: sqlite3.Connection, path: Path) -> bool:
    """Whether pdhqubit has written here. Refuses a file that is not QCoDeS's at all."""
    columns = columns_of(connection, "runs")
    empty = connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0
    if not empty and "result_table_name" not in columns:
        raise InputError(f"{path}: not a QCoDeS database. Give another with --db.")
    return FORMAT in columns


def check_writable(path: Path) -> None:
    """Refuse a file that must not be written to, before any instrument is touched."""
    check_output(path)
    if not path.exists():
        return
    with reading(path) as connection:
        holds_runs(connection, path)
        version = connection.execute("PRAGMA user_version").fetchone()[0]
        used = (
            columns_of(connection, "runs") and connection.execute("SELECT 1 FROM runs").fetchone()
        )
    if used and version < _OLDEST_SCHEMA:
        raise InputError(
            f"{path}: written by an old QCoDeS, and writing would upgrade it for good. "
            "Give a new file with --db."
        )


def explained(error: sqlite3.Error, path: Path) -> InputError | RunError:
    name = getattr(error, "sqlite_errorname", "")
    if _is_busy(error):
        return RunError(f"{path}: the database is locked. Close the program that is writing to it.")
    if name.startswith("SQLITE_FULL"):
        return RunError(f"{path}: the disk is full. Free some space.")
    if name.startswith("SQLITE_IOERR"):
        return RunError(f"{path}: {error}; the disk may be full or gone. Check it.")
    if name.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_PERM")):
        return InputError(f"{path}: {error}. Check the folder and its permissions.")
    if name == "SQLITE_NOTADB":
        return InputError(f"{path}: not a database, or a damaged one. Give another with --db.")
    return damaged(path, str(error))


def damaged(path: Path, reason: str) -> InputError:
    return InputError(f"{path}: the database is damaged ({reason}). Use a backup, or another --db.")


def _check_is_file(path: Path) -> None:
    if not path.is_file():
        problem = "this is a folder" if path.is_dir() else "no such database"
        raise InputError(f"{path}: {problem}. Give the file with --db.")
