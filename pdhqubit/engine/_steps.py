"""The steps that lead up to a run. Each is a run of its own, and improves the next one's config."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pdhqubit._errors import InputError, RunError
from pdhqubit.config import Config, change_table, value_at
from pdhqubit.engine._catalogue import experiment
from pdhqubit.engine._job import Job, step_settings
from pdhqubit.engine._plan import Setup
from pdhqubit.engine._progress import Progress
from pdhqubit.engine._run import Run
from pdhqubit.rig import Wiring


def waiting_steps(job: Job, wiring: Wiring) -> list[int]:
    """The places in `job.steps` of those that are still to be taken."""
    if not job.steps:
        return []
    setup = Setup(job.settings, job.config, wiring, job.seed)
    skipped = job.definition.skipped_steps(setup)
    return [
        index
        for index, step in enumerate(job.steps)
        if "guid" not in step and step["experiment"] not in skipped
    ]


def step_job(job: Job, index: int) -> Job:
    step, settings = experiment(job.steps[index]["experiment"]), step_settings(job, index)
    # A seed of its own, or on the twins every step would see the same noise.
    seed = int(np.random.default_rng([job.seed, index]).integers(2**32))
    return Job(step, settings, job.config, job.database, seed, job.keep_traces)


def take_steps(
    job: Job, waiting: list[int], execute: Callable[[Job, int], Run], progress: Progress
) -> Iterator[Job]:
    """The job after each step, with what was found in its config and its record."""
    for index in waiting:
        name = job.steps[index]["experiment"]
        try:
            run = execute(step_job(job, index), index)
            found = _findings(run, job.config)
            config = job.config.changed(found["config"])
        except (RunError, InputError) as error:
            # The settings were valid, so this comes from a fitted value.
            raise RunError(f"the step {name} stopped the {job.experiment}: {error}") from error
        steps = (*job.steps[:index], job.steps[index] | found, *job.steps[index + 1 :])
        job = replace(job, config=config, steps=steps)
        yield job
        for key, old, new, _ in change_table(found["old"], found["config"], {})[1:]:
            progress.say(f"  {key}: {old} -> {new}")


def _findings(run: Run, config: Config) -> dict[str, Any]:
    changes = run._calibration()
    return {
        "guid": run.guid,
        "run_id": run.run_id,
        "config": changes,
        "config_err": run.results.get("config_err", {}),
        "old": {key: value_at(config, key) for key in changes},
        "warnings": run.warnings,
    }
