"""Opening users' text files: size limits, encodings, and text that spreadsheets must not run."""

import codecs
import re
from pathlib import Path
from typing import BinaryIO

from pignn_lightning.errors import InputError

#: This is assumed when a file is neither marked nor valid UTF-8. The caller tells the user if a name depends on it.
ASSUMED_ENCODING = "cp1252"

_MARKS = (  # UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_FORMULA_STARTS = ("=", "+", "-", "@")
_SIGNED_NUMBER = re.compile(r"[+-]\d+(\.\d+)?", re.ASCII)


def open_limited(path: Path, limit: int) -> BinaryIO:
    """Open a regular file of at most `limit` bytes."""
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} is not a regular file.")
        size = path.stat().st_size
        if size > limit:
            raise InputError(f"{path} has {size / 2**20:,.0f} MiB; the limit is {limit / 2**20:,.0f} MiB.")
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None


def detect_encoding(file: BinaryIO, requested: str | None = None) -> str:
    """Name the encoding of a file, leaving it at its start.

    What the file shows (a byte-order mark, the zero bytes of UTF-16) beats `requested`, which beats a guess.
    """
    if requested is not None:
        try:
            b"abcd".decode(requested, errors="replace")
        except (LookupError, UnicodeError):
            raise InputError(
                f"There is no text encoding {requested!r}. Give one such as cp1252, cp1251 or gbk."
            ) from None
    head = file.read(256)
    file.seek(0)
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even = head[0::2].count(0)
    odd = head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) <= len(head) / 16:
        return "utf-16-le" if odd > even else "utf-16-be"
    if requested is not None:
        return codecs.lookup(requested).name
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        while block := file.read(1 << 20):
            decoder.decode(block)
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return ASSUMED_ENCODING
    finally:
        file.seek(0)
    return "utf-8"


def as_cell(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = text.lstrip("'").lstrip().startswith(_FORMULA_STARTS) or text.startswith(("\t", "\r"))
    return "'" + text if risky and not _SIGNED_NUMBER.fullmatch(text) else text


def from_cell(cell: str) -> str:
    """Undo `as_cell`."""
    return cell[1:] if cell.startswith("'") and as_cell(cell[1:]) == cell else cell
