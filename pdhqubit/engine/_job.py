"""What a user asked to have run, checked in full before a station is opened."""

import secrets
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdhqubit._errors import InputError, suggestion
from pdhqubit.config import Config, read_config
from pdhqubit.engine._catalogue import experiment
from pdhqubit.engine._plan import ExperimentSettings
from pdhqubit.storage import StoredRun, check_writable

_SEEDS = 2**32


@dataclass(frozen=True)
class Job:
    experiment: str
    settings: ExperimentSettings
    config: Config
    database: Path
    seed: int
    keep_traces: bool = False
    resumes: StoredRun | None = None
    only: Mapping[str, int] | None = None  # how many points of each section; None for all
    # What leads up to it: each step's experiment and settings and, once it is taken, its findings.
    steps: tuple[dict[str, Any], ...] = ()


def make_job(
    name: str,
    config_file: Path,
    overrides: Mapping[str, Any],
    database: Path,
    seed: int | None = None,
    keep_traces: bool = False,
    flag: str = "setting",
) -> Job:
    """`overrides` are the experiment's settings, a step's (`resonator.span`), or dotted config
    keys (`readout.duration`)."""
    by_step, overrides = _sorted_by_step(experiment(name).steps, overrides, flag)
    config = read_config(config_file)
    for other in config.experiments:
        experiment(other, f"{config_file}: experiments: ")
        settings_for(other, config, {}, f"{config_file}: ", flag)
    in_config = {k: v for k, v in overrides.items() if k.split(".")[0] in Config.model_fields}
    config = config.changed(in_config, flag)
    own = {key: value for key, value in overrides.items() if key not in in_config}
    settings = settings_for(name, config, own, f"{config_file}: ", flag)
    steps = tuple(_step(step, config, settings, given, flag) for step, given in by_step.items())
    check_writable(database)
    return Job(name, settings, config, database, _checked_seed(seed), keep_traces, steps=steps)


def _sorted_by_step(
    steps: tuple[str, ...], overrides: Mapping[str, Any], flag: str
) -> tuple[dict[str, dict[str, Any]], dict[str, Any]]:
    """Each step's overrides, and the rest."""
    by_step: dict[str, dict[str, Any]] = {step: {} for step in steps}
    rest = {}
    for key, value in overrides.items():
        heading, dot, field = key.partition(".")
        if dot and heading in by_step:
            by_step[heading][field] = value
        elif dot and steps and heading not in Config.model_fields:
            advice = suggestion(heading, [*steps, *Config.model_fields])
            raise InputError(f"{flag} {key}: there is no step '{heading}'. {advice}")
        else:
            rest[key] = value
    return by_step, rest


def _step(
    name: str, config: Config, whole: ExperimentSettings, given: dict[str, Any], flag: str
) -> dict[str, Any]:
    """A step calibrates the qubit, and the modulation frequency, that the whole run is about."""
    model = experiment(name).settings
    shared = whole.model_dump(include={"qubit", "modulation_frequency"} & model.model_fields.keys())
    if clash := next(iter(shared.keys() & given.keys()), None):
        raise InputError(f"{flag} {name}.{clash}: all steps share this. Set {clash} instead.")
    values = {**(config.experiments.get(name) or {}), **shared, **given}
    settings = model.parse(values, lambda field: f"{flag} {name}.{field}")
    return {"experiment": name, "settings": settings.model_dump(mode="json")}


def settings_for(
    name: str, config: Config, overrides: Mapping[str, Any], file: str = "", flag: str = "setting"
) -> ExperimentSettings:
    """The experiment's defaults, under the config's values, under the overrides."""

    def place(field: str) -> str:
        if field.split(".")[0] in overrides or (overrides and not field):
            return f"{flag} {field or ', '.join(overrides)}"
        return f"{file}experiments.{name}.{field}"

    values = {**(config.experiments.get(name) or {}), **overrides}
    model = experiment(name).settings
    _, qubit = config.qubit(model.parse(values, place).qubit)
    return model.parse({**model.defaults_from(config, qubit), **values}, place)


def job_of(run: StoredRun, database: Path) -> Job:
    """The job that made a stored run."""

    def place(field: str) -> str:
        return f"{run.database}: run {run.run_id}: {field}"

    record = run.record
    model = experiment(run.experiment, place("")).settings
    settings = model.parse(record["settings"], place)
    config = Config.parse(record["config"], place)
    seed, steps = record["seed"], tuple(record.get("steps", ()))
    return Job(run.experiment, settings, config, database, seed, record["keep_traces"], steps=steps)


def _checked_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbelow(_SEEDS)
    if not 0 <= seed < _SEEDS or seed != int(seed):
        raise InputError(f"seed: {seed} is out of range. Give a whole number, 0 to {_SEEDS - 1}.")
    return int(seed)
