"""Finds an experiment: a built-in one, one that a package adds, or one that a file defines."""

import importlib
import runpy
import sys
from importlib.metadata import entry_points
from os import PathLike
from pathlib import Path

from pdhqubit._errors import InputError, describe, suggestion
from pdhqubit.engine import _sweep
from pdhqubit.engine._experiment import Experiment

ENTRY_POINTS = "pdhqubit.experiments"
_PACKAGE = "pdhqubit.experiments"

ExperimentSource = str | PathLike[str] | Experiment


def _modules() -> dict[str, str]:
    """The built-in ones are a layer above, so they are loaded by name, as a package's are."""
    return importlib.import_module(_PACKAGE).BUILT_IN


def experiment_names() -> list[str]:
    return sorted({*_modules(), *entry_points(group=ENTRY_POINTS).names})


def experiment(name: str, source: str = "") -> Experiment:
    """The built-in or installed experiment of this name. `source` begins a refusal."""
    if name in _modules():
        return importlib.import_module(_modules()[name], _PACKAGE).EXPERIMENT
    if name == _sweep.EXPERIMENT.name:
        return _sweep.EXPERIMENT
    if found := installed(name):
        return found
    raise InputError(f"{source}no experiment '{name}'. {suggestion(name, experiment_names())}")


def installed(name: str) -> Experiment | None:
    """The one that another package adds under this name."""
    for entry in entry_points(group=ENTRY_POINTS, name=name):
        place = f"{name} ({entry.value})"
        try:
            found = entry.load()
        except Exception as error:
            raise InputError(f"{place}: {describe(error)}. Mend or remove its package.") from None
        if not (isinstance(found, Experiment) and found.name == name):
            raise InputError(f"{place}: this is no Experiment named '{name}'. Mend its package.")
        return found
    return None


def find_experiment(source: ExperimentSource) -> Experiment:
    """An object as it is, the one that a `.py` file defines, or the one of this name."""
    if isinstance(source, Experiment):
        return source
    if isinstance(source, PathLike) or (isinstance(source, str) and source.endswith(".py")):
        return _defined_in(Path(source))
    if not isinstance(source, str) or source == "sweep":
        raise InputError(
            "experiment: give a name, an Experiment or a .py file. To sweep a sequence, call "
            "pdhqubit.sweep."
        )
    return experiment(source)


def is_built_in(found: Experiment) -> bool:
    return found.name in (*_modules(), "sweep") and found == experiment(found.name)


def _defined_in(file: Path) -> Experiment:
    if not file.is_file():
        raise InputError(f"{file}: no such file. Check the path.")
    sys.path.insert(0, str(file.resolve().parent))  # so that it can import the files beside it
    try:
        names = runpy.run_path(str(file), run_name=f"pdhqubit_{file.stem}")
    except Exception as error:
        raise InputError(f"{file}: {describe(error)}. Correct the file.") from error
    finally:
        sys.path.remove(str(file.resolve().parent))
    found = {id(item): item for item in names.values() if isinstance(item, Experiment)}
    if isinstance(names.get("EXPERIMENT"), Experiment):
        return names["EXPERIMENT"]
    if len(found) != 1:
        raise InputError(
            f"{file}: it defines {len(found)} experiments. Give it one, as in "
            "EXPERIMENT = pdhqubit.Experiment(...)."
        )
    return found.popitem()[1]
