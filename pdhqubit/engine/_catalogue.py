"""Finds the experiments. `single-shot` is the module `_single_shot`, which offers:

Settings                 a subclass of ExperimentSettings
plan(setup)              -> Plan
analyze(run, setup)      -> Analysis, from the stored run alone
plot(analysis)           -> Figure

It may also offer:

CALIBRATES = True        its results hold `config`: new values by dotted key, none if it failed
STEPS, left_out(setup)   calibrating experiments to run first, and those of them to pass over
"""

import importlib
import pkgutil
from functools import cache
from pathlib import Path
from types import ModuleType

from pdhqubit._errors import InputError, suggestion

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


def experiment(name: str, source: str = "") -> ModuleType:
    if name not in _modules():
        raise InputError(f"{source}no experiment '{name}'. {suggestion(name, _modules())}")
    return importlib.import_module(_modules()[name])
