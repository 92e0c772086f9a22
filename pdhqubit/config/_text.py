"""The one place where a user's text file is decoded."""

import codecs
from pathlib import Path

from pdhqubit._errors import InputError

# UTF-32 first: its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path) -> str:
    """The file's text with plain newlines, however Windows or a spreadsheet saved it."""
    try:
        raw = path.read_bytes()
    except FileNotFoundError:
        raise InputError(f"{path}: no such file. Check the path.") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the path.") from None
    text = _decode(raw)
    if text is None or "\0" in text:
        raise InputError(f"{path}: this is not a text file. Save it as UTF-8 text.")
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def code_page_is_guessed(path: Path) -> bool:
    """Whether `read_text` had to assume Western Windows, so that its letters may be wrong."""
    raw = path.read_bytes()
    return "cp1252" in _candidates(raw) and raw.decode("utf-8", "ignore").encode("utf-8") != raw


def _decode(raw: bytes) -> str | None:
    for encoding in _candidates(raw):
        try:
            return raw.decode(encoding)
        except UnicodeDecodeError:
            continue
    return None


def _candidates(raw: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return (encoding,)
    if b"\0" in raw[:2]:
        return ("utf-16-be" if raw[0] == 0 else "utf-16-le",)
    # In cp1252 the only letters that carry meaning here, µ and °, are where Latin-1 has them.
    return ("utf-8", "cp1252")
