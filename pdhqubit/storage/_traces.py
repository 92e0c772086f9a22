"""Raw records in HDF5, a file a point, in a folder beside the database.

HDF5 does not survive a kill in the middle of a write, so a point is written as a draft and gets
its name when it is whole, just before it goes into the database.
"""

import contextlib
import errno
import io
import json
import os
import secrets
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import Any

import h5py
from numpy.typing import NDArray

from pdhqubit._errors import InputError, RunError, reason
from pdhqubit.storage._reader import StoredRun

FORMAT = "pdhqubit traces"
FORMAT_VERSION = 1
_CHUNK_BYTES = 500_000
_COLUMN_CHUNK = 1024
_DESCRIPTIONS = {
    "channel1": ("Records of channel 1; times volts_per_code gives volts", ""),
    "channel2": ("Records of channel 2; times volts_per_code gives volts", ""),
    "first_sample": ("Time from the trigger to the first sample", "s"),
    "seconds": ("Time stamp of the first sample, whole seconds", "s"),
    "fraction": ("Time stamp of the first sample, the rest", "s"),
}


def trace_folders(database: Path, experiment: str, resumed: StoredRun | None) -> list[dict]:
    """For a new run's record: where its traces are, and each section's first point there.

    A resumed run names the folders of the run that it continues, and then its own.
    """
    name = f"{datetime.now():%Y%m%d-%H%M%S}-{experiment}-{secrets.token_hex(3)}"
    own = {"folder": f"{database.stem}.traces/{name}", "first": resumed.counts if resumed else {}}
    return [*(resumed.record.get("traces", []) if resumed else []), own]


@dataclass(frozen=True)
class TraceFile:
    """Where one point's records are. It is all that a worker on a cluster needs."""

    folder: Path
    section: str
    index: int

    @classmethod
    def of(cls, run: StoredRun, section: str, index: int) -> "TraceFile":
        parts = [part for part in run.record["traces"] if part["first"].get(section, 0) <= index]
        return cls(run.database.resolve().parent / parts[-1]["folder"], section, index)

    @property
    def path(self) -> Path:
        return self.folder / f"{self.section}-{self.index:06d}.h5"

    @property
    def identity(self) -> dict[str, Any]:
        return {"folder": self.folder.name, "section": self.section, "index": self.index}


class TraceWriter:
    def __init__(self, run: StoredRun) -> None:
        self._run = run
        self.folder = run.database.resolve().parent / run.record["traces"][-1]["folder"]

    def begin(self, section: str, index: int, attributes: Mapping[str, Any]) -> None:
        """Start a point, dropping whatever is left of an earlier try. Mappings become JSON."""
        run = self._run
        with self._explaining():
            self.folder.mkdir(parents=True, exist_ok=True)
        with self._open(section, index, "w") as file:
            file.attrs.update(format=FORMAT, format_version=FORMAT_VERSION)
            file.attrs.update(experiment=run.experiment, run_guid=run.guid, simulated=run.simulated)
            file.attrs.update(TraceFile(self.folder, section, index).identity)
            for name, value in attributes.items():
                file.attrs[name] = json.dumps(value) if isinstance(value, Mapping) else value

    def append(self, section: str, index: int, arrays: Mapping[str, NDArray]) -> None:
        """Add rows to the named datasets."""
        with self._open(section, index, "r+") as file:
            for name, values in arrays.items():
                dataset = file[name] if name in file else _growing(file, name, values)
                dataset.resize(len(dataset) + len(values), axis=0)
                dataset[-len(values) :] = values

    def finish(self, section: str, index: int) -> None:
        draft = self._draft(section, index)
        with self._explaining():
            with draft.open("r+b") as file:
                os.fsync(file.fileno())  # or a power cut could leave a point without its records
            draft.replace(TraceFile(self.folder, section, index).path)

    def close(self) -> None:
        with contextlib.suppress(OSError):
            for draft in list(self.folder.glob("*.part")):
                draft.unlink()

    def _draft(self, section: str, index: int) -> Path:
        return TraceFile(self.folder, section, index).path.with_suffix(".part")

    @contextlib.contextmanager
    def _open(self, section: str, index: int, mode: str) -> Iterator[h5py.File]:
        with (
            self._explaining(),
            _DeferredErrorFile(self._draft(section, index), mode.rstrip("+") + "+") as raw,
        ):
            try:
                with h5py.File(raw, mode) as file:
                    yield file
            finally:
                if raw.failure is not None:
                    raise raw.failure

    @contextlib.contextmanager
    def _explaining(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self.close()  # which leaves the database room to say why the run stopped
            if error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise RunError(f"{self.folder}: the disk is full. Free some space.") from None
            raise RunError(
                f"{self.folder}: the traces cannot be written ({error.strerror or error}). "
                "Check the disk and its free space."
            ) from None


class _DeferredErrorFile(io.FileIO):
    """Keeps a failed write from HDF5, which could not close the file and may crash at exit."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return 0


def _growing(file: h5py.File, name: str, like: NDArray) -> h5py.Dataset:
    """An empty dataset in equal chunks of whole rows, each with a checksum."""
    most = max(1, _CHUNK_BYTES // like[0].nbytes) if like.ndim > 1 else _COLUMN_CHUNK
    rows = -(-len(like) // -(-len(like) // most))
    row = like.shape[1:]
    dataset = file.create_dataset(
        name, (0, *row), like.dtype, maxshape=(None, *row), chunks=(rows, *row), fletcher32=True
    )
    if name in _DESCRIPTIONS:
        dataset.attrs["long_name"], dataset.attrs["units"] = _DESCRIPTIONS[name]
    return dataset


@contextlib.contextmanager
def reading_traces(source: TraceFile) -> Iterator[h5py.File]:
    """The open file. Damage that shows while it is being read gets one clear line too."""
    path = source.path
    check_present([source])
    try:
        # A whole file is never written again, and network shares often refuse locks. Each chunk is
        # read once, so HDF5's cache would only add a copy.
        with h5py.File(path, "r", locking=False, rdcc_nbytes=0) as file:
            if file.attrs["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path}: these traces are in a newer format. Upgrade pdhqubit.")
            if any(file.attrs[key] != value for key, value in source.identity.items()):
                raise InputError(f"{path}: holds another point's traces. Restore the right file.")
            yield file
    except InputError:
        raise
    except (OSError, KeyError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{path}: the traces are damaged ({reason(error)}). Restore the file from a backup."
        ) from None


def check_present(sources: Sequence[TraceFile]) -> None:
    if missing := [source.path for source in sources if not source.path.is_file()]:
        others = f", as are {len(missing) - 1} more" if missing[1:] else ""
        raise InputError(
            f"{missing[0]}: this file of traces is missing{others}. Keep the .traces folder beside "
            "the database, and on a cluster at the same path on every worker."
        )
