"""The per-shot table that `reconstruct --out` writes."""

import csv
from pathlib import Path

import numpy as np

from pdhqubit._errors import InputError
from pdhqubit._files import check_output, replacing

_SUFFIXES = (".csv", ".npz", ".h5", ".hdf5")


def check_destination(out: Path, source: Path) -> None:
    if out.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{out}: unknown format. End the name with {', '.join(_SUFFIXES)}.")
    if out.exists() and source.exists() and out.samefile(source):
        raise InputError(f"{out}: this is the file being read. Give --out another name.")
    check_output(out)


def write_columns(out: Path, columns: dict[str, np.ndarray]) -> None:
    with replacing(out) as draft:
        if out.suffix.lower() == ".csv":
            with draft.open("w", encoding="utf-8", newline="") as text:
                writer = csv.writer(text)
                writer.writerow(columns)
                writer.writerows(zip(*columns.values(), strict=True))
        elif out.suffix.lower() == ".npz":
            with draft.open("wb") as binary:
                np.savez(binary, **columns)  # type: ignore[arg-type]
        else:
            import h5py

            with h5py.File(draft, "w") as file:
                file.update(columns)
