"""Whether a stopped run can go on with this station, and where it takes up."""

from typing import Any

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.engine._job import Job
from pdhqubit.rig import LIMITS, Roles, differences
from pdhqubit.storage import StoredRun


def check_same_station(earlier: StoredRun, roles: Roles) -> None:
    wiring = earlier.record["wiring"]
    if (roles.simulated, roles.wiring.detection) != (earlier.simulated, wiring["detection"]):
        raise InputError(
            f"--station: run {earlier.run_id} was taken on another kind of station, and their "
            "shots cannot be joined. Give the station that it was taken on."
        )
    measured = earlier.points or any("guid" in step for step in earlier.record.get("steps", ()))
    if measured and (changed := differences(wiring, roles.wiring)):
        raise InputError(
            f"--station: the rig has changed since run {earlier.run_id}: {'; '.join(changed)}. "
            "Their points cannot be joined. Put it back as it was, or start a new run."
        )


def planned_limits(earlier: StoredRun | None) -> dict[str, Any]:
    """The limits from which a resumed run's plan is made: those of its first points.

    The plan is still checked against today's.
    """
    if earlier is None or not earlier.points:
        return {}
    limits = {key: earlier.record["wiring"][key] for key in LIMITS}
    return limits | earlier.record.get("planned_limits", {})


def continuation(job: Job, roles: Roles) -> tuple[int, float]:
    """Seed the station. Returns the first segment's number, and the time when the run began."""
    if (earlier := job.resumes) is None:
        roles.seed(job.seed)
        return 0, roles.clock.now()
    # A seed of its own, or the resumed part would repeat the noise of the first.
    roles.seed(int(np.random.default_rng([job.seed, earlier.points]).integers(2**32)))
    summaries = [earlier.summary(name) for name in earlier.sections if earlier.count(name)]
    segment = max((int(summary["segment"].max()) + 1 for summary in summaries), default=0)
    latest = max((float(summary["time"].max()) for summary in summaries), default=None)
    if latest is None:
        return 0, roles.clock.now()
    # A clock that has gone back must not put the new points before the old.
    return segment, min(earlier.record["began"], roles.clock.now() - latest - 10)
