"""One run from beginning to end: clear it, store it, and leave the rack safe whatever happens."""

import contextlib
import platform
import time
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import numpy as np
from qcodes.station import Station

from pdhqubit._errors import InputError, RunError
from pdhqubit.experiments._core._catalogue import experiment
from pdhqubit.experiments._core._histograms import histograms
from pdhqubit.experiments._core._interrupts import Interrupts
from pdhqubit.experiments._core._job import Job
from pdhqubit.experiments._core._keeper import Keeper
from pdhqubit.experiments._core._lead_up import step_job, take_steps, waiting_steps
from pdhqubit.experiments._core._loop import Loop
from pdhqubit.experiments._core._plan import Plan, Setup
from pdhqubit.experiments._core._progress import Progress
from pdhqubit.experiments._core._run import Run
from pdhqubit.experiments._core._tables import check_size, check_space, stored_bytes, tables_for
from pdhqubit.experiments._traces._keeping import TraceKeeper, trace_bytes
from pdhqubit.rig._acquirer import Acquirer, clear_for_use
from pdhqubit.rig._rig import Roles
from pdhqubit.rig._survey import Levels
from pdhqubit.storage._layout import Status, Table
from pdhqubit.storage._reader import StoredRun
from pdhqubit.storage._traces import trace_folders
from pdhqubit.storage._writer import RunWriter

_PACKAGES = ("pdhqubit", "qcodes", "numpy", "numba", "zhinst-core")


def conduct(job: Job, station: Station, progress: Progress) -> Run:
    """Raises RunError or KeyboardInterrupt for a run that stops; its points are stored."""
    roles = Roles(station.components)
    job = _after_its_steps(job, station, roles, progress)
    plan, tables, levels = _cleared(job, roles)
    if job.only is not None:
        plan = plan.first(job.only)
    raw = trace_bytes(plan, roles.wiring, job.resumes) if job.keep_traces else 0
    check_space(job.database, stored_bytes(plan) + raw)
    segment, began = _continuation(job, roles)
    record = _record(job, station, roles, plan, began)
    if job.keep_traces:
        record["traces"] = trace_folders(job.database, job.experiment, job.resumes)
    interrupts = Interrupts()
    with interrupts.caught(), contextlib.ExitStack() as stack:
        writer = RunWriter(job.database, tables, record, _snapshot(station), job.resumes)
        stack.callback(writer.close)
        stack.callback(progress.end)
        stack.enter_context(progress.announcing_compilation())
        acquirer = Acquirer(roles, levels, began)
        traces = TraceKeeper(writer.run) if job.keep_traces else None
        if traces is not None:
            stack.callback(traces.close)
            progress.say(f"Raw traces: about {raw / 1e9:.3g} GB, in {traces.folder}")
        keeper = Keeper(plan, writer, traces)

        def on_first_start() -> None:  # the instruments are now as they will be measuring
            writer.set_snapshot(_snapshot(station))

        loop = Loop(plan, acquirer, writer, keeper, interrupts, progress, segment, on_first_start)
        with _ending_safely(loop):
            title = job.experiment + (" (simulated)" if roles.simulated else "")
            progress.begin(writer.run.run_id, title, loop.done, len(plan.points))
            for notice in _notices(job, roles, plan):
                writer.add_event(notice)
                progress.say(notice)
            loop.run()
        progress.end()
        run = Run(writer.run)
        interrupts.release()
        writer.set_results(run.results)
    return run


def _cleared(job: Job, roles: Roles) -> tuple[Plan, list[Table], Levels]:
    plan = experiment(job.experiment).plan(Setup(job.settings, job.config, roles.wiring, job.seed))
    tables = tables_for(plan)
    check_size(plan)
    return plan, tables, clear_for_use(roles, [point.request for point in plan.every_point()])


def _after_its_steps(job: Job, station: Station, roles: Roles, progress: Progress) -> Job:
    """If a step fails, the run is stored without points: it keeps the findings, and can resume."""
    if not (waiting := waiting_steps(job, roles.wiring)):
        return job
    plan, tables, _ = _cleared(job, roles)
    _continuation(job, roles)
    for index in waiting:  # with the config as it is now; each again when its turn comes
        step = step_job(job, index)
        try:
            _cleared(step, roles)
        except InputError as error:
            problem = str(error).removeprefix(f"{step.experiment}: ")
            raise InputError(f"{step.experiment}: {problem}") from None
    steps = take_steps(job, waiting, lambda step: conduct(step, station, progress), progress)
    try:
        with Interrupts().caught():
            for job in steps:  # noqa: B007 (the last is wanted, however the loop ends)
                pass
            try:
                _cleared(job, roles)
            except InputError as error:
                raise RunError(f"the new config cannot be used: {error}") from None
        progress.run_id = None  # it named the last step
    except (RunError, KeyboardInterrupt) as error:
        progress.run_id = None
        record = _record(job, station, roles, plan, roles.clock.now())
        # The database may be what failed, and that error is the one to report.
        with (
            contextlib.suppress(RunError, InputError),
            contextlib.closing(
                RunWriter(job.database, tables, record, _snapshot(station))
            ) as writer,
        ):
            if isinstance(error, RunError):
                writer.add_event(f"The run stopped: {error}")
            writer.finish("failed" if isinstance(error, RunError) else "interrupted")
            progress.run_id = writer.run.run_id
        raise
    return job


def _continuation(job: Job, roles: Roles) -> tuple[int, float]:
    """Seed the station. Returns the first segment's number, and the time when the run began."""
    if job.resumes is None:
        roles.seed(job.seed)
        return 0, roles.clock.now()
    earlier = job.resumes
    if (roles.simulated, roles.wiring.detection) != _kind(earlier):
        raise InputError(
            f"--station: run {earlier.run_id} was taken on another kind of station, and their "
            "shots cannot be joined. Give the station that it was taken on."
        )
    # A seed of its own, or the resumed part would repeat the noise of the first.
    roles.seed(int(np.random.default_rng([job.seed, earlier.points]).integers(2**32)))
    summaries = [earlier.summary(name) for name in earlier.sections if earlier.count(name)]
    segment = max((int(summary["segment"].max()) + 1 for summary in summaries), default=0)
    latest = max((float(summary["time"].max()) for summary in summaries), default=None)
    if latest is None:
        return 0, roles.clock.now()
    # A clock that has gone back must not put the new points before the old.
    return segment, min(earlier.record["began"], roles.clock.now() - latest - 10)


def _kind(run: StoredRun) -> tuple[bool, str]:
    return run.simulated, run.record["wiring"]["detection"]


def _record(job: Job, station: Station, roles: Roles, plan: Plan, began: float) -> dict[str, Any]:
    return {
        "experiment": job.experiment,
        "settings": job.settings.model_dump(mode="json"),
        "config": job.config.model_dump(mode="json", exclude={"experiments"}),
        "wiring": roles.wiring.model_dump(mode="json"),
        "steps": job.steps,
        "seed": job.seed,
        "simulated": roles.simulated,
        "keep_traces": job.keep_traces,
        "planned_points": len(plan.every_point()),
        "began": began,  # on the station's clock, from which the shots' times count
        "created": time.time(),
        "resumes": job.resumes.guid if job.resumes else None,
        "station": getattr(station, "_origin", None),
        "versions": {name: version(name) for name in _PACKAGES},
        "python": platform.python_version(),
    }


def _snapshot(station: Station) -> dict[str, Any]:
    return {"station": station.snapshot(update=False)}


def _notices(job: Job, roles: Roles, plan: Plan) -> Iterator[str]:
    if job.resumes is not None:
        yield f"Resumed from run {job.resumes.run_id}, after {job.resumes.points} points."
    elif roles.wiring.square_law:
        return  # no JPA comes before that detector
    elif roles.jpa is None and not all(point.request.jpa for point in plan.points):
        yield "This experiment wants the JPA off, and the station has no switch for it (rig.jpa)."


@contextlib.contextmanager
def _ending_safely(loop: Loop) -> Iterator[None]:
    try:
        yield
        loop.interrupts.hold()
    except BaseException as error:
        loop.interrupts.hold()
        problems = _make_safe(loop)
        status: Status = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        reason = [] if status == "interrupted" else [f"The run stopped: {error}"]
        # The database may be what failed. That is then reported, after the first error.
        try:
            loop.store(verify=False)
            _close_run(loop, status, reason + problems)
        except (RunError, InputError) as second:
            if str(second) != str(error):
                loop.progress.say(f"error: {second}")
        raise
    problems = _make_safe(loop)
    _close_run(loop, "finished", problems)
    if problems:
        raise RunError(f"the run is whole, but {problems[0]}.")


def _make_safe(loop: Loop) -> list[str]:
    problems = loop.acquirer.make_safe()
    for problem in problems:
        loop.progress.say(f"warning: {problem}", always=True)
    return problems


def _close_run(loop: Loop, status: Status, messages: list[str]) -> None:
    for message in messages:
        loop.writer.add_event(message)
    loop.writer.finish(status)
    for section in loop.plan.sections:
        for name, counts in histograms(loop.writer.run, section.name, section.histograms).items():
            loop.writer.add_map(f"{name} histogram", counts)
