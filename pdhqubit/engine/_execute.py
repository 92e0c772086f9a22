"""One run from beginning to end: clear it, store it, and leave the rack safe whatever happens."""

import contextlib

from qcodes.station import Station

from pdhqubit._errors import InputError, RunError
from pdhqubit.engine._ending import close_run, ending_safely, outcome
from pdhqubit.engine._interrupts import Interrupts
from pdhqubit.engine._job import Job
from pdhqubit.engine._loop import Loop
from pdhqubit.engine._progress import Progress
from pdhqubit.engine._record import continuation, notices, record_of, snapshot_of
from pdhqubit.engine._recorder import PointRecorder
from pdhqubit.engine._run import Run
from pdhqubit.engine._steps import step_job, take_steps, waiting_steps
from pdhqubit.engine._tables import check_space, stored_bytes
from pdhqubit.engine._traces._recording import TraceRecorder, trace_bytes
from pdhqubit.engine._validation import validated
from pdhqubit.rig import Acquirer, Roles, holding_rack
from pdhqubit.signal import compile_kernels
from pdhqubit.storage import RunWriter, trace_folders


def execute(job: Job, station: Station, progress: Progress) -> Run:
    """Raises RunError or KeyboardInterrupt for a run that stops; its points are stored."""
    with holding_rack(station, f"the run {job.experiment}, into {job.database}"):
        return _execute(job, station, progress)


def _execute(job: Job, station: Station, progress: Progress) -> Run:
    roles = Roles(station.components)
    job = _after_its_steps(job, station, roles, progress)
    plan, tables, levels, parameters = validated(job, station.components, roles)
    raw = trace_bytes(plan, roles.wiring, job.resumes) if job.keep_traces else 0
    check_space(job.database, stored_bytes(plan) + raw)
    with progress.announcing_compilation():
        compile_kernels()
    segment, began = continuation(job, roles)
    record = record_of(job, station, roles, plan, began)
    if job.keep_traces:
        record["traces"] = trace_folders(job.database, job.experiment, job.resumes)
    interrupts = Interrupts()
    with interrupts.caught(), contextlib.ExitStack() as stack:
        writer = RunWriter(job.database, tables, record, snapshot_of(station), job.resumes)
        stack.callback(writer.close)
        stack.callback(progress.end)
        stack.enter_context(progress.announcing_compilation())
        acquirer = Acquirer(roles, levels, began)
        traces = TraceRecorder(writer.run) if job.keep_traces else None
        if traces is not None:
            stack.callback(traces.close)
            progress.say(f"Raw traces: about {raw / 1e9:.3g} GB, in {traces.folder}")
        recorder = PointRecorder(plan, writer, traces)

        def on_first_start() -> None:  # the instruments are now as they will be measuring
            writer.set_snapshot(snapshot_of(station))

        loop = Loop(
            plan,
            roles,
            acquirer,
            parameters,
            writer,
            recorder,
            interrupts,
            progress,
            segment,
            on_first_start,
            job.only,
        )
        with ending_safely(loop):
            title = job.experiment + (" (simulated)" if roles.simulated else "")
            progress.begin(writer.run.run_id, title, plan.total(plan.points))
            for notice in notices(job, roles, plan):
                writer.add_event(notice)
                progress.say(notice)
            loop.run()
        progress.end()
        run = Run(writer.run, job.definition)
        interrupts.release()
        writer.set_results(run.results)
    return run


def _after_its_steps(job: Job, station: Station, roles: Roles, progress: Progress) -> Job:
    """If a step fails, the run is stored without points: it keeps the findings, and can resume."""
    if not (waiting := waiting_steps(job, roles.wiring)):
        return job
    plan, tables, *_ = validated(job, station.components, roles)
    continuation(job, roles)
    for index in waiting:  # with the config as it is now; each again when its turn comes
        step = step_job(job, index)
        try:
            validated(step, station.components, roles)
        except InputError as error:
            problem = str(error).removeprefix(f"{step.experiment}: ")
            raise InputError(f"{step.experiment}: {problem}") from None
    steps = take_steps(job, waiting, lambda step: _execute(step, station, progress), progress)
    try:
        with Interrupts().caught():
            for job in steps:  # noqa: B007 (the last is wanted, however the loop ends)
                pass
            try:
                validated(job, station.components, roles)
            except InputError as error:
                raise RunError(f"the new config cannot be used: {error}") from None
        progress.run_id = None  # it named the last step
    except (RunError, KeyboardInterrupt) as error:
        progress.run_id = None
        record = record_of(job, station, roles, plan, roles.clock.now())
        # The database may be what failed, and the first error is the one to report.
        with contextlib.suppress(RunError, InputError):
            writer = RunWriter(job.database, tables, record, snapshot_of(station))
            with contextlib.closing(writer):
                status, reason = outcome(error)
                close_run(writer, status, reason)
                progress.run_id = writer.run.run_id
        raise
    return job
