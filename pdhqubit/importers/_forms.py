"""What the two columns of a trace hold: re and im, or a magnitude and a phase in some units."""

import itertools
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.analysis import unexplained_share
from pdhqubit.importers._fields import Fields
from pdhqubit.importers._signal import Signal, angle_unit, magnitude_scale

FORMS = {
    "re-im": "real and imaginary parts",
    "db-deg": "dB and degrees",
    "db-rad": "dB and radians",
    "mag-deg": "linear magnitude and degrees",
    "mag-rad": "linear magnitude and radians",
    "db": "dB, with no phase",
    "mag": "linear magnitude, with no phase",
}


def possible_forms(fields: Fields, signal: Signal) -> list[str]:
    """The forms that the options, the names and the values leave open."""
    asked, first = fields.options.form, signal.first.values
    if signal.kind == "parts":
        if asked not in (None, "re-im") and len(fields.names) != 3:
            raise InputError(f"{fields.path}: S21 is stored as re and im. Leave out --form.")
        return [asked or "re-im"]
    if asked:
        return [asked]
    sizes = [scale] if (scale := magnitude_scale(signal.names[0])) else ["db", "mag"]
    finite = first[np.isfinite(first)]
    impossible = {"mag": (finite < 0).any(), "db": (np.abs(finite) > 300).any()}
    sizes = [unit for unit in sizes if not impossible[unit]] or sizes
    if signal.second is None or np.unique(signal.second[np.isfinite(signal.second)]).size < 2:
        # In dB, a whole trace between 0 and 2 would be a strange one.
        return ["mag"] if "mag" in sizes and (finite < 2).all() else sizes
    stated = [angle] if (angle := angle_unit(signal.names[-1])) else []
    polar = [f"{a}-{b}" for a in sizes for b in stated or ("deg", "rad")]
    return polar if signal.kind == "polar" or stated else ["re-im", *polar]


def in_form(form: str, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    if form == "re-im":
        return first + 1j * second
    size = 10 ** (first / 20) if form.startswith("db") else first
    angle = {"deg": np.radians(second), "rad": second, "": 0.0}[form.partition("-")[2]]
    return size * np.exp(1j * angle)


def choose_form(
    path: Path, forms: list[str], traces: Iterable[tuple[np.ndarray, ...]], usual: str | None
) -> tuple[str, str]:
    """The only form under which a trace (frequency and two columns) is a resonance, and why.

    The `usual` form need only be among those that fit.
    """
    if len(forms) == 1:
        return forms[0], ""
    rivals: list[str] = []
    for (frequency, *columns), several in itertools.product(itertools.islice(traces, 3), (0, 1)):
        shares = {
            form: unexplained_share(frequency, in_form(form, *columns), bool(several))
            for form in forms
        }
        if (best := min(shares.values())) < np.inf:
            close = [form for form in forms if min(shares[form], 1) <= 2 * best]
            if usual in close:
                return usual, ""
            if len(close) == 1:
                return close[0], " (the only reading that fits; --form overrides it)"
            rivals = rivals or close
    if not rivals:
        return forms[0], " (no other reading shows a resonance either)"
    raise InputError(
        f"{path}: are the values {', or '.join(FORMS[form] for form in rivals)}? "
        f"Say which with {' or '.join(f'--form {form}' for form in rivals)}."
    )
