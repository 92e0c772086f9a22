"""What `pdhqubit run` says about the experiments and their settings."""

import textwrap
from collections.abc import Sequence
from typing import Any

from pdhqubit.cli._output import print_table

_WIDTH = 100


def answer_run_help(words: Sequence[str]) -> bool:
    """Answers `run` alone, and adds to `run NAME --help`. True if nothing is left to do."""
    if list(words) == ["run"]:
        _list_experiments()
        return True
    if words[:1] == ["run"] and "--help" in words and not words[1].startswith("-"):
        _list_settings(words[1])
    return False


def _list_experiments() -> None:
    from pdhqubit.engine import experiment, experiment_names

    names = experiment_names()
    indent = max(map(len, names)) + 2
    for name in names:
        line = name.ljust(indent) + experiment(name).summary
        print(textwrap.fill(line, _WIDTH, subsequent_indent=" " * indent))
    print("\nTo see an experiment's settings: pdhqubit run NAME --help")


def _list_settings(name: str) -> None:
    from pdhqubit.engine import find_experiment

    chosen = find_experiment(name)
    print(textwrap.fill(f"{chosen.name}: {chosen.summary}", _WIDTH), end="\n\n")
    fields = chosen.settings.model_fields
    print_table([("Setting", "Default", "Takes"), *(_row(*item) for item in fields.items())])
    print("\nChange one with --set NAME=VALUE. The config's values come before these defaults.")
    if chosen.steps:
        steps = f"A step's setting is STEP.NAME. The steps: {', '.join(chosen.steps)}."
        print(textwrap.fill(steps, _WIDTH, break_on_hyphens=False))
    print()


def _row(name: str, field: Any) -> tuple[str, str, str]:
    from pdhqubit.config import Unit, type_parts, with_unit

    parts = type_parts(field)
    unit = next((part for part in parts if isinstance(part, Unit)), None)
    symbol = unit.symbol if unit else ""
    if unit:
        takes = f"{with_unit(unit.least, symbol)} to {with_unit(unit.most, symbol)}"
    else:
        kinds = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}
        choices = [part for part in parts if isinstance(part, str)]
        takes = " | ".join(choices) or next((kinds[k] for k in kinds if k in parts), "")
    default = (
        "(required)"
        if field.is_required()
        else _typed(field.get_default(call_default_factory=True), symbol)
    )
    return name, default, takes + ", one or a list" * (tuple in parts)


def _typed(value: Any, unit: str) -> str:
    from pdhqubit.config import with_unit

    if isinstance(value, tuple | list):
        items = [_typed(item, unit) for item in value]
        return f"[{', '.join(items if len(items) < 5 else [*items[:2], '...', items[-1]])}]"
    if isinstance(value, float):
        return with_unit(value, unit)
    return "automatic" if value is None else str(value).lower()
