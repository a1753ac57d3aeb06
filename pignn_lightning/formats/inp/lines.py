"""Splitting a file into lines and words, and rewriting them within the limits of EPANET's parser.

The parser passes those limits in silence. It reads 1,023 bytes of a line and takes the rest for a new one, drops a
line's words after the 40th, and runs past the end of a line that has a quoted ID.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from pignn_lightning.errors import InputError, listing

SPACE = b"\x01"  # This stands for a space inside an ID.

_WORD = re.compile(rb'"[^"]*"|\S+')
#: These are the limits of EPANET's parser on one line.
_MOST_BYTES = 1022
_MOST_WORDS = 40
_FACTORS_PER_LINE = 12  # A long pattern is split into lines of this many factors.
_UNUSED = (b"[TITLE", b"[LABELS", b"[BACKDROP", b"[TAGS", b"[REPORT", b"[END")


@dataclass(frozen=True)
class InpLine:
    number: int  # Lines of the user's file are numbered from 1.
    section: bytes  # The section's heading is in upper case.
    words: list[bytes]


def word_spans(text: bytes) -> list[tuple[int, int]]:
    """Return where each word of a line stands, with its quotes.

    A comment, or a pair of quotes around nothing, has none.
    """
    return [match.span() for match in _WORD.finditer(text.partition(b";")[0]) if match[0].strip(b'" ')]


def _words(text: bytes) -> list[bytes]:
    if b'"' not in text:  # This finds the same words faster.
        return text.partition(b";")[0].split()
    return [re.sub(rb"\s", SPACE, text[start:end].strip(b'"')) for start, end in word_spans(text)]


def worded(texts: list[bytes]) -> Iterator[InpLine]:
    """Yield the lines that have words. A section's heading belongs to that section."""
    section = b""
    for number, text in enumerate(texts, start=1):
        words = _words(text)
        if words and words[0].startswith(b"[") and not section.startswith(b"[END"):
            section = words[0].upper()
            words = words[:1]
        if words:
            yield InpLine(number, section, words)


def link_tags(content: bytes) -> dict[bytes, bytes]:
    """Map each link's ID to its tag.

    EPANET never sees these lines, so one that is wrong does not make the file unreadable.
    """
    if b"[TAGS" not in content.upper():
        return {}
    tagged = (line.words for line in worded(content.splitlines()) if line.section.startswith(b"[TAGS"))
    return {words[1]: b" ".join(words[2:]) for words in tagged if len(words) > 2 and words[0].upper() == b"LINK"}


def prepared(content: bytes, path: Path) -> tuple[list[InpLine], tuple[str, ...]]:
    """Return the lines that bear on hydraulics, without comments; and notes on what EPANET itself would read
    differently.
    """
    texts = content.splitlines()
    lines = []
    cut = []
    for line in worded(texts):
        number = line.number
        section = line.section
        words = line.words
        if section.startswith(_UNUSED):
            continue
        # This option names a file of saved results.
        if section.startswith(b"[OPTIONS") and words[0].upper().startswith(b"HYDR"):
            continue
        if section.startswith(b"[PATTERNS") and (
            len(words) > _MOST_WORDS or len(texts[number - 1].partition(b";")[0].rstrip()) > _MOST_BYTES
        ):
            cut.append(str(number))
            parts = (words[first : first + _FACTORS_PER_LINE] for first in range(1, len(words), _FACTORS_PER_LINE))
            lines += [InpLine(number, section, [words[0], *part]) for part in parts]
        elif sum(map(len, words)) + len(words) > _MOST_BYTES:
            raise InputError(f"{path}, line {number}: the line is longer than EPANET's limit of {_MOST_BYTES:,} bytes.")
        else:
            lines.append(line)
    note = (
        f"The pattern on line {listing(cut)} of {path.name} is read whole. EPANET reads at most {_MOST_WORDS - 1} "
        f"factors and {_MOST_BYTES + 1:,} bytes of a line, so its results differ; split the line to make them agree."
    )
    return lines, (note,) if cut else ()
