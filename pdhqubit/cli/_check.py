"""The command that checks a rack."""

from typing import TYPE_CHECKING

import typer

from pdhqubit.cli._options import ConfigFile, Params, RigOnly, StationFile
from pdhqubit.cli._output import JsonFlag, emit, say

if TYPE_CHECKING:
    from pdhqubit.diagnostics import Verdict


def check(
    station: StationFile,
    config: ConfigFile,
    params: Params = None,
    rig_only: RigOnly = False,
    as_json: JsonFlag = False,
) -> None:
    """Check the instruments, references and cables with test pulses. Stores nothing."""
    from pdhqubit.config import parse_assignments
    from pdhqubit.diagnostics import check_rack

    def show(name: str, verdict: "Verdict") -> None:
        status = "FAILED" if verdict.status == "failed" else verdict.status
        line = f"{status:<7}  {name:<19}  {verdict.detail}"
        say(line) if as_json else print(line, flush=True)

    given, printed = parse_assignments(params or [], "--param"), list[str]()
    verdicts = check_rack(station, config, given, show, rig_only, printed.append)
    passed = all(verdict.status != "failed" for verdict in verdicts.values())
    checks = [{"name": n, "status": v.status, "detail": v.detail} for n, v in verdicts.items()]
    warnings = [verdict.warning for verdict in verdicts.values() if verdict.warning]
    if as_json:
        emit(
            {"results": {"passed": passed, "checks": checks}, "warnings": printed + warnings}, True
        )
    else:
        emit({"results": {}, "warnings": warnings}, False)
    if not passed:
        raise typer.Exit(1)
