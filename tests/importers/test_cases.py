"""The shared files in other labs' layouts, read in place and held to their listed answers."""

import json
import re

import pytest

from pdhqubit.cli import main


def shortfalls(case, status, out, err):
    """What the command's answer lacks. The figures are asked for even where a message would do."""
    document = json.loads(out) if status == 0 else {"results": {}, "warnings": [err]}
    if "message" in case and not re.search(case["message"], " ".join(document["warnings"])):
        yield f"no message {case['message']}"
    if "or_message" in case and "--parameter" in case["or_message"]:
        yield from [] if case["or_message"] in " ".join(document["warnings"]) else ["no advice"]
        return
    results = document["results"]
    cells = results.get("cells", [results])
    if case["figures"] and (status or len(cells) != len(case["figures"])):
        yield f"status {status} and {len(cells)} cells: {err}"
        return
    for cell, figures in zip(cells, case["figures"], strict=False):
        for key, expected in figures.items():
            if cell[key] != (expected and pytest.approx(expected[0], abs=expected[1])):
                yield f"{key} is {cell[key]}"
    for key, value in case.get("equal", {}).items():
        if sorted(results[key]) != sorted(value):
            yield f"{key} is {results[key]}"


def test_every_case_gives_its_answer(cases, capsys):
    listed = json.loads((cases / "index.json").read_text(encoding="utf-8"))
    failures = {}
    for case in listed:
        command, *options = case["command"]
        status = main([command, str(cases / case["file"]), *options, "--json"])
        if found := list(shortfalls(case, status, *capsys.readouterr())):
            failures[case["file"]] = found
    assert len(listed) >= 29
    assert failures == {}
