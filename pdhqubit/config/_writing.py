"""Writes new values into a config file, and leaves every other character as it was typed.

ruamel says where each value stands in the text. Dumping its round trip instead would respace
the file and respell untouched values.
"""

import codecs
import os
import re
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import CollectionNode, MappingNode, Node, ScalarNode

from pdhqubit._errors import InputError
from pdhqubit._files import replacing, unwritable
from pdhqubit.config._keys import KeyPath, as_yaml, differences
from pdhqubit.config._models import parse_config, read_config
from pdhqubit.config._text import read_text

_MARKS = (codecs.BOM_UTF8, codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
_COLON = re.compile(r"\s*:[ \t]*(&[^\s,\]}]+[ \t]*)?")  # an anchor stays, for its aliases
_ALIAS = re.compile(r"\s*\*[^\s,\]}]+")


def check_target(target: Path, others: Iterable[Path] = ()) -> None:
    """Refuse a path that cannot be written, or that is one of the `others`."""
    if target.is_dir():
        raise InputError(f"{target}: this is a folder. Give the name of a config file to write.")
    if target.resolve() in {other.resolve() for other in others}:
        raise InputError(f"{target}: this is the station or the database. Write another file.")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        raise InputError(f"{target}: cannot be written over. Give another path.")
    try:
        tempfile.TemporaryFile(dir=target.resolve().parent).close()
    except OSError as error:
        raise unwritable(target, error) from None


def write_config(source: Path, target: Path, changes: Mapping[str, Any]) -> None:
    """`target` becomes `source` with the dotted `changes`, whole or not at all."""
    check_target(target)
    config = read_config(source)
    wanted = config.changed(changes, f"{source}:").model_dump(mode="json")
    text = _with_values(read_text(source), config.model_dump(mode="json"), wanted)
    if text is None:
        raise InputError(
            f"{source}: cannot put the new values into this file's layout. Write out its YAML "
            "aliases, or type the values in."
        )
    raw = source.read_bytes()
    encoding = "utf-8-sig" if raw.startswith(_MARKS) else "utf-8"
    _replace(
        target.resolve(), text.replace("\n", "\r\n" if b"\r" in raw else "\n").encode(encoding)
    )


def _with_values(text: str, held: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    # A second pass gives their own values to those who shared one through an anchor.
    for _ in range(3):
        try:
            for path, _, value in differences(held, wanted):
                text = _with_value(text, path, value)
            held = parse_config(_yaml().load(_plain(text)), str).model_dump(mode="json")
        except (YAMLError, InputError):
            return None
        if held == wanted:
            return text
    return None


def _with_value(text: str, path: KeyPath, value: Any) -> str:
    node = _yaml().compose(_plain(text))
    for depth, part in enumerate(path):
        here, rest = path[: depth + 1], path[depth + 1 :]
        if isinstance(part, int):
            if part == len(node.value):
                return _appended(text, node, here, value)
            node = node.value[part]
            continue
        key, child = next(((k, v) for k, v in node.value if k.value == part), (None, None))
        if key is None or child is None:
            inherited = _loaded(text, here)
            return _appended(text, node, here, _nested(inherited, rest, value))
        if not rest or isinstance(child, ScalarNode) or _is_alias(key, child) or not child.value:
            whole = _nested(_loaded(text, here), rest, value)
            return _replaced(text, key, child, here, whole, node.flow_style)
        node = child
    raise AssertionError(path)


def _replaced(text: str, key: Node, old: Node, path: KeyPath, value: Any, flow: bool) -> str:
    colon = _COLON.match(text, key.end_mark.index)
    assert colon is not None
    start, end = colon.end(), max(_end(text, key, old), colon.end())
    if flow or not (value and isinstance(value, Mapping | list)):
        before = "" if text[start - 1].isspace() else " "
        after = " " if text.startswith("#", end) else ""
        return text[:start] + before + as_yaml(path, value) + after + text[end:]
    # The heading keeps its comment, and the entries go under it.
    comment, newline, below = text[end:].partition("\n")
    if "\n" in text[start:end]:
        comment = "".join(text[start:end].partition("\n")[0].partition("#")[1:])
    heading = text[:start].rstrip(" \t") + (comment if comment[:1] != "#" else f"  {comment}")
    lines = [line for part in _parts(value) for line in _block((*path, part), value[part])]
    return heading + _indented(lines, key.start_mark.column + 2) + newline + below


def _appended(text: str, node: CollectionNode, path: KeyPath, value: Any) -> str:
    """A new entry at the end of a mapping or a list."""
    end = _end(text, None, node)
    if node.flow_style:
        entry = as_yaml(path, value)
        entry = f"{path[-1]}: {entry}" if isinstance(node, MappingNode) else entry
        inside = _end(text, *_last(node))
        return f"{text[:inside]}, {entry}{text[inside:]}"
    line_end = (text + "\n").index("\n", end)
    if isinstance(node, MappingNode):
        column = node.value[0][0].start_mark.column
    else:
        dash = text.rindex("-", 0, node.value[0].start_mark.index)
        column = dash - text.rfind("\n", 0, dash) - 1
    return text[:line_end] + _indented(_block(path, value), column) + text[line_end:]


def _block(path: KeyPath, value: Any) -> list[str]:
    """The lines of one entry of a mapping, or of a list."""
    if not (value and isinstance(value, Mapping | list)):
        return [f"{path[-1]}: {as_yaml(path, value)}"]
    lines = [f"  {line}" for part in _parts(value) for line in _block((*path, part), value[part])]
    if isinstance(path[-1], int):
        return [f"-{lines[0][1:]}", *lines[1:]]
    return [f"{path[-1]}:", *lines]


def _parts(value: Any) -> Iterable[Any]:
    return range(len(value)) if isinstance(value, list) else value


def _indented(lines: list[str], column: int) -> str:
    return "".join("\n" + " " * column + line for line in lines)


def _end(text: str, key: Node | None, node: Node) -> int:
    """Where a value's own text ends. A block's end mark lies past the comments that follow it."""
    if key is not None:
        colon = _COLON.match(text, key.end_mark.index)
        assert colon is not None
        if alias := _ALIAS.match(text, colon.end()):
            return alias.end()
        if isinstance(node, ScalarNode) and not node.value and not node.style:
            return colon.end()
    if not isinstance(node, CollectionNode) or node.flow_style:
        return len(text[: node.end_mark.index].rstrip())
    return _end(text, *_last(node))


def _last(node: Node) -> tuple[Node | None, Node]:
    return node.value[-1] if isinstance(node, MappingNode) else (None, node.value[-1])


def _is_alias(key: Node, node: Node) -> bool:
    return node.start_mark.index < key.start_mark.index


def _loaded(text: str, path: KeyPath) -> Any:
    """What the file has there, perhaps through an alias, or None."""
    value = _yaml().load(_plain(text))
    for part in path:
        value = value[part] if isinstance(part, int) else value.get(part)
    return value


def _nested(held: Any, path: KeyPath, value: Any) -> Any:
    """`held` with `value` at `path`."""
    if not path:
        return value
    if isinstance(path[0], int):
        items, index = list(held or []), path[0]
        items[index : index + 1] = [_nested((items[index:] or [None])[0], path[1:], value)]
        return items
    return {**(held or {}), path[0]: _nested((held or {}).get(path[0]), path[1:], value)}


def _yaml() -> YAML:
    return YAML(typ="safe", pure=True)


def _plain(text: str) -> str:
    return text.replace("\xa0", " ")  # as the config is read; every index stays


def _replace(target: Path, content: bytes) -> None:
    with replacing(target) as draft:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
