"""Splitting a table in which loggers stand side by side, each with times of its own, into a table for each."""

import re
from itertools import groupby, takewhile
from typing import NamedTuple

from pignn_lightning.formats.tables.grids import Grid, Listed, Row
from pignn_lightning.formats.tables.layout import (
    cell_at,
    clean,
    header_words,
    identify,
    is_number,
    is_time,
    plain_digits,
)
from pignn_lightning.formats.tables.spare_times import PLAIN_TIME_WORDS
from pignn_lightning.formats.tables.stamps import Stamp, half_of_day, stamp_of, stamp_of_number
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.formats.tables.time_columns import looks_like_a_time

_COPY_NUMBER = r"^Unnamed: \d+$|(?<=[a-zA-Z)\]])[\s._]?\d+$"  # Pandas reads a second column 'time' as 'time.1'.
_NAMED_TIME = r"(?i)(.+?)[\s._]+(time|timestamp)"  # WinCC heads a tag's columns 'PT1 Time' and 'PT1 ValueY'.


class _TimeColumn(NamedTuple):
    position: int
    title: str  # This is the nearest text above its times.
    first_row: int
    cells: list[str]  # These are its times among the table's first rows.


class Part(NamedTuple):
    """The columns of one logger, or of several that share their times."""

    columns: slice
    times: list[_TimeColumn]  # A date and a time of day are two columns.


def parts_of(head: list[Row], subject: Subject) -> list[Part]:
    """Return the parts of such a table, or nothing for any other table.

    Its header names an element, and columns of values lie between its columns of times, which are all written alike.
    The times of every part come before its values, or else those of every part come after them.
    """
    width = max(len(cells) for _, cells in head)
    columns = [_time_column(head, position, subject) for position in range(width)]
    runs = [list(filter(None, run)) for _, run in groupby(columns, key=bool)]
    groups = [run for run in runs if run]
    if len(groups) < 2 or len(set(map(_form, groups))) > 1:
        return []
    if not all(_is_own_time(head, group, groups[0]) for group in groups[1:]):
        return []
    starts = [group[0].position for group in groups]
    ends = [group[-1].position + 1 for group in groups]
    first_row = min(group[0].first_row for group in groups)
    if not any(_names_element(clean(cell), subject) for row in head if row[0] < first_row for cell in row[1]):
        return []
    data = [row for row in head if row[0] >= first_row]
    filled = [position for position in range(width) if any(cell_at(row, position) for row in data)]
    if filled[-1] >= ends[-1]:
        cuts = starts[1:]
    elif filled[0] < starts[0]:
        cuts = ends[:-1]
    else:
        return []
    bounds = zip([0, *cuts], [*cuts, None], groups, strict=True)
    return [Part(slice(start, stop), group) for start, stop, group in bounds]


def _time_column(head: list[Row], position: int, subject: Subject) -> _TimeColumn | None:
    """Describe a column that ends in times, or in numbers under a header of time. Return None for any other."""
    filled = [(row[0], cell) for row in head[::-1] if (cell := cell_at(row, position))]
    if not filled:
        return None
    in_numbers = is_number(filled[0][1])
    timed = list(takewhile(lambda each: (is_number if in_numbers else _is_time_or_half)(each[1]), filled))
    title = filled[len(timed)][1] if len(timed) < len(filled) else ""
    names_time = is_time(re.sub(_COPY_NUMBER, "", title)) and subject.find(title) is None
    if not timed or (in_numbers and not names_time):
        return None
    return _TimeColumn(position, title, timed[-1][0], [cell for _, cell in timed[::-1]])


def _is_time_or_half(cell: str) -> bool:
    return looks_like_a_time(cell) or half_of_day(cell) is not None


def _form(group: list[_TimeColumn]) -> tuple[bool, bool, tuple[str, ...]]:
    """Return whether the times have a date, whether they have a time of day, and the words above any plain numbers."""
    stamps = list[Stamp]()
    words = list[str]()
    for column in group:
        found = list(filter(None, map(_stamp, column.cells)))
        stamps += found
        if not found:
            words += header_words(column.title)
    return any(stamp.date for stamp in stamps), any(stamp.form != "date" for stamp in stamps), tuple(words)


def _stamp(cell: str) -> Stamp | None:
    return stamp_of_number(float(plain_digits(cell).replace(",", "."))) if is_number(cell) else stamp_of(cell)


def _is_own_time(head: list[Row], group: list[_TimeColumn], first: list[_TimeColumn]) -> bool:
    """Tell whether the header suits the time of a reading, as 'received' does not. It may also name the logger."""
    beside = {row[0]: cell_at(row, group[-1].position + 1) for row in head}
    titles = [cell for number, cell in beside.items() if number < group[0].first_row]
    if any(beside.values()) and not any(titles):  # The logger's name stands over its times.
        return True
    titles += [cell_at(row, group[0].position - 1) for row in head if row[0] < group[0].first_row]
    known = PLAIN_TIME_WORDS.union(*map(header_words, [first[0].title, *titles]))
    return known.issuperset(header_words(re.sub(_COPY_NUMBER, "", group[0].title)))


def _names_element(cell: str, subject: Subject) -> bool:
    named = re.fullmatch(_NAMED_TIME, cell)
    return identify(named[1] if named else cell, subject)[0] is not None


def share_times(parts: list[Part]) -> bool:
    """Tell whether all the parts have the same times in the table's first rows."""
    return len({tuple(cell for column in part.times for cell in column.cells) for part in parts}) == 1


def split(grid: Grid, parts: list[Part]) -> list[Grid]:
    """Return a grid for each part."""
    rows = grid.rows()
    grids = list[Grid]()
    for part in parts:
        own = [(number, cells[part.columns]) for number, cells in rows]
        for number, cells in own:
            if number < part.times[0].first_row:
                _name_the_values(cells, part)
        listed = Listed(own)
        listed.first_column = part.columns.start
        listed.delimiter = grid.delimiter
        listed.mark = grid.mark
        listed.zone = grid.zone
        listed.durations = grid.durations
        listed.notes = grid.notes
        grids.append(listed)
    return grids


def _name_the_values(cells: list[str], part: Part) -> None:
    """Change a row of a part's header, so that a logger's name stands over its values and not over its times."""
    places = [column.position - part.columns.start for column in part.times]
    after = places[-1] + 1
    cells += [""] * (after + 1 - len(cells))
    first = cells[places[0]].strip()
    named = re.fullmatch(_NAMED_TIME, first)
    if named and cells[after].strip().lower().startswith(f"{named[1].lower()} value"):
        cells[places[0]] = named[2]
        cells[after] = named[1]
    elif not any(cells[after:]) and places[0] == 0 and not is_time(first):
        cells[0] = ""
        cells[after] = first
    for place in places:
        bare = re.sub(_COPY_NUMBER, "", cells[place])
        if not bare or is_time(bare):
            cells[place] = bare
