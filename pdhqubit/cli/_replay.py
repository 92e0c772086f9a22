"""The command that repeats a stored run on the twins."""

import tempfile
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdhqubit._errors import InputError, RunError
from pdhqubit.analysis import written
from pdhqubit.cli._options import DEFAULT_DATABASE, Database, ExperimentFile, Params, RunName
from pdhqubit.cli._output import JsonFlag, emit, print_table
from pdhqubit.config import to_number

if TYPE_CHECKING:
    from pdhqubit.engine import Comparison


def replay(
    run: RunName,
    db: Database = DEFAULT_DATABASE,
    station: Annotated[
        Path | None,
        typer.Option(help="A simulated station of your own. By default one is made to match."),
    ] = None,
    params: Params = None,
    tolerance: Annotated[
        list[str] | None,
        typer.Option(metavar="RESULT=VALUE", help="How far a result may differ, in its unit."),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="A database to keep the replay in.")] = None,
    experiment: ExperimentFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Repeat a stored run on the twins and compare. Exits with 1 on a mismatch."""
    from pdhqubit.config import parse_assignments
    from pdhqubit.engine import check_names, compare, load_run, repeat
    from pdhqubit.storage import check_writable

    stored = load_run(run, db, experiment=experiment)
    tolerances = _numbers(parse_assignments(tolerance or [], "--tolerance"))
    check_names(stored, tolerances)
    with tempfile.TemporaryDirectory() as scratch:
        target = out or Path(scratch) / "replay.db"
        check_writable(target)
        given = parse_assignments(params or [], "--param")
        again = repeat(stored._stored, target, station, given, experiment)
        comparison = compare(stored, again, tolerances)
        verdict = {"match": comparison.match, **asdict(comparison)}
        document = again._document() | {"run_id": stored.run_id, "replay": verdict}
    if as_json:
        emit(document, as_json)
    else:
        _print(comparison, "simulated" if stored.simulated else "measured")
    if not comparison.match:
        raise RunError(f"run {stored.run_id} and its replay do not match: {_why(comparison)}.")


def _numbers(tolerances: dict[str, Any]) -> dict[str, float]:
    try:
        return {name: abs(to_number(value, "")) for name, value in tolerances.items()}
    except ValueError as error:
        raise InputError(f"--tolerance: {error}.") from None


def _print(comparison: "Comparison", origin: str) -> None:
    lines = [("result", f"stored ({origin})", "replayed (simulated)", "tolerance", "")]
    for row in comparison.rows:
        lines.append(
            (
                row.name,
                written(row.stored, row.stored_err),
                written(row.replayed, row.replayed_err),
                "" if row.tolerance is None else f"{row.tolerance:.2g}",
                {True: "ok", False: "MISMATCH", None: "not judged"}[row.agrees],
            )
        )
    print_table(lines)
    print("The shots are identical." if comparison.same_shots else "The shots differ.")
    if comparison.inexact_because:
        print(f"Judged by the tolerances, since {comparison.inexact_because}.")


def _why(comparison: "Comparison") -> str:
    if differing := [row.name for row in comparison.rows if row.agrees is False]:
        more = f" and {len(differing) - 3} more" if len(differing) > 3 else ""
        return f"see {', '.join(differing[:3])}{more}"
    if comparison.inexact_because is None:
        return "the shots differ"
    return "none of its results has a tolerance. Give one with --tolerance"
