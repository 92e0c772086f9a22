"""The command that checks a rack."""

from typing import TYPE_CHECKING

import typer

from pdhqubit.cli._options import ConfigFile, Params, StationFile
from pdhqubit.cli._output import JsonFlag, emit, say

if TYPE_CHECKING:
    from pdhqubit.diagnostics import Verdict


def check(
    station: StationFile, config: ConfigFile, params: Params = None, as_json: JsonFlag = False
) -> None:
    """Check the instruments, references and cables with test pulses. Stores nothing."""
    from pdhqubit.config import parse_assignments
    from pdhqubit.diagnostics import check_rack

    def show(name: str, verdict: "Verdict") -> None:
        status = "FAILED" if verdict.status == "failed" else verdict.status
        line = f"{status:<7}  {name:<19}  {verdict.detail}"
        say(line) if as_json else print(line, flush=True)

    verdicts = check_rack(station, config, parse_assignments(params or [], "--param"), show)
    passed = all(verdict.status != "failed" for verdict in verdicts.values())
    checks = [{"name": n, "status": v.status, "detail": v.detail} for n, v in verdicts.items()]
    warnings = [verdict.warning for verdict in verdicts.values() if verdict.warning]
    results = {"passed": passed, "checks": checks} if as_json else {}
    emit({"results": results, "warnings": warnings}, as_json)
    if not passed:
        raise typer.Exit(1)
