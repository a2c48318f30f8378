"""Text files, however they were saved."""

import codecs
from pathlib import Path

from jaxtune.errors import InputError

MOST_TEXT_BYTES = 16 * 2**20

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def check_size(path: Path, most_bytes: int) -> None:
    try:
        size, regular = path.stat().st_size, path.is_file()
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read {path}: {reason}. Check the path.") from None
    if not regular:
        raise InputError(f"{path} is not a file. Give the path of a file.")
    if size > most_bytes:
        raise InputError(
            f"{path} is too large: {size / 2**20:,.0f} MiB, where the limit for its kind is "
            f"{most_bytes // 2**20} MiB. Save only what the problem needs, as .npz or .mat."
        )


def read_text(path: Path, *, only_numbers_matter: bool = False) -> str:
    """With Unix newlines. Digits are alike in all code pages, so a table may be in any."""
    check_size(path, MOST_TEXT_BYTES)
    try:
        content = path.read_bytes()
        text = content.decode(_encoding(content))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        if not only_numbers_matter:
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"{path}, line {line}, is not UTF-8 or UTF-16 text. Save the file as UTF-8."
            ) from None
        text = content.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{path} is not a text file. Save it as plain text in UTF-8.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    start = content[:200]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(start) // 4:
            return encoding
    return "utf-8"
