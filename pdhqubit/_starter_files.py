"""The station files, configs and scripts that a lab starts from."""

import shutil
from pathlib import Path

from pdhqubit._errors import InputError

_FOLDERS = {"stations": "*.yaml", "config": "*.yaml", "measurements": "*.py"}


def starter_file(relative: str) -> Path:
    """They are inside an installed package, and beside it in a checkout."""
    package = Path(__file__).parent
    root = package / "_starter" if (package / "_starter").is_dir() else package.parent
    return root / relative


def copy_starter_files(target: Path) -> tuple[list[Path], list[Path]]:
    """Returns the files written, and those that were there already and are left alone."""
    written, kept = [], []
    try:
        for folder, pattern in _FOLDERS.items():
            (target / folder).mkdir(parents=True, exist_ok=True)
            for source in sorted(starter_file(folder).glob(pattern)):
                copy = target / folder / source.name
                if copy.exists():
                    kept.append(copy)
                else:
                    shutil.copyfile(source, copy)
                    written.append(copy)
    except OSError as error:
        raise InputError(
            f"{target}: cannot write there ({error.strerror}). Name another folder."
        ) from None
    return written, kept
