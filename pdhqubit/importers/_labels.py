"""From the labels in a file to numbered states."""

import unicodedata
from pathlib import Path

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit.importers._names import STATE_NAMES, level_of, listed


def _plain(label: str) -> str:
    return unicodedata.normalize("NFKC", label).lower()


def number_states(path: Path, labels: np.ndarray) -> tuple[np.ndarray, list[str], str]:
    """Each shot's state (-1 for a blank), the states' names, and a note of any renamed label.

    Labels that all mean 0, 1 or 2 become g, e and f. Any others stay as they are written.
    """
    distinct, which = np.unique(labels, return_inverse=True)
    written = [f"{v:.10g}" if isinstance(v, float) else v for v in distinct[:1000].tolist()]
    levels = [level_of(label) for label in distinct[:1000].tolist()]
    # A word such as 'idle' goes before 'excited', and one such as 'leaked' after 'ground'.
    other = np.inf if 0 in levels else -np.inf
    keys: list[tuple[float, str] | None] = []
    for label, level in zip(written, levels, strict=True):
        if level is None:
            keys.append(None if label == "-" and "+" not in written else (other, _plain(label)))
        else:
            keys.append(None if np.isnan(level) else (level, ""))
    order = sorted({key for key in keys if key})
    states = [written[keys.index(key)] for key in order]
    if all(level in (0, 1, 2) for level, _ in order):
        states = [STATE_NAMES[int(level)] for level, _ in order]
    if len(states) not in (2, 3):
        raise InputError(
            f"{path}: the prepared states are {listed(states)}. Give shots of two or three states."
        )
    numbers = [order.index(key) if key else -1 for key in keys]
    pairs = zip(written, numbers, strict=True)
    renamed = [f"'{old}' as {states[k]}" for old, k in pairs if k >= 0 and old != states[k]]
    note = f"; labels {', '.join(renamed)}" * bool(renamed)
    return np.array(numbers)[which].reshape(labels.shape), states, note
