"""Finds the experiments. `single-shot` is `EXPERIMENT` in the module `_single_shot`."""

import importlib
import pkgutil
from functools import cache
from pathlib import Path

from pdhqubit._errors import InputError, suggestion
from pdhqubit.engine._experiment import Experiment

_PACKAGE = "pdhqubit.experiments"


@cache
def _modules() -> dict[str, str]:
    root = Path(__file__).parents[1] / "experiments"
    found = {}
    for package, folder in ((_PACKAGE, root), (f"{_PACKAGE}.calibration", root / "calibration")):
        for module in pkgutil.iter_modules([str(folder)]):
            if module.name not in ("_shared", "_fits", "calibration"):
                found[module.name.lstrip("_").replace("_", "-")] = f"{package}.{module.name}"
    return found


def experiment(name: str, source: str = "") -> Experiment:
    if name not in _modules():
        raise InputError(f"{source}no experiment '{name}'. {suggestion(name, _modules())}")
    return importlib.import_module(_modules()[name]).EXPERIMENT
