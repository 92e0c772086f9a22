"""One run from beginning to end: check it, store it, and leave the rack safe whatever happens."""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from qcodes.station import Station

from pdhqubit._errors import InputError, RunError
from pdhqubit.engine._ending import ending_safely, outcome, reported_after
from pdhqubit.engine._interrupts import Interrupts
from pdhqubit.engine._job import Job
from pdhqubit.engine._loop import Loop
from pdhqubit.engine._progress import Progress
from pdhqubit.engine._record import notices, record_of, snapshot_of
from pdhqubit.engine._recorder import PointRecorder
from pdhqubit.engine._resuming import check_same_station, continuation
from pdhqubit.engine._run import Run
from pdhqubit.engine._steps import step_job, take_steps, waiting_steps
from pdhqubit.engine._tables import check_space, stored_bytes
from pdhqubit.engine._traces._recording import TraceRecorder, trace_bytes
from pdhqubit.engine._validation import Validated, validated
from pdhqubit.rig import Acquirer, Roles, holding_rack
from pdhqubit.signal import compile_kernels
from pdhqubit.storage import RunWriter, StoredRun, Table, trace_folders


def execute(
    job: Job, station: Station, progress: Progress, on_stop: Callable[[Run], Any] | None = None
) -> Run:
    """Raises RunError or KeyboardInterrupt for a run that stops; its points are stored.

    `on_stop` is given that run first.
    """
    interrupts = Interrupts()
    what = f"the run {job.experiment}, into {job.database}"
    with holding_rack(station, what) as warnings, interrupts.caught():
        roles = Roles(station.components)
        return _Execution(job, station, roles, progress, interrupts, warnings, on_stop).run()


@dataclass
class _Execution:
    job: Job
    station: Station
    roles: Roles
    progress: Progress
    interrupts: Interrupts
    warnings: Sequence[str] = ()  # of the station; they have been printed
    on_stop: Callable[[Run], Any] | None = None
    step_of: Mapping[str, Any] | None = None
    _writer: RunWriter | None = None

    def run(self) -> Run:
        if self.job.resumes is not None:
            check_same_station(self.job.resumes, self.roles)
        try:
            checked = self._validated(self.job)
            if waiting := waiting_steps(self.job, self.roles.wiring):
                checked = self._take_steps(checked, waiting)
            self._measure(checked)
        except BaseException as error:
            if self._writer is not None:
                self._stop(error)
            raise
        else:
            return self._analysed()
        finally:
            self.progress.end()
            if self._writer is not None:
                self._writer.close()

    @property
    def writer(self) -> RunWriter:
        assert self._writer is not None
        return self._writer

    def _validated(self, job: Job) -> Validated:
        checked = validated(job, self.station.components, self.roles)
        check_space(job.database, stored_bytes(checked.plan) + self._trace_bytes(job, checked))
        return checked

    def _trace_bytes(self, job: Job, checked: Validated) -> float:
        return trace_bytes(checked.plan, self.roles.wiring, job.resumes) if job.keep_traces else 0

    def _record(self, checked: Validated, began: float) -> dict[str, Any]:
        job = self.job
        record = record_of(job, self.station, self.roles, checked.plan, began)
        if job.keep_traces:
            record["traces"] = trace_folders(job.database, job.experiment, job.resumes)
        return record | {"step_of": self.step_of}

    def _create(
        self, tables: Sequence[Table], record: Mapping[str, Any], resumed: StoredRun | None
    ) -> None:
        snapshot = snapshot_of(self.station)
        with self.interrupts.held():
            self._writer = RunWriter(
                self.job.database, tables, record, snapshot, resumed, self.interrupts
            )

    def _take_steps(self, checked: Validated, waiting: list[int]) -> Validated:
        """The run is stored first, and each step's findings as they come, so that it can be
        resumed even after a kill."""
        for index in waiting:  # with the config as it is now; each again when its turn comes
            step = step_job(self.job, index)
            try:
                validated(step, self.station.components, self.roles)
            except InputError as error:
                problem = str(error).removeprefix(f"{step.experiment}: ")
                raise InputError(f"{step.experiment}: {problem}") from None
        tables, began = _unsized(checked.tables), self.roles.clock.now()
        self._create(tables, self._record(checked, began), self.job.resumes)
        self.progress.say(f"Run {self.writer.run.run_id}: {self._title}, {len(waiting)} steps")
        for job in take_steps(self.job, waiting, self._step, self.progress):
            self.job = replace(job, database=self.writer.run.database)
            self.writer.set_record(self._record(checked, began))
        try:
            checked = self._validated(self.job)
        except InputError as error:
            raise RunError(f"the new config cannot be used: {error}") from None
        if _unsized(checked.tables) != tables:  # the new config asks for other columns
            with contextlib.closing(self.writer) as old_writer:
                old_writer.finish("interrupted")
            self.job, self._writer = replace(self.job, resumes=old_writer.run), None
        return checked

    def _step(self, job: Job, index: int) -> Run:
        whole = self.writer.run
        link = {key: getattr(whole, key) for key in ("guid", "run_id", "experiment")}
        job = replace(job, database=whole.database)
        shared = (self.station, self.roles, self.progress, self.interrupts)
        return _Execution(job, *shared, step_of=link | {"step": index + 1}).run()

    def _measure(self, checked: Validated) -> None:
        job, roles, progress = self.job, self.roles, self.progress
        plan, tables, levels, parameters = checked
        with progress.announcing_compilation(), contextlib.ExitStack() as stack:
            compile_kernels()
            segment, began = continuation(job, roles)
            if self._writer is None:
                self._create(tables, self._record(checked, began), job.resumes)
            else:
                self._writer.set_record(self._record(checked, began))
            writer = self.writer
            traces = TraceRecorder(writer.run) if job.keep_traces else None
            if traces is not None:
                stack.callback(traces.close)
                size = self._trace_bytes(job, checked)
                progress.say(f"Raw traces: about {size / 1e9:.3g} GB, in {traces.folder}")
            loop = Loop(
                plan,
                roles,
                Acquirer(roles, levels, began),
                parameters,
                writer,
                PointRecorder(plan, writer, traces),
                self.interrupts,
                progress,
                segment,
                # By then the instruments are as they will be measuring.
                lambda: writer.set_snapshot(snapshot_of(self.station)),
                job.only,
            )
            with ending_safely(loop):
                progress.begin(writer.run.run_id, self._title, plan.total(plan.points))
                for warning in self.warnings:
                    writer.add_event(warning)
                for notice in notices(job, roles, plan):
                    writer.add_event(notice)
                    progress.say(notice)
                loop.run()

    def _stop(self, error: BaseException) -> None:
        self.interrupts.hold()
        if self.writer.run.status == "running":  # it stopped outside its loop
            with reported_after(error):
                self.writer.finish(*outcome(error))
        stopped = Run(self.writer.run, self.job.definition)
        with contextlib.suppress(Exception):  # the first error is the one to report
            stopped = self._analysed()
        if self.on_stop is not None:
            self.on_stop(stopped)

    def _analysed(self) -> Run:
        """The rack is safe and the run is closed, so Ctrl-C may cut this short."""
        self.progress.end()
        run = Run(self.writer.run, self.job.definition)
        self.interrupts.release()
        self.writer.set_results(run.results, run._analysis.warnings)
        return run

    @property
    def _title(self) -> str:
        return self.job.experiment + (" (simulated)" if self.roles.simulated else "")


def _unsized(tables: Sequence[Table]) -> list[Table]:
    """How many points and shots there will be may depend on what the steps find."""
    return [
        replace(table, axes=tuple(replace(a, size=None) for a in table.axes), shots_per_point=None)
        for table in tables
    ]
