"""One scattering parameter of a Touchstone file."""

import io
import re
import warnings
from pathlib import Path

import numpy as np

from pdhqubit._errors import InputError

_OPTIONS = re.compile(r"^[ \t]*#[ \t]*[kmg]?hz[ \t]+[syzgh][ \t].*$", re.I | re.M)
_SUFFIX = re.compile(r"\.(s\dp|ts)", re.I)


def is_touchstone(path: Path, text: str) -> bool:
    return bool(_SUFFIX.fullmatch(path.suffix) or _OPTIONS.search(text[:20_000]))


def read_touchstone(
    path: Path, text: str, parameter: str | None
) -> tuple[np.ndarray, np.ndarray, str]:
    """Frequency in Hz, the parameter (by default S21, or else S11), and how it was read."""
    # Not skrf.Network, which tries to unpickle whatever it is given.
    from skrf.io import Touchstone

    lines = [line.partition("!")[0].strip() for line in text.split("\n")]
    lines = [
        line if "." in line else re.sub(r"(?<=\d),(?=\d)", ".", line) for line in lines if line
    ]
    options = next((k for k, line in enumerate(lines) if line.startswith("#")), None)
    if options is None:
        raise InputError(
            f"{path}: the option line is missing, so which unit and form are these? "
            "Add one above the data, such as '# GHz S RI R 50'."
        )
    lines = [line for line in lines[:options] if line.startswith("[")] + lines[options:]
    first = next((line for line in lines if line[0].isdigit()), "")
    file = io.StringIO("\n".join(lines) + "\n")
    ports = 1 if len(first.split()) == 3 else 2
    file.name = f"trace{path.suffix}" if _SUFFIX.fullmatch(path.suffix) else f"trace.s{ports}p"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            touchstone = Touchstone(file)
            frequency, matrix = touchstone.get_sparameter_arrays()
    except (ValueError, IndexError, KeyError, TypeError, AttributeError) as error:
        reason = str(error).strip().partition("\n")[0][:100]
        raise InputError(
            f"{path}: this Touchstone file is cut short or malformed ({reason}). Export it again."
        ) from None
    if not len(frequency):
        raise InputError(f"{path}: this Touchstone file holds no points. Export it again.")
    ports = matrix.shape[1]
    parameter = (parameter or ("S21" if ports > 1 else "S11")).upper()
    if not re.fullmatch(f"S[1-{ports}]{{2}}", parameter):
        raise InputError(f"{path}: no {parameter} with {ports} ports. Choose another --parameter.")
    trace = matrix[:, int(parameter[1]) - 1, int(parameter[2]) - 1]
    option_line = " ".join(next(line for line in lines if line.startswith("#")).upper().split())
    return frequency, trace, f"Touchstone ({option_line}), {parameter}"
