"""Reading the YAML of station and config files, and of `--set` and `--param` values."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import MarkedYAMLError, YAMLError
from ruamel.yaml.nodes import ScalarNode

from pdhqubit._errors import InputError
from pdhqubit.config._text import code_page_is_guessed, read_text

_LARGEST_FILE = 1_000_000  # bytes; a station file has about 3000
_NAMES = ("sample", "qubit")  # keys whose value is text, even if it is `true`


class _Spelled:
    """A number that remembers how it was typed, for a field that turns out to want text."""

    text: str

    def __str__(self) -> str:
        return self.text


class _Int(_Spelled, int):
    __repr__ = int.__repr__


class _Float(_Spelled, float):
    __repr__ = float.__repr__


class _Constructor(SafeConstructor):
    """YAML would make 42 of `0042`, 1.1 of `1.10`, and a date of `2024-05-01`."""

    def number(self, node: ScalarNode) -> Any:
        whole = str(node.tag).endswith("int")
        number = self.construct_yaml_int(node) if whole else self.construct_yaml_float(node)
        if str(number) == node.value:
            return number
        spelled = _Int(number) if whole else _Float(number)
        spelled.text = node.value
        return spelled

    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        for key, value in node.value:
            if key.value in _NAMES and str(value.tag).endswith(":bool"):
                value.tag = "tag:yaml.org,2002:str"
        return super().construct_mapping(node, deep)


_Constructor.add_constructor("tag:yaml.org,2002:int", _Constructor.number)
_Constructor.add_constructor("tag:yaml.org,2002:float", _Constructor.number)
_Constructor.add_constructor("tag:yaml.org,2002:timestamp", _Constructor.construct_yaml_str)


def _load(text: str) -> Any:
    yaml = YAML(typ="safe", pure=True)
    yaml.Constructor = _Constructor
    return yaml.load(text)


def plain_number(value: Any) -> Any:
    """For a driver, which may put `str(value)` into a command."""
    if isinstance(value, _Int | _Float):
        return int(value) if isinstance(value, int) else float(value)
    return value


def read_yaml(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path}: over 1 MB, so not a station or config file. Check the path.")
    # A no-break space, pasted from a page, would otherwise turn a number into text.
    text = read_text(path).replace("\xa0", " ")
    if code_page_is_guessed(path):
        _refuse_guessed_letters(path, text)
    try:
        content = _load(text)
    except (YAMLError, ValueError) as error:
        raise InputError(f"{path}: {_yaml_problem(error)}") from None
    if not isinstance(content, dict):
        raise InputError(
            f"{path}: holds no `name: value` settings. Start from the files of `pdhqubit init`."
        )
    return content


def parse_assignments(assignments: Iterable[str], flag: str) -> dict[str, Any]:
    """`["shots=100", "powers=[-50,-40]"]` as a dictionary."""
    values = {}
    for assignment in assignments:
        name, equals, text = (part.strip() for part in assignment.partition("="))
        if not (name and equals and text):
            raise InputError(f"{flag} {assignment}: write it as NAME=VALUE.")
        try:
            value = _load(text)
            values[name] = text if name in _NAMES and isinstance(value, bool) else value
        except (YAMLError, ValueError):
            raise InputError(
                f"{flag} {assignment}: cannot read the value. Write a list as [1,2,3]."
            ) from None
    return values


def _refuse_guessed_letters(path: Path, text: str) -> None:
    """A sample's name must not be stored garbled. Comments and the signs of units do no harm."""
    for number, line in enumerate(text.split("\n"), start=1):
        if not re.sub(r"(^|\s)#.*|(?<=[\d ])(µ(?=[sV])|°)|–(?=\d)", "", line).isascii():
            raise InputError(
                f"{path}: line {number}: its letters are in a code page that the file does not "
                "name. Save it as UTF-8."
            )


def _yaml_problem(error: Exception) -> str:
    if not isinstance(error, MarkedYAMLError) or error.problem_mark is None:
        return f"not valid YAML ({str(error).splitlines()[0]}). Retype that part."
    problem = " ".join(str(error.problem).split())
    if duplicate := re.match(r'found duplicate key "(.*?)"', problem):
        problem, cure = f"'{duplicate[1]}' is given twice", "Remove one."
    elif "\\t" in problem:
        problem, cure = "there is a tab", "Use spaces."
    else:
        cure = "Check the indentation, colons, quotes and brackets there."
    return f"line {error.problem_mark.line + 1}: {problem}. {cure}"
