"""What a user asked to have run, checked in full before a station is opened."""

import difflib
import secrets
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from pdhqubit._errors import InputError, suggestion
from pdhqubit.config import Config, ConfigSource, load_config
from pdhqubit.engine._catalogue import (
    ExperimentSource,
    experiment,
    experiment_names,
    find_experiment,
    installed,
    is_built_in,
)
from pdhqubit.engine._experiment import Experiment
from pdhqubit.engine._plan import ExperimentSettings
from pdhqubit.engine._references import SweepSettings
from pdhqubit.storage import StoredRun, check_writable

_SHARED = {"qubit", "modulation_frequency", "leakage_limit"}
_SEEDS = 2**32
_MISSPELT = 0.85  # likeness to a known name, above which a heading is taken for a slip


@dataclass(frozen=True)
class Job:
    definition: Experiment
    settings: ExperimentSettings
    config: Config
    database: Path
    seed: int
    keep_traces: bool = False
    resumes: StoredRun | None = None
    only: Mapping[str, int] | None = None  # how many points of each section; None for all
    # What leads up to it: each step's experiment and settings and, once it is taken, its findings.
    steps: tuple[dict[str, Any], ...] = ()
    # Swept QCoDeS parameters that need not be in the station, by path. None leaves one unset.
    parameters: Mapping[str, Any] = field(default_factory=dict)
    notices: tuple[str, ...] = ()

    @property
    def experiment(self) -> str:
        return self.definition.name


def make_job(
    source: ExperimentSource,
    config_source: ConfigSource,
    overrides: Mapping[str, Any],
    database: Path,
    seed: int | None = None,
    keep_traces: bool = False,
    flag: str = "setting",
) -> Job:
    """`overrides` are the experiment's settings, a step's (`resonator.span`), or dotted config
    keys (`readout.duration`)."""
    chosen = find_experiment(source)
    by_step, overrides = _sorted_by_step(chosen.steps, overrides, flag)
    config = load_config(config_source)
    file = f"{config_source if isinstance(config_source, str | PathLike) else 'config'}: "
    notices = tuple(_checked_headings(config, chosen, file))
    in_config = {
        key: value
        for key, value in overrides.items()
        if key.split(".")[0] in Config.model_fields and key not in chosen.settings.model_fields
    }
    config = config.changed(in_config, flag)
    if issubclass(chosen.settings, SweepSettings) or not is_built_in(chosen):
        config = with_readout_powers(config)
    own = {key: value for key, value in overrides.items() if key not in in_config}
    settings = settings_for(chosen, config, own, file, flag)
    steps = tuple(_step(step, config, settings, given, flag) for step, given in by_step.items())
    check_writable(database)
    seed = checked_seed(seed)
    return Job(chosen, settings, config, database, seed, keep_traces, steps=steps, notices=notices)


def with_readout_powers(config: Config) -> Config:
    """A qubit without readout values of its own takes those that the config gives single-shot."""
    pinned = config.experiments.get("single-shot") or {}
    changes = {
        f"qubits.{name}.{key}": pinned[key]
        for name, qubit in config.qubits.items()
        for key in ("carrier_power", "sideband_power", "modulation_frequency")
        if key in pinned and getattr(qubit, key) is None
    }
    return config.changed(changes, "experiments.single-shot, for") if changes else config


def _checked_headings(config: Config, chosen: Experiment, file: str) -> Iterator[str]:
    """Refuses bad settings of any experiment, and yields a notice for each unknown heading."""
    known = experiment_names() if config.experiments else []
    for name in config.experiments:
        if name == chosen.name:
            settings_for(chosen, config, {}, file)
        elif name in known or difflib.get_close_matches(name.lower(), known, 1, _MISSPELT):
            settings_for(experiment(name, f"{file}experiments: "), config, {}, file)
        else:
            yield f"{file}experiments.{name} is not used: no experiment of that name is installed."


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
    """A step takes the whole run's qubit, modulation frequency and leakage limit."""
    model = experiment(name).settings
    shared = whole.model_dump(include=_SHARED & model.model_fields.keys())
    if shared.get("leakage_limit") is None:  # so the step may be given its own
        shared.pop("leakage_limit", None)
    if clash := next(iter(shared.keys() & given.keys()), None):
        raise InputError(f"{flag} {name}.{clash}: all steps share this. Set {clash} instead.")
    given = {key: value for key, value in shared.items() if value is not None} | given
    pinned = config.experiments.get(name) or {}
    settings = model.parse(pinned | given, lambda field: f"{flag} {name}.{field}")
    return {
        "experiment": name,
        "settings": settings.model_dump(mode="json"),
        "given": sorted(given),
        "pinned": sorted(pinned),
    }


def step_settings(job: Job, index: int) -> ExperimentSettings:
    """A step's defaults come from the config as the steps before it have left it."""
    step = job.steps[index]
    name, values = step["experiment"], step["settings"]
    model = experiment(name).settings
    if "given" in step:  # version 0.1.0 fixed every setting at the start
        changed = {key for done in job.steps for key in done.get("config", ())}
        pinned = [key for key in step["pinned"] if f"experiments.{name}.{key}" not in changed]
        defaults = model.defaults_from(job.config, job.config.qubit(values["qubit"])[1])
        values = {**defaults, **{key: values[key] for key in (*step["given"], *pinned)}}
    return model.parse(values, str)


def settings_for(
    source: ExperimentSource,
    config: Config,
    overrides: Mapping[str, Any],
    file: str = "",
    flag: str = "setting",
) -> ExperimentSettings:
    """The experiment's defaults, under the config's values, under the overrides."""
    chosen = find_experiment(source)

    def place(field: str) -> str:
        if field.split(".")[0] in overrides or (overrides and not field):
            return f"{flag} {field or ', '.join(overrides)}"
        return f"{file}experiments.{chosen.name}.{field}"

    values = {**(config.experiments.get(chosen.name) or {}), **overrides}
    _, qubit = config.qubit(ExperimentSettings.parse({"qubit": values.get("qubit")}, place).qubit)
    return chosen.settings.parse({**chosen.settings.defaults_from(config, qubit), **values}, place)


def definition_of(run: StoredRun, source: ExperimentSource | None = None) -> Experiment | None:
    """The code that made a run, if it is here. A database never makes us run a file."""
    if source is not None:
        found = find_experiment(source)
        if found.name != run.experiment:
            raise InputError(
                f"{run.database}: run {run.run_id} is of the experiment '{run.experiment}', not "
                f"'{found.name}'. Give the code that made it."
            )
        return found
    if run.record.get("built_in", True):
        return experiment(run.experiment, f"{run.database}: run {run.run_id}: ")
    return installed(run.experiment)


def job_of(run: StoredRun, database: Path, source: ExperimentSource | None = None) -> Job:
    """The job that made a stored run."""

    def place(field: str) -> str:
        return f"{run.database}: run {run.run_id}: {field}"

    if (chosen := definition_of(run, source)) is None:
        raise InputError(
            f"{place('')}this needs the code of the experiment '{run.experiment}'. Name its file "
            "with --experiment FILE.py, or install its package."
        )
    record = run.record
    settings = chosen.settings.parse(record["settings"], place)
    config = Config.parse(record["config"], place)
    seed, steps = record["seed"], tuple(record.get("steps", ()))
    return Job(chosen, settings, config, database, seed, record["keep_traces"], steps=steps)


def checked_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbelow(_SEEDS)
    if not 0 <= seed < _SEEDS or seed != int(seed):
        raise InputError(f"seed: {seed} is out of range. Give a whole number, 0 to {_SEEDS - 1}.")
    return int(seed)
