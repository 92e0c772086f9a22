"""What every step of the tune-up hands back: results, and the config values that follow."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis, Estimate, plain, with_errors
from pdhqubit.config import value_at
from pdhqubit.engine import Setup
from pdhqubit.plots import Panel

MILLIVOLTS, MICROSECONDS, MEGAHERTZ = 1e-3, 1e-6, 1e6
_SAFE_MARGIN = 3.5  # dB; probe_power is 3 dB under a pulse that was seen to do no harm


def conclude(
    setup: Setup,
    quantities: Mapping[str, Any],
    changes: Mapping[str, Any],
    panels: Sequence[Panel],
    problem: str | None,
    cure: str,
    remarks: Sequence[str] = (),
) -> Analysis:
    """`changes` are by dotted config key. With a `problem`, no value is passed on.

    `remarks` are warnings that stand either way.
    """
    config: dict[str, Any] = {}
    if not problem:
        config = {key: _rounded(value) for key, value in changes.items()}
        try:
            setup.config.changed(config)
        except InputError as error:
            problem, config = f"it gave {str(error).split('. ')[0]}", {}
    results = with_errors(quantities)
    if problem:
        results = dict.fromkeys(results)
    results["config"] = config
    results["config_err"] = {
        key: changes[key].error for key in config if isinstance(changes[key], Estimate)
    }
    results["old"] = {key: value_at(setup.config, key) for key in config}
    warnings = [f"The fit failed: {problem}. {cure}"] if problem else []
    return Analysis(plain(results), [*warnings, *remarks], tuple(panels) or None)


def too_strong(setup: Setup, setting: str) -> list[str]:
    """A warning if the setting, a tone on resonance, is well above the config's safe power."""
    power, safe = getattr(setup.settings, setting), setup.qubit.probe_power
    if safe is None or power <= safe + _SAFE_MARGIN:
        return []
    return [
        f"{setting} is {power - safe:.0f} dB above the config's probe_power, and may have ionised "
        f"the qubit. Lower it to {safe:g} dBm."
    ]


def frequency_axis(name: str, origin: float) -> tuple[str, float]:
    return f"{name} − {origin / 1e9:.10g} GHz (MHz)", MEGAHERTZ


def qubit_key(setup: Setup, field: str) -> str:
    return f"qubits.{setup.qubit_name}.{field}"


def _rounded(value: Any) -> Any:
    """To the digits that its error supports, which is how the config file will have it."""
    if not isinstance(value, Estimate):
        return value
    return round(float(value.value), 1 - math.floor(math.log10(value.error or 1e-15))) + 0.0
