"""A stored run, read a point at a time so that memory does not grow with its size."""

import io
import json
import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError, suggestion
from pdhqubit.storage import _layout as layout
from pdhqubit.storage._database import columns_of, damaged, holds_runs, identifier, reading
from pdhqubit.storage._liveness import is_alive, read_note

_TAGS = ("run_id", "guid", layout.FORMAT, layout.RECORD, layout.STATUS, layout.EVENTS)


@dataclass(frozen=True)
class StoredRun:
    """A run's data, as an experiment's `analyze` gets it.

    Attributes:
        database: The file that holds it.
        run_id: Its number there.
        guid: Its name in any database.
        status: `"running"`, `"finished"`, `"interrupted"` or `"failed"`.
        record: Its settings, config, wiring, seed and the plan's notes, as JSON values.
        events: Retries and notices, each with a `message`.
        counts: The number of finished points, by section.
        continued_as: The id of the latest run that resumed it.
        format_version: Of the stored layout.
    """

    database: Path
    run_id: int
    guid: str
    status: layout.Status
    record: dict[str, Any]
    events: list[dict[str, Any]]
    counts: dict[str, int]
    _tables: dict[str, str]  # result tables, by GUID
    continued_as: int | None = None
    format_version: int = layout.FORMAT_VERSION

    @property
    def experiment(self) -> str:
        """The experiment's name."""
        return self.record["experiment"]

    @property
    def simulated(self) -> bool:
        """Whether it was taken on the twins."""
        return self.record["simulated"]

    @property
    def _square_law(self) -> bool:
        return self.record["wiring"]["detection"] == "square_law"

    @property
    def sections(self) -> list[str]:
        """The names of its grids. Where a method takes a section, the default is the first."""
        return list(self.record["sections"])

    @property
    def points(self) -> int:
        """How many have finished, in all sections."""
        return sum(self.counts.values())

    @property
    def warnings(self) -> list[str]:
        """What happened to the run, its being resumed included."""
        messages = [event["message"] for event in self.events]
        if self.continued_as is not None:
            messages.append(
                f"This run was resumed, and run {self.continued_as} is its continuation. "
                f"Use run {self.continued_as}, which has these points and the later ones."
            )
        return messages

    def stored_results(self) -> tuple[dict[str, Any], list[str]] | None:
        """The results and the analysis's warnings as they were stored when the run ended.

        None if there are none, as after a kill. They need none of the experiment's code.
        """
        with reading(self.database) as connection:
            present = columns_of(connection, "runs")
            tags = (tag if tag in present else "NULL" for tag in (layout.RESULTS, layout.WARNINGS))
            query = f"SELECT {', '.join(tags)} FROM runs WHERE guid = ?"
            results, warnings = connection.execute(query, [self.guid]).fetchone()
        try:
            return None if results is None else (json.loads(results), json.loads(warnings or "[]"))
        except ValueError:
            raise damaged(self.database, f"run {self.run_id} has unreadable results") from None

    def count(self, section: str | None = None) -> int:
        """How many points of the `section` have finished."""
        return self.counts[self._name(section)]

    def table(self, section: str | None, kind: str) -> str:
        """The SQL name of a `section`'s table. `kind` is "summary" or "shots"."""
        guid = self.record["sections"][self._name(section)][kind]["guid"]
        if guid not in self._tables:
            raise InputError(
                f"{self.database}: run {self.run_id} is here without its linked dataset {guid}. "
                "Copy that too, or use the original database."
            )
        return identifier(self._tables[guid])

    def summary(self, section: str | None = None, start: int = 0) -> xr.Dataset:
        """A `section`'s points from `start` on, along `index`, with the axes as coordinates."""
        described = self.record["sections"][self._name(section)]
        columns = described["axes"] + described["summary"]["columns"]
        with reading(self.database) as connection:
            query = self._select(columns, self.table(section, "summary"))
            rows = connection.execute(query, (start + 1, self.count(section))).fetchall()
        data = {
            column["name"]: self._variable("index", column, [row[k] for row in rows])
            for k, column in enumerate(columns)
        }
        return xr.Dataset(data).set_coords([axis["name"] for axis in described["axes"]])

    def shots(self, index: int, section: str | None = None) -> xr.Dataset:
        """The tones in V, labels and times in s of a `section`'s point `index`, along `shot`."""
        if not 0 <= index < self.count(section):
            raise IndexError(f"run {self.run_id} has {self.count(section)} points, from 0")
        return next(self.each_point(section, index, index + 1))

    def each_point(
        self, section: str | None = None, start: int = 0, stop: int | None = None
    ) -> Iterator[xr.Dataset]:
        """The `shots` of a `section`'s points from `start` to before `stop`, one at a time."""
        columns = self.record["sections"][self._name(section)]["shots"]["columns"]
        query = self._select(columns, self.table(section, "shots"))
        last = self.count(section) if stop is None else stop
        with reading(self.database) as connection:
            for row in connection.execute(query, (start + 1, last)):
                yield xr.Dataset(
                    {
                        column["name"]: ("shot", self._array(blob), _attributes(column))
                        for column, blob in zip(columns, row, strict=True)
                        if blob is not None  # a column newer than the resumed run's first part
                    }
                )

    def snapshot(self) -> dict[str, Any]:
        """QCoDeS's snapshot of the station, from the first acquisition."""
        with reading(self.database) as connection:
            query = "SELECT snapshot FROM runs WHERE guid = ?"
            return json.loads(connection.execute(query, [self.guid]).fetchone()[0])

    def _name(self, section: str | None) -> str:
        if section is not None and section not in self.sections:
            raise InputError(f"no section '{section}'. {suggestion(section, self.sections)}")
        return section or self.sections[0]

    @staticmethod
    def _select(columns: list[dict[str, Any]], table: str) -> str:
        names = ", ".join(identifier(column["name"]) for column in columns)
        return f"SELECT {names} FROM {table} WHERE id BETWEEN ? AND ? ORDER BY id"

    def _variable(self, dimension: str, column: dict[str, Any], cells: list[Any]) -> xr.Variable:
        if column.get("complex"):
            values = np.array([np.nan if c is None else self._array(c)[0] for c in cells], complex)
        else:
            values = np.array(cells, float)  # QCoDeS stores NaN as the text "nan"
        return xr.Variable(dimension, values, _attributes(column))

    def _array(self, blob: bytes) -> np.ndarray:
        try:
            return np.lib.format.read_array(io.BytesIO(blob), allow_pickle=False)
        except (ValueError, TypeError, EOFError):
            raise damaged(self.database, f"run {self.run_id} has unreadable data") from None


def _attributes(column: dict[str, Any]) -> dict[str, str]:
    return {"long_name": column["label"], "units": column["unit"]}


def list_runs(database: Path) -> list[StoredRun]:
    """In the order of their ids, but a run comes after the steps that lead up to it."""
    with reading(database) as connection:
        if not holds_runs(connection, database):
            return []
        tables = _result_tables(connection)
        query = f"SELECT {', '.join(_TAGS)} FROM runs WHERE {layout.FORMAT} IS NOT NULL"
        rows = connection.execute(query + " ORDER BY run_id").fetchall()
        runs = [_stored_run(connection, database, tables, row) for row in rows]
    places = {
        run.record["step_of"]["guid"]: run.run_id for run in runs if run.record.get("step_of")
    }
    return sorted(runs, key=lambda run: (places.get(run.guid, run.run_id), -run.run_id))


def read_run(database: Path, run: int | str) -> StoredRun:
    """`run` is the id or the GUID of the run, or of any dataset linked to it."""
    key = str(run).strip().lower()
    with reading(database) as connection:
        if not holds_runs(connection, database):
            raise InputError(f"{database}: holds no runs of pdhqubit. Give another with --db.")
        found = connection.execute(
            f"SELECT coalesce({layout.PART_OF}, guid) FROM runs "
            "WHERE guid = ?1 OR CAST(run_id AS TEXT) = ?1",
            [key],
        ).fetchone()
        query = (
            f"SELECT {', '.join(_TAGS)} FROM runs WHERE guid = ? AND {layout.FORMAT} IS NOT NULL"
        )
        row = connection.execute(query, found).fetchone() if found else None
        if row is None:
            problem = f"run {run} is not one of pdhqubit's" if found else f"there is no run {run}"
            raise InputError(f"{database}: {problem}. `pdhqubit list` shows the runs.")
        return _stored_run(connection, database, _result_tables(connection), row)


def _continuation(connection: sqlite3.Connection, guid: str, run_id: int) -> int | None:
    """The end of the chain of runs that resume this one."""
    later = connection.execute(
        f"SELECT guid, run_id FROM runs WHERE run_id > ? AND instr({layout.RECORD}, ?) "
        f"ORDER BY {layout.STATUS} = 'finished' DESC, run_id DESC",
        [run_id, json.dumps({"resumes": guid}).strip("{}")],
    ).fetchone()
    return later and (_continuation(connection, *later) or later[1])


def _result_tables(connection: sqlite3.Connection) -> dict[str, str]:
    return dict(connection.execute("SELECT guid, result_table_name FROM runs"))


def _stored_run(
    connection: sqlite3.Connection, database: Path, tables: dict[str, str], row: tuple[Any, ...]
) -> StoredRun:
    run_id, guid, version, record, status, events = row
    if int(version) > layout.FORMAT_VERSION:
        raise InputError(f"{database}: run {run_id} is in a newer format. Upgrade pdhqubit.")
    try:
        record, events = json.loads(record), json.loads(events)
        summaries = {name: part["summary"]["guid"] for name, part in record["sections"].items()}
    except (TypeError, ValueError, KeyError):
        raise damaged(database, f"the record of run {run_id} is unreadable") from None
    if status == "running" and not is_alive(guid, record["writer"]):
        status, events = read_note(database, guid) or ("interrupted", events)
    counts = {name: _rows(connection, tables.get(part)) for name, part in summaries.items()}
    later = None if status == "finished" else _continuation(connection, guid, run_id)
    return StoredRun(
        database, run_id, guid, status, record, events, counts, tables, later, int(version)
    )


def _rows(connection: sqlite3.Connection, table: str | None) -> int:
    if table is None:
        return 0
    return connection.execute(f"SELECT max(id) FROM {identifier(table)}").fetchone()[0] or 0
