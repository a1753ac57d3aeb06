"""EPANET's calibration files: lines of an ID, a time and a value. The ID may be left out where it repeats."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.grids import Grid, Listed, Row, open_grid
from pignn_lightning.formats.tables.layout import is_label, is_number, is_time, names_ids
from pignn_lightning.formats.tables.stamps import stamp_of
from pignn_lightning.formats.tables.subjects import Subject

_HEADER: Row = 0, ["ID", "elapsed hours", "value"]


def _words(line: str) -> list[str]:
    return line.partition(";")[0].split()


def _is_reading(words: Sequence[str]) -> bool:
    stamp = stamp_of(words[-2]) if len(words) in (2, 3) else None
    return len(words) in (2, 3) and (is_number(words[-2]) or (stamp is not None and not stamp.date))


def is_calibration_file(grid: Grid, subject: Subject) -> bool:
    """Tell whether the first line of data is a reading, where a table would have a header."""
    lines = list(filter(None, map(_words, grid.first)))
    if not lines:  # This is a long comment, or the rows of a table whose first column is empty.
        return bool(grid.first) and all(line.count(";") < 2 or " " in line.strip() for line in grid.first)
    first = lines[0]
    if len(first) != 3 or not _is_reading(first) or not is_number(first[2]):
        return False
    if subject.find(first[0]) is None and (is_label(first[0]) or is_time(first[0]) or names_ids(first[0])):
        return False
    if any(len(words) == 2 or words[0] == first[0] for words in lines[1:]):
        return True
    return any(subject.find(word) is None for word in first[1:])


def as_long_table(path: Path, encoding: str | None) -> Grid:
    with open_grid(path, lambda _: (False,), encoding, None, "", whole_lines=True) as lines:
        return Listed([_HEADER, *_readings(path, lines.rows())])


def _readings(path: Path, lines: list[Row]) -> Iterator[Row]:
    name = None
    for number, (line,) in lines:
        if not (words := _words(line)):
            continue
        name = words[0] if len(words) == 3 else name
        if name is None or not _is_reading(words):
            raise InputError(
                f"{path}, line {number}: '{printable(line.strip(), 40)}' is not a line of a calibration file. Expected "
                "an ID, a time and a value, as in 'J1 6:30 45.2'."
            )
        yield number, [name, *words[-2:]]
