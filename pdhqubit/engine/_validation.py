"""A job's plan, checked against the limits before anything is switched on."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from pdhqubit._errors import InputError, RunError, describe
from pdhqubit.engine._catalogue import is_built_in
from pdhqubit.engine._interleaving import with_reference
from pdhqubit.engine._job import Job
from pdhqubit.engine._parameters import SweptParameters
from pdhqubit.engine._plan import Plan, Point, Setup, place_of
from pdhqubit.engine._resuming import planned_limits
from pdhqubit.engine._tables import check_size, expected_requests, tables_for
from pdhqubit.rig import Levels, RequestError, Roles, validate_plan
from pdhqubit.storage import Table


class Validated(NamedTuple):
    plan: Plan
    tables: list[Table]
    levels: Levels
    parameters: SweptParameters


def validated(job: Job, components: Mapping[str, Any], roles: Roles) -> Validated:
    wiring = roles.wiring.model_copy(update=planned_limits(job.resumes))
    plan = _plan(job, Setup(job.settings, job.config, wiring, job.seed))
    tables = tables_for(plan)
    check_size(plan)
    parameters = SweptParameters(components, job.parameters)
    parameters.validate(plan.points)
    if not plan.points:
        levels = validate_plan(roles, [request for request, _ in expected_requests(plan)])
    elif plan.interleaved:
        levels = _validate_each(plan.points, roles)
    else:
        levels = validate_plan(roles, [point.request for point in plan.every_point()])
    return Validated(plan, tables, levels, parameters)


def _plan(job: Job, setup: Setup[Any]) -> Plan:
    try:
        plan = job.definition.plan(setup)
    except (InputError, RunError):
        raise
    except Exception as error:
        if is_built_in(job.definition):
            raise
        raise InputError(f"{job.experiment}: plan: {describe(error)}. Correct it.") from error
    if not isinstance(plan, Plan) or not ((plan.points or plan.stages) and plan.sections):
        raise InputError(f"{job.experiment}: plan: it must return a Plan with some points.")
    return plan


def _validate_each(points: Sequence[Point], roles: Roles) -> Levels:
    """Each point must fit one program with its reference. A refusal names the point."""
    distinct = {(id(p.request), id(p.reference and p.reference.request)): p for p in points[::-1]}
    pairs = [(p, request) for p in list(distinct.values())[::-1] for request in with_reference(p)]
    try:
        return validate_plan(roles, [request for _, request in pairs])
    except RequestError as error:
        raise InputError(f"{place_of(pairs[error.index][0].at)}{error}") from None
