"""Chooses the adapter for a role: the one that the station names, or the one that fits."""

import pkgutil
from typing import Any

from pdhqubit._errors import InputError, reason
from pdhqubit.rig._awg import AWG
from pdhqubit.rig._digitizer import Digitizer
from pdhqubit.rig._generator import Generator
from pdhqubit.rig._wiring import Wiring

_PACKAGE = "pdhqubit.rig.adapters"
_SGS100A = ("SGS100AAdapter", "QcodesSGS100AAdapter")
# Each role's protocol, and our adapters for it in the order in which they are tried.
_ROLES: dict[str, tuple[type, tuple[str, ...]]] = {
    "readout": (Generator, _SGS100A),
    "drive": (Generator, _SGS100A),
    "lo": (Generator, (*_SGS100A, "AnyGeneratorAdapter")),
    "awg": (AWG, ("HDAWGAdapter",)),
    "digitizer": (Digitizer, ("SA220PAdapter", "ATS9360Adapter")),
}


def adapter_for(role: str, instrument: Any, wiring: Wiring) -> Any:
    """Raises `InputError` with a list of what the driver or the adapter lacks. Sends nothing."""
    protocol, ours = _ROLES[role]
    name, key = getattr(wiring, role), f"rig.{role}_adapter"
    named = getattr(wiring, f"{role}_adapter")
    kinds = [_load(path, key) for path in ([named] if named else ours)]
    kind = min(kinds, key=lambda kind: _misfit(kind, instrument))
    if lacking := _driver_lacks(kind, instrument):
        raise InputError(
            f"rig.{role}: '{name}' cannot serve as the {role}: for {kind.__name__} it lacks "
            f"{', '.join(lacking)}. Name another instrument, or an adapter for this one in "
            f"{key}."
        )
    try:
        adapter = kind(instrument, wiring)
    except (TypeError, AttributeError, KeyError) as error:
        raise InputError(
            f"{key}: {kind.__name__}(instrument, wiring) fails on '{name}': {reason(error)}. "
            "Correct the adapter."
        ) from None
    lacking = [member for member in members(protocol) if not hasattr(adapter, member)]
    if role in ("readout", "drive") and not lacking:
        lacking = [member for member in ("capabilities", "power") if not getattr(adapter, member)]
    if lacking:
        raise InputError(
            f"{key}: {kind.__name__} cannot serve as the {role}: it lacks {', '.join(lacking)}. "
            f"Add them, as pdhqubit.rig.{protocol.__name__} describes."
        )
    return adapter


def members(protocol: type) -> list[str]:
    """The attributes and methods that an adapter for this role must have."""
    return [name for name in dir(protocol) if not name.startswith("_")]


def _load(path: str, key: str) -> type:
    try:
        kind = pkgutil.resolve_name(path if {".", ":"} & set(path) else f"{_PACKAGE}:{path}")
    except (ImportError, AttributeError, ValueError) as error:
        raise InputError(
            f"{key}: cannot import '{path}' ({reason(error)}). Write MODULE.CLASS, and see that "
            "Python can find the module."
        ) from None
    if not isinstance(kind, type):
        raise InputError(f"{key}: '{path}' is not a class. Write MODULE.CLASS.")
    return kind


def _misfit(kind: type, instrument: Any) -> float:
    """The share of what the adapter needs that the driver lacks."""
    return len(_driver_lacks(kind, instrument)) / (len(getattr(kind, "needs", ())) or 1)


def _driver_lacks(kind: type, instrument: Any) -> list[str]:
    return [name for name in getattr(kind, "needs", ()) if not hasattr(instrument, name)]
