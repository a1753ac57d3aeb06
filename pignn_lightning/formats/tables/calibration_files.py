"""EPANET's calibration files: lines of an ID, a time and a value. The ID may be left out where it repeats."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.arrangements import Arrangement
from pignn_lightning.formats.tables.grids import Grid, Listed, Row, open_grid
from pignn_lightning.formats.tables.layout import cell_at, is_label, is_number, is_time, names_ids
from pignn_lightning.formats.tables.stamps import stamp_of
from pignn_lightning.formats.tables.subjects import Subject

_HEADER: Row = 0, ["ID", "elapsed hours", "value"]
_SUFFIXES = (".dat", ".cal", ".obs")

#: These patterns find the words of a line. EPANET splits at spaces, tabs and commas, and an ID may hold a no-break
#: space. The first pattern leaves decimal commas whole, and the last serves text that was pasted from a web page.
_AT_SPACES = r"[^ \t\r\n]+"
_AT_COMMAS = r"[^ \t\r\n,]+"
_AT_ANY_SPACE = r"\S+"


def _words(line: str, patterns: Sequence[str]) -> list[str]:
    """Split a line, without its comment, by the first pattern that makes a reading of it."""
    text = line.partition(";")[0].strip()
    splits = [re.findall(pattern, text) for pattern in patterns]
    return next(filter(_is_reading, splits), min(splits, key=len))


def _is_reading(words: Sequence[str]) -> bool:
    if len(words) not in (2, 3) or any(word.startswith(",") or word.endswith(",") for word in words):
        return False
    stamp = stamp_of(words[-2])
    return is_number(words[-2]) or (stamp is not None and not stamp.date)


def _patterns(lines: Sequence[str]) -> tuple[str, ...]:
    """Order the patterns by what the first line of data shows, since that line must have an ID."""
    usual = _AT_SPACES, _AT_COMMAS, _AT_ANY_SPACE
    first = next((line for line in lines if _words(line, usual)), "")
    spaced = _words(first, [_AT_SPACES])
    return usual if "," not in first.partition(";")[0] or (len(spaced) == 3 and _is_reading(spaced)) else usual[1:]


def is_calibration_file(path: Path, grid: Grid, subject: Subject) -> bool:
    """Tell whether the first line of data is a reading, where a table would have a header."""
    patterns = _patterns(grid.first)
    lines = list(filter(None, (_words(line, patterns) for line in grid.first)))
    if not lines:  # This is a long comment, or the rows of a table whose first column is empty.
        return bool(grid.first) and all(line.count(";") < 2 or " " in line.strip() for line in grid.first)
    first = lines[0]
    if path.suffix.lower() in _SUFFIXES and _has_comments(grid) and 2 * sum(map(_is_reading, lines)) > len(lines):
        return True  # A line that is no reading is then refused by its number.
    if len(first) != 3 or not _is_reading(first) or not is_number(first[2]):
        return False
    if subject.find(first[0]) is None and (is_label(first[0]) or is_time(first[0]) or names_ids(first[0])):
        return False
    may_be_header = all(subject.find(word) is not None for word in first[1:])
    repeats_id = any(len(words) == 2 or words[0] == first[0] for words in lines[1:])
    if _AT_SPACES in patterns:
        return repeats_id or not may_be_header
    # With commas, the lines could also be a CSV table, with a header of IDs or with two samples beside each ID.
    if _has_comments(grid):
        return True
    if may_be_header or subject.find(first[0]) is None or not all(map(_is_reading, lines)):
        return False
    return repeats_id or ":" in first[1] or path.suffix.lower() in _SUFFIXES


def _has_comments(grid: Grid) -> bool:
    return any(line.startswith(";") for line in grid.first)


def headless_readings(path: Path, table: Arrangement) -> Grid | None:
    """Return a long table, if one with three columns and no header has an ID, a time and a value in each row.

    It has if the file is named as calibration files are, or if all its rows have the same time. Otherwise each row is
    an ID and two samples, and the table gets a note.
    """
    if table.header[1] or table.found.ids != 0 or len(table.headers) != len(_HEADER[1]):
        return None
    times = [cell_at(row, 1) for row in table.body]
    one_time = len(set(times)) == 1 and (len(times) > 1 or times[0] == "0")
    if not (one_time or path.suffix.lower() in _SUFFIXES):
        table.notes.append(f"{path} has no header, so each row was read as an ID and its values in two samples.")
        return None
    long = Listed([_HEADER, *table.grid.rows(table.after)])
    long.delimiter = table.grid.delimiter
    long.mark = table.grid.mark
    return long


def as_long_table(path: Path, encoding: str | None) -> Grid:
    with open_grid(path, lambda _: (False,), encoding, None, "", whole_lines=True) as lines:
        return Listed([_HEADER, *_readings(path, lines.rows())])


def _readings(path: Path, lines: list[Row]) -> Iterator[Row]:
    patterns = _patterns([line for _, (line,) in lines])
    name = None
    for number, (line,) in lines:
        words = _words(line, patterns)
        if not words:
            continue
        name = words[0] if len(words) == 3 else name
        if name is None or not _is_reading(words):
            raise InputError(
                f"{path}, line {number}: '{printable(line.strip(), 40)}' is not a line of a calibration file. Expected "
                "an ID, a time and a value, as in 'J1 6:30 45.2'."
            )
        yield number, [name, *words[-2:]]
