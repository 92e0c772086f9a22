"""Commands for data taken elsewhere."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from pdhqubit._errors import InputError
from pdhqubit.analysis import Analysis
from pdhqubit.cli._options import FigureFile
from pdhqubit.cli._output import JsonFlag, check_figure, emit, save_figure, say

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from pdhqubit.importers import Cell, Options, Reading, Result, Trace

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
    db = "db"
    mag = "mag"


class Geometry(StrEnum):
    hanger = "hanger"
    reflection = "reflection"
    transmission = "transmission"


File = Annotated[Path, typer.Argument(metavar="FILE", show_default=False)]
Columns = Annotated[
    str | None,
    typer.Option(metavar="NAMES", help="Name a table's columns in order, a,b,c; '-' skips one."),
]
Decimal = Annotated[
    DecimalMark | None, typer.Option(case_sensitive=False, help="The table's decimal mark.")
]
Pick = Annotated[
    list[str] | None,
    typer.Option(metavar="ROLE=NAME", help="Choose an array for a role of --columns. Repeatable."),
]
By = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Give a result for each value of this array or dimension."),
]
Pool = Annotated[bool, typer.Option("--pool", help="Take the whole sweep as one set.")]


def classify(
    file: File,
    columns: Columns = None,
    pick: Pick = None,
    cycle: Annotated[
        str | None,
        typer.Option(
            metavar="LABELS", help="Unlabelled shots take turns, as in g,e; '-' skips one."
        ),
    ] = None,
    decimal: Decimal = None,
    by: By = None,
    pool: Pool = False,
    figure: FigureFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Fidelity of the single shots in a file; with two readouts, the QND fidelity too."""
    from pdhqubit.importers import analyze_each, classify_shots, read_shots

    check_figure(figure)
    reading = read_shots(file, _options(columns, pick, decimal, by, pool=pool, cycle=cycle))
    results = analyze_each(file, reading.parts, classify_shots)
    if figure:
        from pdhqubit.plots import plot_classify, plot_two_readouts

        plot = plot_classify if reading.parts[0].second is None else plot_two_readouts
        _save_figures(file, results, figure, lambda k: plot(results[k].analysis))
    _report(file, reading, results, as_json)


def fit_resonator(
    file: File,
    geometry: Annotated[
        Geometry | None,
        typer.Option(case_sensitive=False, help="How the resonator is coupled to the line."),
    ] = None,
    frequency_unit: Annotated[
        FrequencyUnit | None, typer.Option(case_sensitive=False, help="The file's unit.")
    ] = None,
    centre: Annotated[
        str | None,
        typer.Option("--centre", "--center", metavar="FREQUENCY", help="Add this to offsets."),
    ] = None,
    form: Annotated[
        Form | None, typer.Option(case_sensitive=False, help="What the columns of S21 hold.")
    ] = None,
    parameter: Annotated[
        str | None, typer.Option(metavar="SIJ", help="The parameter to fit, if not S21.")
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="FREQUENCY", help="Fit from here, such as 6.77GHz.")
    ] = None,
    stop: Annotated[str | None, typer.Option(metavar="FREQUENCY", help="Fit up to here.")] = None,
    columns: Columns = None,
    pick: Pick = None,
    decimal: Decimal = None,
    by: By = None,
    pool: Pool = False,
    figure: FigureFile = None,
    as_json: JsonFlag = False,
) -> None:
    """Frequency and Q of each resonator in a file's frequency sweep."""
    from pdhqubit.importers import analyze_each, fit_trace, read_traces

    check_figure(figure)
    low, high = _hertz("--start", start) or -math.inf, _hertz("--stop", stop) or math.inf
    answers = {"frequency_unit": frequency_unit, "form": form, "parameter": parameter}
    options = _options(
        columns, pick, decimal, by, pool=pool, centre=_hertz("--centre", centre), **answers
    )
    reading = read_traces(file, options)

    def fit(trace: "Trace") -> list[Analysis]:
        inside = ~((trace.frequency < low) | (trace.frequency > high))
        if not inside.any():
            raise InputError("no point lies between --start and --stop. Check their units.")
        part = replace(trace, frequency=trace.frequency[inside], s21=trace.s21[inside])
        return fit_trace(part, geometry.value if geometry else None)

    results = analyze_each(file, reading.parts, fit)
    if figure:
        from pdhqubit.plots import plot_resonator

        _save_figures(file, results, figure, lambda k: plot_resonator(results[k].analysis))
    _report(file, reading, results, as_json)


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
    pick: Pick = None,
    decimal: Decimal = None,
    figure: FigureFile = None,
    as_json: JsonFlag = False,
) -> None:
    """PDH and scissors readout of the three-tone shots in a file."""
    from pdhqubit.analysis import reconstruct as analysis
    from pdhqubit.importers import analyze_each, check_destination, read_tones, write_columns

    check_figure(figure)
    if out:
        check_destination(out, file)
    reading = read_tones(file, _options(columns, pick, decimal), group)
    cells = reading.parts
    results = analyze_each(file, cells, lambda cell: [analysis(cell.shots)])
    if out:
        write_columns(out, _shot_columns(cells))
        say(f"Shots: {out}")
    if figure:
        from pdhqubit.plots import plot_reconstruct

        _save_figures(
            file, results, figure, lambda k: plot_reconstruct(results[k].analysis, cells[k].shots)
        )
    _report(file, reading, results, as_json)


def _options(
    columns: str | None,
    pick: list[str] | None,
    decimal: DecimalMark | None,
    by: list[str] | None = None,
    **others: Any,
) -> "Options":
    from pdhqubit.importers import Options

    mark = {DecimalMark.point: ".", DecimalMark.comma: ",", None: None}[decimal]
    return Options(columns, mark, tuple(pick or ()), tuple(by or ()), **others)


def _hertz(option: str, text: str | None) -> float | None:
    from pdhqubit.config import to_number

    try:
        return None if text is None else to_number(text, "Hz")
    except ValueError as error:
        raise InputError(f"{option}: {error}.") from None


def _save_figures(
    file: Path, results: Sequence["Result"], path: Path, draw: Callable[[int], "Figure"]
) -> None:
    if len(results) > _MAX_FIGURES:
        say(f"Drawing the first {_MAX_FIGURES} of {len(results)} figures.")
    for k, result in enumerate(results[:_MAX_FIGURES]):
        figure = draw(k)
        figure.suptitle(f"{result.where}{file.name}", parse_math=False)
        save_figure(figure, path if len(results) == 1 else path.with_stem(f"{path.stem}-{k}"))


def _report(file: Path, reading: "Reading[Any]", results: list["Result"], as_json: bool) -> None:
    from pdhqubit.importers import combined

    say(f"Read {file} as {reading.how}.")
    whole = combined(results, reading.warnings)
    emit({"results": whole.results | {"read_as": reading.how}, "warnings": whole.warnings}, as_json)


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
