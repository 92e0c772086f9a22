"""Writing a file so that a failure leaves whatever was there before."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from pdhqubit._errors import InputError


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a name to write to, which becomes `path` once the block has ended well."""
    draft = path.parent / f"{path.name}.part"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield draft
        draft.replace(path)
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror or error}). Choose another place."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
