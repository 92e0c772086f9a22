"""What it means when a rig's wiring differs from what it was: a looser limit, or another rack."""

from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from pdhqubit._errors import warn
from pdhqubit.config import Unit, with_unit
from pdhqubit.rig._station_file import read_station, rig_name, wiring_values
from pdhqubit.rig._wiring import ROLES, Wiring

LIMITS = ("max_fridge_power", "max_iq_amplitude", "max_digitizer_input", "max_generator_level")
# The way in which each key lets more power through the check.
_LOOSER = dict.fromkeys((*LIMITS, "readout_attenuation", "drive_attenuation"), 1) | {
    "output_gain": -1,
    "output_gain_power": 1,
}
# These decide whether a point is taken, and not what it holds.
_NO_EFFECT_ON_SHOTS = (
    *LIMITS,
    "trigger_level",
    "require_lock",
    "lo_output",
    "capabilities",
    *(f"{role}_adapter" for role in ROLES),
)


def loosened(station: Wiring, now: Wiring) -> Iterator[str]:
    """A notice for each way in which `--param` lets more power through than the station file."""
    for key, sign in _LOOSER.items():
        old, new = getattr(station, key), getattr(now, key)
        if sign * (new - old) > 0:
            change = f"from the station's {_shown(key, old)} to {_shown(key, new)}"
            if key in LIMITS:
                yield f"--param raises the limit {key} {change}."
            else:
                yield f"--param changes {key} {change}, so the limits let more power through."


def differences(stored: Mapping[str, Any], now: Wiring) -> list[str]:
    """What keeps new shots from being joined to a run's. Keys newer than the run do not count."""
    current = now.model_dump(mode="json")
    return [
        f"{key} was {_shown(key, old)} and is now {_shown(key, current[key])}"
        for key, old in stored.items()
        if key not in _NO_EFFECT_ON_SHOTS and current[key] != old
    ]


def params_to_keep(origin: Mapping[str, Any], file: Path, given: Collection[str]) -> dict[str, Any]:
    """The `--param`s of a run that hold when it is resumed on `file`, but for those `given` anew.

    `origin` is the station in the run's record. Of two limits the stricter wins, and a value that
    has been edited in the file since is not hidden.
    """
    instruments = read_station(file)
    values, rig = wiring_values(instruments), rig_name(instruments)
    kept = {}
    for name, value in origin["params"].items():
        if name in given:
            continue
        if (key := name.removeprefix(f"{rig}.")) in Wiring.model_fields:
            now = _value(values, key)
            if key in LIMITS:
                station_wins = now < _value(values | {key: value}, key)
            else:
                station_wins = now != _value(wiring_values(origin["instruments"]), key)
            if station_wins:
                warn(
                    f"--param {name}={value} is not kept: the station has {_shown(key, now)}.",
                    "notice",
                )
                continue
        kept[name] = value
    return kept


def _value(values: Mapping[str, Any], key: str) -> Any:
    """One key alone, since the others may only agree with it once every `--param` is set."""
    field = Wiring.model_fields[key]
    return TypeAdapter(field.rebuild_annotation()).validate_python(values.get(key, field.default))


def _shown(key: str, value: Any) -> str:
    units = [mark.symbol for mark in Wiring.model_fields[key].metadata if isinstance(mark, Unit)]
    if units and isinstance(value, int | float):
        return with_unit(value, units[0])
    return "null" if value is None else str(value)
