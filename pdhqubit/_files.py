"""Writing a file so that a failure leaves whatever was there before, and foreseeing one."""

import contextlib
import errno
import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

from pdhqubit._errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a name to write to, which becomes `path` once the block has ended well."""
    draft = path.parent / f"{path.name}.{os.getpid()}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def check_output(path: Path) -> None:
    """Refuse a file that could not be written, before the work is done. Nothing is left behind."""
    try:
        target = path.resolve()
        if target.is_dir():
            raise InputError(f"{path}: this is a folder. Give the name of a file.")
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only")
        folder = next((parent for parent in target.parents if parent.exists()), target.parent)
        # Windows's os.access knows nothing of permissions, so the only test is to try.
        with tempfile.TemporaryDirectory(dir=folder) as trial:
            copy = trial / target.relative_to(folder)  # tries the names too
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.touch()
    except (OSError, RuntimeError) as error:  # the second is a loop of links
        raise unwritable(path, error) from None


def unwritable(path: Path, error: Exception) -> InputError:
    problem = getattr(error, "strerror", None) or error
    return InputError(f"{path}: cannot be written ({problem}). Choose another place.")
