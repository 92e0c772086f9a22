"""Reading the YAML of station and config files, and of `--set` and `--param` values."""

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import MarkedYAMLError, YAMLError

from pdhqubit._errors import InputError
from pdhqubit.config._text import code_page_is_guessed, read_text

_LARGEST_FILE = 1_000_000  # bytes; a station file has about 3000


def read_yaml(path: Path) -> dict[str, Any]:
    if path.is_file() and path.stat().st_size > _LARGEST_FILE:
        raise InputError(f"{path}: over 1 MB, so not a station or config file. Check the path.")
    # A no-break space, pasted from a page, would otherwise turn a number into text.
    text = read_text(path).replace("\xa0", " ")
    if code_page_is_guessed(path):
        _refuse_guessed_letters(path, text)
    try:
        content = YAML(typ="safe", pure=True).load(text)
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
            values[name] = YAML(typ="safe", pure=True).load(text)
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
