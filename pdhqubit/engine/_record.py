"""What is written down about a run."""

import platform
import time
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

from qcodes.station import Station

from pdhqubit.engine._catalogue import is_built_in
from pdhqubit.engine._job import Job
from pdhqubit.engine._plan import Plan
from pdhqubit.engine._resuming import planned_limits
from pdhqubit.rig import Roles

_PACKAGES = ("pdhqubit", "qcodes", "numpy", "numba", "zhinst-core")


def record_of(job: Job, station: Station, roles: Roles, plan: Plan, began: float) -> dict[str, Any]:
    return {
        "experiment": job.experiment,
        "built_in": is_built_in(job.definition),
        "notes": plan.notes,
        "settings": job.settings.model_dump(mode="json"),
        "config": job.config.model_dump(mode="json"),
        "wiring": roles.wiring.model_dump(mode="json"),
        "planned_limits": planned_limits(job.resumes),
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
