"""What every step of the tune-up hands back: figures, and the config values that follow."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis, Estimate, plain, written
from pdhqubit.config import value_at
from pdhqubit.engine import Setup
from pdhqubit.plots import Panel

MILLIVOLTS, MICROSECONDS, MEGAHERTZ = 1e-3, 1e-6, 1e6


def conclude(
    setup: Setup,
    figures: Mapping[str, Any],
    changes: Mapping[str, Any],
    panels: Sequence[Panel],
    problem: str | None,
    cure: str,
) -> Analysis:
    """`changes` are by dotted config key. With a `problem`, no value is passed on."""
    config: dict[str, Any] = {}
    if not problem:
        config = {key: _rounded(value) for key, value in changes.items()}
        try:
            setup.config.changed(config)
        except InputError as error:
            problem, config = f"it gave {str(error).split('. ')[0]}", {}
    results: dict[str, Any] = {}
    for key, figure in figures.items():
        if isinstance(figure, Estimate):
            results[key], results[f"{key}_err"] = Estimate() if problem else figure
        else:
            results[key] = None if problem else figure
    results["config"] = config
    results["config_err"] = {
        key: changes[key].error for key in config if isinstance(changes[key], Estimate)
    }
    results["old"] = {key: value_at(setup.config, key) for key in config}
    warnings = [f"The fit failed: {problem}. {cure}"] if problem else []
    return Analysis(plain(results), warnings, tuple(panels) or None)


def caption(name: str, estimate: Estimate, unit: str, size: float = 1.0) -> str:
    if math.isnan(estimate.value):
        return f"{name}: not found"
    return f"{name}: {written(estimate.value / size, estimate.error / size)} {unit}".strip()


def frequency_axis(name: str, origin: float) -> tuple[str, float]:
    return f"{name} − {origin / 1e9:.10g} GHz (MHz)", MEGAHERTZ


def qubit_key(setup: Setup, field: str) -> str:
    return f"qubits.{setup.config.qubit(setup.settings.qubit)[0]}.{field}"


def _rounded(value: Any) -> Any:
    """To the digits that its error supports, which is how the config file will have it."""
    if not isinstance(value, Estimate):
        return value
    return round(float(value.value), 1 - math.floor(math.log10(value.error or 1e-15))) + 0.0
