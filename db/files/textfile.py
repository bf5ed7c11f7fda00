"""Text files, however they were saved."""

import codecs
import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from charset_normalizer import from_bytes

MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
SPREADSHEETS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
LARGEST = 256 * 2**20  # bytes


class FileError(ValueError):
    """A file that cannot be read. The message names it, and is written for the user."""


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            # The size first, so that the refusal is immediate. A pipe has none, and is cut off instead.
            if os.fstat(file.fileno()).st_size <= LARGEST and len(raw := file.read(LARGEST + 1)) <= LARGEST:
                return raw
    except OSError as error:
        raise FileError(f"cannot read {path}: {error.strerror}") from None
    raise FileError(f"{path} is larger than {LARGEST // 2**20} MB, the most that is read")


def read_text(path: Path) -> str:
    return decode(path, read_bytes(path))


def decode(path: Path, raw: bytes, otherwise: str = "utf-8") -> str:
    """The text, with Unix line ends. `otherwise` is the encoding of a file that is in no form of Unicode."""
    if raw.startswith((*SPREADSHEETS, b"\x1f\x8b")):
        raise FileError(f"{path} is a spreadsheet or an archive; save it as plain text")
    try:
        text = raw.decode(unicode_form(raw) or otherwise)
    except UnicodeDecodeError:
        raise FileError(f"{path} is not text in a known encoding; save it as UTF-8") from None
    return text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")


def write_text(path: Path, text: str | Iterable[str]) -> None:
    """All or nothing: a file that was there survives a failed write."""
    draft = path.with_name(f"{path.name}.{os.getpid()}.tmp")
    try:
        with draft.open("w", encoding="utf-8") as file:
            file.writelines([text] if isinstance(text, str) else text)
        draft.replace(path)
    except OSError as error:
        raise FileError(f"cannot write {path}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def unicode_form(raw: bytes) -> str | None:
    for mark, encoding in MARKS:
        if raw.startswith(mark):
            return encoding
    start = raw[:200].rstrip(b"\x00")
    if start.count(0) > len(start) / 10:
        guess = from_bytes(raw, cp_isolation=["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"]).best()
        return guess.encoding if guess else "utf-16"
    try:
        raw.decode()
    except UnicodeDecodeError:
        return None
    return "utf-8"
