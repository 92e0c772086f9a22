"""What is written down about a run, and where a resumed one takes up."""

import platform
import time
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import numpy as np
from qcodes.station import Station

from pdhqubit._errors import InputError
from pdhqubit.engine._catalogue import is_built_in
from pdhqubit.engine._job import Job
from pdhqubit.engine._plan import Plan
from pdhqubit.rig import Roles
from pdhqubit.storage import StoredRun

_PACKAGES = ("pdhqubit", "qcodes", "numpy", "numba", "zhinst-core")


def record_of(job: Job, station: Station, roles: Roles, plan: Plan, began: float) -> dict[str, Any]:
    return {
        "experiment": job.experiment,
        "built_in": is_built_in(job.definition),
        "notes": plan.notes,
        "settings": job.settings.model_dump(mode="json"),
        "config": job.config.model_dump(mode="json", exclude={"experiments"}),
        "wiring": roles.wiring.model_dump(mode="json"),
        "steps": job.steps,
        "seed": job.seed,
        "simulated": roles.simulated,
        "keep_traces": job.keep_traces,
        "planned_points": plan.total(plan.every_point()),
        "began": began,  # on the station's clock, from which the shots' times count
        "created": time.time(),
        "resumes": job.resumes.guid if job.resumes else None,
        "station": getattr(station, "_origin", None),
        "versions": {name: version(name) for name in _PACKAGES},
        "python": platform.python_version(),
    }


def snapshot_of(station: Station) -> dict[str, Any]:
    return {"station": station.snapshot(update=False)}


def notices(job: Job, roles: Roles, plan: Plan) -> Iterator[str]:
    yield from job.notices
    if job.resumes is not None:
        yield f"Resumed from run {job.resumes.run_id}, after {job.resumes.points} points."
    elif roles.wiring.square_law:
        return  # no JPA comes before that detector
    elif roles.jpa is None and not all(point.request.jpa for point in plan.points):
        yield "This experiment wants the JPA off, and the station has no switch for it (rig.jpa)."


def continuation(job: Job, roles: Roles) -> tuple[int, float]:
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
