"""How network analysers lay out a text file. A layout yields nothing for another's file."""

import re
from collections.abc import Iterator
from pathlib import Path

import xarray as xr

from pdhqubit.importers._dataset import dataset
from pdhqubit.importers._names import name_with_unit
from pdhqubit.importers._options import Options
from pdhqubit.importers._table import read_table
from pdhqubit.importers._touchstone import touchstone

_HEAD = 20_000  # characters within which a file shows whose it is


def keysight_blocks(path: Path, text: str, options: Options) -> Iterator[xr.Dataset]:
    """A PNA's or a FieldFox's: a table between BEGIN and END for each channel."""
    starts = list(re.finditer(r'^"?BEGIN\b[ \t]*(\w*)[ \t,;"]*$', text, re.M))
    if not starts or starts[0].start() > _HEAD or len(starts) > 1000:
        return
    settings = dict(re.findall(r"^! ?(DATA UNIT|FREQ UNIT|DATA) (.*)", text[:_HEAD], re.M))
    variables = []
    is_named = len({start[1] for start in starts}) == len(starts)
    for k, start in enumerate(starts):
        stop = starts[k + 1].start() if k + 1 < len(starts) else len(text)
        line = text.count("\n", 0, start.end()) + 1
        table = read_table(path, text[start.end() : stop], options, line)
        names, header = list(map(str, table)), settings.get("DATA", "").split(",")
        if not table.attrs["has_names"] and len(header) == len(names):
            units = [settings.get("FREQ UNIT"), *[settings.get("DATA UNIT")] * (len(names) - 1)]
            names = list(map(name_with_unit, header, units))
        elif len(starts) == 1:
            return
        group = f"{start[1] if is_named else f'block {k + 1}'}::" * (len(starts) > 1)
        columns = table.rename_dims(row=f"row of block {k + 1}").variables.values()
        variables += [(group + name, column) for name, column in zip(names, columns, strict=True)]
    yield dataset(variables, f"Keysight {table.attrs['how']}", is_table=True)


def keysight_ena(path: Path, text: str, options: Options) -> Iterator[xr.Dataset]:
    """An ENA's: both columns are 'Formatted Data', whatever the screen showed."""
    if re.search(r"formatted data\W+formatted data", text[:_HEAD], re.I) and not options.columns:
        table = read_table(path, text, options)
        names = {name: f"column {k + 1}" for k, name in enumerate(table) if k}
        yield table.rename(names).assign_attrs(how=f"Keysight {table.how}", has_names=False)


def rohde_schwarz(path: Path, text: str, options: Options) -> Iterator[xr.Dataset]:
    """Columns such as re:Trc1_S21 or ang:Trc1_S21 (in degrees)."""
    column = re.compile(r"(re|im|db|mag|ang):?(\S+?)_(S\d\d)", re.I)
    if options.columns or not re.search(
        rf"^\W*freq\S*\s*{column.pattern}", text[:_HEAD], re.I | re.M
    ):
        return
    parts = {"re": "re", "im": "im", "db": "(dB)", "mag": "lin mag", "ang": "(deg)"}
    table = read_table(path, text, options)
    found = {name: match for name in table if (match := column.fullmatch(str(name)))}
    names = {name: f"{m[2]}::{m[3]} {parts[m[1].lower()]}" for name, m in found.items()}
    renamed = ((names.get(name, str(name)), table[name].variable) for name in table)
    yield dataset(renamed, f"Rohde & Schwarz {table.how}", is_table=True)


def anritsu(path: Path, text: str, options: Options) -> Iterator[xr.Dataset]:
    """Columns such as FREQ1.GHZ and LOGMAG1, numbered by trace. A comment lists the parameters."""
    if options.columns or not re.search(r"\bFREQ\d+\.[KMG]?HZ\b", text[:_HEAD], re.I | re.M):
        return
    comment = re.search(r"^\W*PARAMETERS?\b(.*)", text[:_HEAD], re.I | re.M)
    parameters = re.findall(r"\w[\w/]*", comment[1]) if comment else []
    table, variables = read_table(path, text, options), []
    found = [m for name in table if (m := re.fullmatch(r"(\D+)(\d+)\.?(.*)", str(name)))]
    traces = sorted({match[2] for match in found}, key=int)
    of_trace = dict(zip(traces, parameters, strict=False))
    shared_axis = sum(match[1].upper() == "FREQ" for match in found) == 1
    for match in found:
        kind, trace, unit = match.groups()
        name = kind if kind.upper() == "FREQ" else f"{of_trace.get(trace, '')} {kind}".strip()
        group = "" if shared_axis and name == kind else f"trace {trace}::"
        column = table[match[0]].variable.to_base_variable()
        column.dims = ("row" if shared_axis else f"row of trace {trace}",)
        variables.append((name_with_unit(group + name, unit), column))
    yield dataset(variables, f"Anritsu {table.how}", is_table=True)


def plain_table(path: Path, text: str, options: Options) -> Iterator[xr.Dataset]:
    yield read_table(path, text, options)


TEXT_LAYOUTS = (touchstone, keysight_blocks, keysight_ena, rohde_schwarz, anritsu, plain_table)
