"""The scattering parameters of a Touchstone file."""

import io
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import xarray as xr

from pdhqubit._errors import InputError
from pdhqubit.importers._dataset import dataset
from pdhqubit.importers._options import Options

_OPTIONS = re.compile(r"^[ \t]*#[ \t]*[kmg]?hz[ \t]+[syzgh][ \t].*$", re.I | re.M)
_SUFFIX = re.compile(r"\.(s\dp|ts)", re.I)


def touchstone(path: Path, text: str, options: Options) -> Iterator[xr.Dataset]:
    """The frequency in Hz, and S11, S21 and so on."""
    if not (_SUFFIX.fullmatch(path.suffix) or _OPTIONS.search(text[:20_000])):
        return
    if options.form or options.frequency_unit or options.columns:
        raise InputError(f"{path}: Touchstone states its own layout. Choose with --parameter.")
    # Not skrf.Network, which tries to unpickle whatever it is given.
    from skrf.io import Touchstone

    lines = [line.partition("!")[0].strip() for line in text.split("\n")]
    lines = [
        line if "." in line else re.sub(r"(?<=\d),(?=\d)", ".", line) for line in lines if line
    ]
    start = next((k for k, line in enumerate(lines) if line.startswith("#")), None)
    if start is None:
        raise InputError(
            f"{path}: the option line is missing, so which unit and form are these? "
            "Add one above the data, such as '# GHz S RI R 50'."
        )
    lines = [line for line in lines[:start] if line.startswith("[")] + lines[start:]
    widths = [len(line.split()) for line in lines if line[0].isdigit()][:2]
    suffix = path.suffix if _SUFFIX.fullmatch(path.suffix) else ".s1p" if 3 in widths else ".s2p"
    warnings, usual = [], {".s1p": 3, ".s2p": 9}.get(suffix.lower())
    is_first_version = not any(line.startswith("[") for line in lines)
    if usual and is_first_version and len(set(widths)) == 1 and widths[0] != usual:
        # scikit-rf would take the numbers as they come, and shift them into other columns.
        lines = [_to_width(line, usual) if line[0].isdigit() else line for line in lines]
        cure = "The extra columns are ignored" if widths[0] > usual else "They are read in order"
        warnings = [f"The rows have {widths[0]} numbers, where {usual} are usual. {cure}."]
    file = io.StringIO("\n".join(lines) + "\n")
    file.name = f"trace{suffix}"
    ports = re.search(r"\[number of ports\]\s*(\d+)", file.getvalue(), re.I)
    try:
        if ports and float(ports[1]) > 9:
            raise ValueError("more than 9 ports")
        frequency, matrix = Touchstone(file).get_sparameter_arrays()
    except (ValueError, IndexError, KeyError, TypeError, AttributeError) as error:
        reason = str(error).strip().partition("\n")[0][:100]
        raise InputError(
            f"{path}: this Touchstone file is cut short or malformed ({reason}). Export it again."
        ) from None
    if not len(frequency):
        raise InputError(f"{path}: this Touchstone file holds no points. Export it again.")
    variables = [("frequency (Hz)", ("row", frequency))]
    variables += [
        (f"S{i + 1}{j + 1}", ("row", matrix[:, i, j])) for i, j in np.ndindex(matrix.shape[1:])
    ]
    option_line = " ".join(next(line for line in lines if line.startswith("#")).upper().split())
    yield dataset(variables, f"Touchstone ({option_line})", warnings=warnings, is_hertz=True)


def _to_width(line: str, width: int) -> str:
    return " ".join([*line.split(), *"0" * width][:width])
