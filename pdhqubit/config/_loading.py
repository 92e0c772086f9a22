"""A config from a file, from a mapping, or as it is."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pdhqubit._errors import InputError
from pdhqubit.config._models import Config, parse_config, read_config

ConfigSource = str | PathLike[str] | Mapping[str, Any] | Config


def load_config(source: ConfigSource, changes: Mapping[str, Any] | None = None) -> Config:
    """The checked config, which cannot be changed. Every function that takes a config takes it.

    Its values are numbers in Hz, seconds and dBm, as in `config.qubits["q1"].frequency`.

    Args:
        source: A config file's path, a mapping with the same keys, or a loaded config.
        changes: New values by dotted key, as in `{"readout.duration": "1 us"}`.
    """
    if isinstance(source, Config):
        config = source
    elif isinstance(source, Mapping):
        config = parse_config(source, lambda field: f"config: {field}")
    elif isinstance(source, str | PathLike):
        config = read_config(Path(source))
    else:
        raise InputError(
            f"config: got a {type(source).__name__}. Give a path, a mapping, or what "
            "load_config returns."
        )
    return config.changed(changes, "config:") if changes else config
