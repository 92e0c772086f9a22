"""Writes a run as linked QCoDeS datasets. Each point is one transaction: whole, or absent.

`Measurement` is not used, since it only logs a failed flush and marks a stopped run complete.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Protocol

import numpy as np
import xarray as xr
from qcodes.dataset import InterDependencies_, load_or_create_experiment
from qcodes.dataset.data_set import DataSet
from qcodes.parameters import ParamSpecBase
from qcodes.utils import NumpyJSONEncoder

from pdhqubit._errors import InputError, RunError, warn
from pdhqubit.analysis import plain
from pdhqubit.storage import _layout as layout
from pdhqubit.storage._connection import connect_for_writing, explaining, transaction
from pdhqubit.storage._database import identifier
from pdhqubit.storage._layout import Axis, Column, Table
from pdhqubit.storage._liveness import leave_note, this_process, writing
from pdhqubit.storage._moving import OpenFile
from pdhqubit.storage._reader import StoredRun, read_run


class Signals(Protocol):
    """Ctrl-C, kept out of a transaction. One that is `pending` ends the wait for a lock."""

    pending: bool

    def held(self) -> AbstractContextManager[None]: ...


class RunWriter:
    def __init__(
        self,
        database: Path,
        tables: Sequence[Table],
        record: Mapping[str, Any],
        snapshot: Mapping[str, Any],
        resumed: StoredRun | None = None,
        signals: Signals | None = None,
    ) -> None:
        """Create the run. If it resumes another, it begins with a copy of that one's points."""
        self._tables = {table.name: table for table in tables}
        self._events = list(resumed.events) if resumed else []
        self._datasets: dict[tuple[str, str], DataSet] = {}
        self._signals, self._has_failed = signals, False
        self._connection = connect_for_writing(database, self._stopping)
        try:
            self._file = OpenFile(database)
            with transaction(self._connection, database, self._stopping):
                self._create(record, snapshot, resumed)
                writing.add(self._first.guid)
            self._run = read_run(self._file.path, self._first.guid)
        except BaseException:
            writing.difference_update(dataset.guid for dataset in self._datasets.values())
            self._connection.close()
            raise

    @property
    def run(self) -> StoredRun:
        """The run as far as it is stored."""
        self._follow_the_file()
        return self._run

    def add_point(self, section: str, summary: Mapping[str, Any], shots: xr.Dataset) -> None:
        """`summary` holds the axes' values too."""
        table = self._tables[section]
        at = {axis.name: float(summary[axis.name]) for axis in table.axes}
        index = {layout.SHOT_AXIS: np.arange(shots["time"].size, dtype=np.float32)}
        arrays = {
            column.name: _compact(column, shots[column.name].values) for column in table.shots
        }
        values = {
            column.name: (np.complex128 if column.complex else float)(summary[column.name])
            for column in table.summary
        }
        with self._signals_held():
            with self._transaction():
                self._datasets[section, "shots"].add_results([at | index | arrays])
                self._datasets[section, "summary"].add_results([at | values])
            counts = self._run.counts | {section: self._run.counts[section] + 1}
            self._run = replace(self._run, counts=counts)

    def add_event(self, message: str, **details: Any) -> None:
        self._events.append({"message": message, **details})
        self._set(layout.EVENTS, json.dumps(self._events))

    def set_snapshot(self, snapshot: Mapping[str, Any]) -> None:
        with self._transaction():
            self._first.add_snapshot(json.dumps(snapshot, cls=NumpyJSONEncoder), overwrite=True)

    def set_record(self, record: Mapping[str, Any]) -> None:
        """For a run that learns its config from its steps."""
        text = json.dumps(plain({**self._run.record, **record}), default=str)
        self._set(layout.RECORD, text)
        self._run = replace(self._run, record=json.loads(text))

    def set_results(self, results: Mapping[str, Any], warnings: Sequence[str]) -> None:
        with self._transaction():
            self._first.add_metadata(layout.RESULTS, json.dumps(plain(results)))
            self._first.add_metadata(layout.WARNINGS, json.dumps(list(warnings)))

    def add_map(self, name: str, grid: xr.Dataset) -> None:
        """A further linked dataset of values on a grid, for browsing."""
        axes = [Axis(str(d), grid[d].long_name, grid[d].units, grid.sizes[d]) for d in grid.dims]
        columns = [Column(str(key), item.long_name, item.units) for key, item in grid.items()]
        mesh = np.meshgrid(*(grid[axis.name].values for axis in axes), indexing="ij")
        row = {axis.name: values for axis, values in zip(axes, mesh, strict=True)}
        row |= {column.name: grid[column.name].values.astype(np.float32) for column in columns}
        with self._transaction():
            specs = [_spec(axis, "array") for axis in axes]
            dataset = self._dataset(name, specs, columns, "array", [a.size for a in axes])
            dataset.add_results([row])
            dataset.mark_completed()

    def finish(self, status: layout.Status, messages: Sequence[str] = ()) -> None:
        """`messages` say why it stopped. They and the status are kept even if the write fails."""
        self._events += [{"message": message} for message in messages]
        try:
            with self._transaction():
                self._first.add_metadata(layout.STATUS, status)
                self._first.add_metadata(layout.EVENTS, json.dumps(self._events))
                for dataset in self._datasets.values():
                    dataset.mark_completed()
        except (RunError, InputError):
            leave_note(self._file.path, self._run.guid, status, self._events)
            self._run = replace(self._run, status=status, events=self._events)
            raise
        self._run = read_run(self._file.path, self._run.guid)

    def close(self) -> None:
        writing.discard(self._run.guid)
        self._connection.close()

    @property
    def _first(self) -> DataSet:
        return next(iter(self._datasets.values()))

    def _set(self, tag: str, value: Any) -> None:
        with self._transaction():
            self._first.add_metadata(tag, value)

    def _create(
        self, record: Mapping[str, Any], snapshot: Mapping[str, Any], resumed: StoredRun | None
    ) -> None:
        simulated = " (simulated)" if record["simulated"] else ""
        group = self._name = record["experiment"] + simulated
        if whole := record.get("step_of"):  # so that plottr lists them under one heading, in order
            group = whole["experiment"] + simulated
            place = f"{whole['experiment']} {whole['run_id']}, step {whole['step']:02d}"
            self._name = f"{place}: {record['experiment']}"
        self._experiment_id = load_or_create_experiment(
            group, record["config"]["sample"], conn=self._connection, load_last_duplicate=True
        ).exp_id
        self._resumed = resumed
        sections = {table.name: self._create_section(table) for table in self._tables.values()}
        whole = {**record, "sections": sections, "writer": this_process()}
        self._first.add_snapshot(json.dumps(snapshot, cls=NumpyJSONEncoder), overwrite=True)
        self._first.add_metadata(layout.FORMAT, layout.FORMAT_VERSION)
        self._first.add_metadata(layout.RECORD, json.dumps(plain(whole), default=str))
        self._first.add_metadata(layout.STATUS, "running")
        self._first.add_metadata(layout.EVENTS, json.dumps(self._events))
        if record.get("steps"):
            self._first.add_metadata("inspectr_tag", "star")  # plottr can show these alone
            self._name = f"{record['experiment']} {self._first.run_id}"  # its histograms come last

    def _create_section(self, table: Table) -> dict[str, Any]:
        axes = [_spec(axis, "numeric") for axis in table.axes]
        shape = [axis.size for axis in table.axes]
        # A float index: plottr does not grid an interrupted run on an integer one.
        shot = ParamSpecBase(layout.SHOT_AXIS, "array", "Shot", "")
        title = table.name if self._datasets else ""
        summary = self._dataset(title, axes, table.summary, None, shape)
        self._datasets[table.name, "summary"] = summary
        shots = self._dataset(
            f"{title} shots", [*axes, shot], table.shots, "array", [*shape, table.shots_per_point]
        )
        self._datasets[table.name, "shots"] = shots
        if self._resumed is not None and self._resumed.counts.get(table.name):
            self._copy(self._resumed.table(table.name, "summary"), summary)
            self._copy(self._resumed.table(table.name, "shots"), shots)
        return {
            "axes": [asdict(axis) for axis in table.axes],
            "summary": {"guid": summary.guid, "columns": [asdict(c) for c in table.summary]},
            "shots": {"guid": shots.guid, "columns": [asdict(c) for c in table.shots]},
        }

    def _dataset(
        self,
        title: str,
        axes: Sequence[ParamSpecBase],
        columns: Sequence[Column],
        kind: str | None,
        shape: Sequence[int | None],
    ) -> DataSet:
        dataset = DataSet(
            conn=self._connection,
            exp_id=self._experiment_id,
            name=f"{self._name}: {title.strip()}" if title else self._name,
            in_memory_cache=False,
        )
        specs = [_spec(c, kind or ("complex" if c.complex else "numeric")) for c in columns]
        known = tuple(size for size in shape if size is not None)
        if self._datasets:
            parent, relation = self._first.guid, "part of"
        else:
            parent, relation = (self._resumed.guid if self._resumed else ""), "resumes"
        dataset.prepare(
            snapshot={},
            interdeps=InterDependencies_(dependencies=dict.fromkeys(specs, tuple(axes))),
            shapes={spec.name: known for spec in specs} if len(known) == len(shape) else None,
            parent_datasets=[{"tail": parent, "edge_type": relation}] if parent else [],
        )
        if self._datasets:
            dataset.add_metadata(layout.PART_OF, parent)
        return dataset

    def _copy(self, source: str, target: DataSet) -> None:
        there = [
            c[0] for c in self._connection.execute(f"SELECT * FROM {source} LIMIT 0").description
        ]
        names = ", ".join(identifier(name) for name in target.paramspecs if name in there)
        self._connection.execute(
            f"INSERT INTO {identifier(target.table_name)} ({names}) "
            f"SELECT {names} FROM {source} ORDER BY id"
        )

    @contextmanager
    def _transaction(self) -> Iterator[None]:
        with self._signals_held():
            self._follow_the_file()
            try:
                with transaction(self._connection, self._file.path, self._stopping):
                    yield
            except RunError:
                self._has_failed = True  # the run is ending, and has waited long enough
                raise

    def _signals_held(self) -> AbstractContextManager[None]:
        return self._signals.held() if self._signals else nullcontext()

    def _stopping(self) -> bool:
        return self._has_failed or bool(self._signals and self._signals.pending)

    def _follow_the_file(self) -> None:
        if not self._file.has_moved():
            return
        old = self._file.path
        with self._signals_held(), explaining(old):
            ids = {key: dataset.run_id for key, dataset in self._datasets.items()}
            try:
                new = self._file.settle(self._connection)
            except OSError as error:
                raise RunError(f"{old}: it is gone, and cannot be put back ({error}).") from None
            self._connection = connect_for_writing(new, self._stopping)
            self._file, self._run = OpenFile(new), replace(self._run, database=new)
            for key, run_id in ids.items():
                self._datasets[key] = DataSet(conn=self._connection, run_id=run_id)
            self.add_event(warn(f"{old} was moved or deleted during the run. It is now {new}."))


def _spec(column: Axis | Column, kind: str) -> ParamSpecBase:
    return ParamSpecBase(column.name, kind, column.label, column.unit)


def _compact(column: Column, values: np.ndarray) -> np.ndarray:
    return values.astype(np.complex64 if column.complex else np.float64, copy=False)
