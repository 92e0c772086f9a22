"""Commands for data taken elsewhere."""

from collections.abc import Callable, Sequence
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis
from pdhqubit.cli._output import JsonFlag, emit, save_figure, say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pdhqubit.importers import Cell, Layout

_MAX_FIGURES = 100


class DecimalMark(StrEnum):
    point = "point"
    comma = "comma"


class FrequencyUnit(StrEnum):
    hz = "Hz"
    khz = "kHz"
    mhz = "MHz"
    ghz = "GHz"


class Form(StrEnum):
    re_im = "re-im"
    db_deg = "db-deg"
    db_rad = "db-rad"
    mag_deg = "mag-deg"
    mag_rad = "mag-rad"


File = Annotated[Path, typer.Argument(metavar="FILE", show_default=False)]
FigurePath = Annotated[
    Path | None, typer.Option("--figure", help="Save a figure (.png, .pdf or .svg).")
]
Columns = Annotated[
    str | None,
    typer.Option(metavar="NAMES", help="Name a table's columns in order, a,b,c; '-' skips one."),
]
Decimal = Annotated[
    DecimalMark | None, typer.Option(case_sensitive=False, help="The table's decimal mark.")
]
By = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Give a result for each value of this column.")
]
Pool = Annotated[bool, typer.Option("--pool", help="Take all rows as one set.")]


def classify(
    file: File,
    columns: Columns = None,
    decimal: Decimal = None,
    by: By = None,
    pool: Pool = False,
    figure: FigurePath = None,
    as_json: JsonFlag = False,
) -> None:
    """Fidelity of single shots in a file with prepared,i,q."""
    from pdhqubit.analysis import classify as analysis
    from pdhqubit.importers import read_shots

    sets, how = read_shots(file, _layout(columns, decimal), by, pool)
    analyses = _each(file, sets, lambda s: analysis(s.values, s.prepared, s.states))
    if figure:
        from pdhqubit.plots import plot_classify

        _save_figures(file, sets, figure, lambda k: plot_classify(analyses[k]))
    _report(file, how, sets, analyses, as_json)


def fit_resonator(
    file: File,
    frequency_unit: Annotated[
        FrequencyUnit | None, typer.Option(case_sensitive=False, help="The table's unit.")
    ] = None,
    form: Annotated[
        Form | None, typer.Option(case_sensitive=False, help="What the two columns of S21 hold.")
    ] = None,
    parameter: Annotated[
        str | None, typer.Option(metavar="SIJ", help="The parameter to fit, if not S21.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="FREQUENCY", help="Fit from here, such as 6.77GHz.")
    ] = None,
    stop: Annotated[str | None, typer.Option(metavar="FREQUENCY", help="Fit up to here.")] = None,
    columns: Columns = None,
    decimal: Decimal = None,
    by: By = None,
    pool: Pool = False,
    figure: FigurePath = None,
    as_json: JsonFlag = False,
) -> None:
    """Frequency and Q of a hanger resonator, from Touchstone or CSV."""
    from pdhqubit.analysis import fit_resonator as analysis
    from pdhqubit.importers import Reading, Trace, read_traces

    low, high = _hertz("--start", start, -float("inf")), _hertz("--stop", stop, float("inf"))
    reading = Reading(frequency_unit, form, parameter, by, pool)
    traces, how = read_traces(file, _layout(columns, decimal), reading)

    def fit(trace: Trace) -> Analysis:
        inside = ~((trace.frequency < low) | (trace.frequency > high))
        if not inside.any():
            raise InputError("no point lies between --start and --stop. Check their units.")
        return analysis(trace.frequency[inside], trace.s21[inside])

    analyses = _each(file, traces, fit)
    if figure:
        from pdhqubit.plots import plot_resonator

        _save_figures(file, traces, figure, lambda k: plot_resonator(analyses[k]))
    _report(file, how, traces, analyses, as_json)


def reconstruct(
    file: File,
    out: Annotated[
        Path | None,
        typer.Option(help="Save each shot's PDH signal and scissors phase (.csv, .npz or .h5)."),
    ] = None,
    group: Annotated[
        str | None, typer.Option(help="The group that holds the shots, if several could.")
    ] = None,
    columns: Columns = None,
    decimal: Decimal = None,
    figure: FigurePath = None,
    as_json: JsonFlag = False,
) -> None:
    """PDH and scissors readout of three-tone shots in CSV, npz or HDF5."""
    from pdhqubit.analysis import reconstruct as analysis
    from pdhqubit.importers import check_destination, read_tones, write_columns

    if out:
        check_destination(out, file)
    cells, how = read_tones(file, _layout(columns, decimal), group)
    analyses = _each(file, cells, lambda cell: analysis(cell.shots))
    if out:
        write_columns(out, _shot_columns(cells))
        say(f"Shots: {out}")
    if figure:
        from pdhqubit.plots import plot_reconstruct

        _save_figures(file, cells, figure, lambda k: plot_reconstruct(analyses[k], cells[k].shots))
    _report(file, how, cells, analyses, as_json)


def _layout(columns: str | None, decimal: DecimalMark | None) -> "Layout":
    from pdhqubit.importers import Layout

    return Layout(columns, {DecimalMark.point: ".", DecimalMark.comma: ",", None: None}[decimal])


def _hertz(option: str, text: str | None, default: float) -> float:
    from pdhqubit.config import to_number

    try:
        return default if text is None else to_number(text, "Hz")
    except ValueError as error:
        raise InputError(f"{option}: {error}.") from None


def _where(part: Any) -> str:
    """'power = -30: ' for one part of a sweep."""
    values = {k: f"{v:.10g}" if isinstance(v, float) else v for k, v in part.setting.items()}
    return ", ".join(f"{k} = {v}" for k, v in values.items()) + ": " if values else ""


def _each(file: Path, parts: Sequence[Any], analyze: Callable[[Any], Analysis]) -> list[Analysis]:
    analyses = []
    for part in parts:
        try:
            analyses.append(analyze(part))
        except InputError as error:
            raise InputError(f"{file}: {_where(part)}{error}") from None
    return analyses


def _save_figures(
    file: Path, parts: Sequence[Any], path: Path, draw: Callable[[int], "Figure"]
) -> None:
    if len(parts) > _MAX_FIGURES:
        say(f"Drawing the first {_MAX_FIGURES} of {len(parts)} figures.")
    for k, part in enumerate(parts[:_MAX_FIGURES]):
        figure = draw(k)
        figure.suptitle(f"{_where(part)}{file.name}", parse_math=False)
        save_figure(figure, path if len(parts) == 1 else path.with_stem(f"{path.stem}-{k}"))


def _report(
    file: Path, how: str, parts: Sequence[Any], analyses: list[Analysis], as_json: bool
) -> None:
    """One result stands by itself; those of a sweep go under `cells`, each with its setting."""
    say(f"Read {file} as {how}.")
    pairs = list(zip(parts, analyses, strict=True))
    cells = [
        analysis.results | ({"at": part.setting} if part.setting else {})
        for part, analysis in pairs
    ]
    shared = [w for w in analyses[0].warnings if all(w in other.warnings for other in analyses)]
    own = [
        _where(part) + w for part, analysis in pairs for w in analysis.warnings if w not in shared
    ]
    results = cells[0] if len(cells) == 1 else {"cells": cells}
    emit({"results": results | {"read_as": how}, "warnings": shared + own}, as_json)


def _shot_columns(cells: Sequence["Cell"]) -> dict[str, Any]:
    import numpy as np

    from pdhqubit.analysis import per_shot

    tables = []
    for cell in cells:
        pdh, scissors = per_shot(cell.shots)
        table = {name: np.full(pdh.size, value) for name, value in cell.setting.items()}
        table |= {k: cell.shots[k].to_numpy() for k in ("prepared", "time") if k in cell.shots}
        tables.append(table | {"pdh_i": pdh.real, "pdh_q": pdh.imag, "scissors_rad": scissors})
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}
