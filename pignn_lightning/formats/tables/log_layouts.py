"""Finding the times, the sensors and the values in a log: a table of readings by ID, or a telemetry export by tag."""

import re
from dataclasses import dataclass, field, replace
from pathlib import Path

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.arrangements import Arrangement, ByRows, Wide
from pignn_lightning.formats.tables.gaps import ANNOTATIONS
from pignn_lightning.formats.tables.grids import Grid, Row
from pignn_lightning.formats.tables.layout import (
    END_WORDS,
    SAMPLE_WORDS,
    HeaderMatch,
    cell_at,
    clean,
    find_layout,
    first_word,
    header_words,
    identify,
    is_label,
    is_number,
    is_time,
    names_ids,
    respelled,
    split_value,
)
from pignn_lightning.formats.tables.quality import FLAG_WORDS, is_quality
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.formats.tables.time_columns import looks_like_a_time
from pignn_lightning.formats.tables.titles import QUANTITY_WORDS
from pignn_lightning.formats.tables.units import is_unit, split_unit

_NAME_WORDS = {"tag", "tagname", "sensor", "logger", "meter", "channel", "id", "name", "element", "location", "point"}
_NAME_WORDS |= {"site", "signal", "variable", "hydrant"}
_VALUE_WORDS = ({"value", "values", "reading", "readings", "val"}, {"mean", "average", "avg"})
_TEST_WORDS = {"test", "trial"}
_COUNTER_WORDS = {"record", "rec", "recno", "row", "no", "seq", "result", "table"}
#: A header of these words alone names no element.
_COMPANION_WORDS = FLAG_WORDS | {"data", "value", "code", "status", "state", "unit", "units", "uom", "opc"}


@dataclass(frozen=True)
class LogLayout:
    """The positions of a log's columns.

    A wide table has `elements`. The others have `ids`, and a long one has labels too.
    """

    arrangement: Arrangement
    values: list[int]
    labels: list[int]
    ignored: list[int]
    elements: list[int] = field(default_factory=list)  # This has the element of each column of values.
    ids: int | None = None
    #: This maps columns of values to the column that holds their unit.
    unit_columns: dict[int, int] = field(default_factory=dict)
    #: This maps each column of flags to the columns of values that it judges.
    qualities: dict[int, list[int]] = field(default_factory=dict)
    unlisted: list[str] = field(default_factory=list)  # These headers of values are not listed tags.

    @property
    def companions(self) -> set[int]:
        """Return the columns that say something about the values: their flags and their units."""
        return {*self.qualities, *self.unit_columns.values()}

    @property
    def transposed(self) -> bool:
        return self.ids is not None and not self.labels


def names_samples(header: str) -> bool:
    words = header_words(header)
    named = first_word(header) in SAMPLE_WORDS or not _TEST_WORDS.isdisjoint(words)
    return named and not is_time(header) and not re.search(r"\d", header)


def element_of(cell: str, subject: Subject) -> tuple[int | None, str | None]:
    """Return the element or tag that a cell names, and any unit after it."""
    element, unit = identify(cell, subject)
    if element is None:  # The cell may have a no-break space, or two spaces for one.
        element, unit = identify(" ".join(cell.split()), subject)
    if element is None:
        return respelled(cell, subject), None
    return element, unit


class _WideLog(Wide):
    def _is_timing(self, header: str) -> bool:
        return super()._is_timing(header) or names_samples(header)

    def _is_spare(self, position: int) -> bool:
        header = self.headers[position]
        if position == 0 and all(looks_like_a_time(cell_at(row, 0)) for row in self.body):
            return False
        counts_rows = header == "#" or (first_word(header) in _COUNTER_WORDS and not re.search(r"\d", header))
        return super()._is_spare(position) or counts_rows or _holds_flags(self, position)


def _holds_flags(table: Arrangement, position: int) -> bool:
    header = table.headers[position]
    cells = [cell_at(row, position) for row in table.body]
    is_state = table.subject.what == "statuses" and first_word(header) in ("status", "state")
    return not is_state and is_quality(header, cells)


def _wide_layout(table: Arrangement, chosen: dict[int, int], labels: list[int], rest: list[int]) -> LogLayout:
    """Return the layout of a wide table, with the flags and units among `rest`. `chosen` places each element."""
    flags = [position for position in rest if _holds_flags(table, position)]
    units = [position for position in rest if _holds_units(table, position)]
    unit_columns = {value: unit for unit, values in _companions(table, chosen, units).items() for value in values}
    qualities = _companions(table, chosen, flags)
    return LogLayout(
        table, list(chosen.values()), labels, rest, list(chosen), unit_columns=unit_columns, qualities=qualities
    )


def _holds_units(table: Arrangement, position: int) -> bool:
    return header_words(table.headers[position])[-1:] in (["unit"], ["units"], ["uom"])


def _companions(table: Arrangement, chosen: dict[int, int], positions: list[int]) -> dict[int, list[int]]:
    """Match columns of flags, or of units, to the columns of values that they describe.

    One such as 'J1 quality' describes the element that it names. Those that name none each describe the values on
    their left, and a single one describes its whole row.
    """
    unnamed = [position for position in positions if _COMPANION_WORDS.issuperset(header_words(table.headers[position]))]
    owners = {position: _owner(table.headers[position], table.subject) for position in positions}
    unnamed = [position for position in unnamed if owners[position] is None]
    values = sorted(chosen.values())
    described = {}
    for position in positions:
        element = owners[position]
        if element in chosen:
            described[position] = [chosen[element]]
        elif unnamed == [position]:
            described[position] = values
        elif position in unnamed:
            described[position] = [value for value in values if value < position][-1:]
    return described


def _owner(header: str, subject: Subject) -> int | None:
    """Return the element that the header names before its last words, as in 'J1 quality' or 'PT_1.QualityCode'."""
    cuts = [match.start() for match in re.finditer(r"[\W_]+|(?<=[^\W_])(?=[A-Z][a-z])", header)]
    for cut in reversed(cuts):
        if not _COMPANION_WORDS.issuperset(header_words(header[cut:])):
            break
        if (element := element_of(header[:cut], subject)[0]) is not None:
            return element
    return None


def log_fit(head: list[Row], subject: Subject) -> tuple[bool, int, int]:
    """Score a delimiter or a sheet, as `layout.fit` does."""
    cells = [clean(cell) for _, row in head for cell in row]
    known = sum(identify(cell, subject)[0] is not None for cell in cells)
    values = sum(is_number(split_value(cell)[0]) or cell.lower() in subject.words for cell in cells)
    return not (known and values), -values - known, -max((len(row) for _, row in head), default=0)


def layout_of(path: Path, grid: Grid, subject: Subject, forced: str | None, wide_first: bool = False) -> LogLayout:
    """Find a log's layout. With `wide_first`, a first row that names any element is the header of a wide table."""
    if wide_first and any(element_of(clean(cell), subject)[0] is not None for cell in grid.head[0][1]):
        forced = "wide"
    if forced in (None, "long") and (found := _long_header(grid.head, subject)):
        return _long(Arrangement(path, grid, found, subject, None))
    if subject.kind == "tag" and forced != "transposed" and (found := _header_of_tags(grid.head, subject)):
        return _wide_export(Arrangement(path, grid, found, subject, None))
    found = HeaderMatch(grid.head[0]) if wide_first and forced else find_layout(grid.head, subject, forced, str(path))
    if found.ids is None:
        wide = _WideLog(path, grid, found, subject, None)
        chosen, labels, ignored = wide.columns()
        _check_one_clock(wide, list(chosen.values()))
        return _wide_layout(wide, chosen, labels, ignored)
    rows = ByRows(path, grid, found, subject, None, forced)
    positions = rows.positions
    if not rows.labels:  # A sample whose first cells are all gaps is still a sample.
        positions = sorted(positions + [p for p in rows.ignored if _is_moment(rows.headers[p])])
    ignored = [position for position in rows.ignored if position not in positions]
    unit = _named(rows, ignored, "unit", "units")
    unit_columns = {} if unit is None else dict.fromkeys(positions, unit)
    return LogLayout(rows, positions, rows.labels, ignored, ids=rows.ids, unit_columns=unit_columns)


def single_logger_layout(path: Path, grid: Grid, subject: Subject) -> LogLayout | None:
    """Find the layout of one logger's file, whose header names no element and whose own name does."""
    element = _element_in_name(path.stem, subject)
    header = None if element is None else next((row for row in grid.head if _heads_times(row, grid.head)), None)
    if element is None or header is None:
        return None
    headers = list(map(clean, header[1]))
    if any(element_of(cell, subject)[0] is not None for cell in headers) or _long_header(grid.head, subject):
        return None
    table = Arrangement(path, grid, HeaderMatch(header), subject, None)
    labels, rest = _with_labels(table, list(range(len(headers))))
    layout = _long_values(table, labels, rest)
    if subject.kind == "tag":
        table.take_common_unit()
    table.notes.append(
        f"{path}: by the file's name, column '{printable(headers[layout.values[0]], 31)}' was read as "
        f"{subject.kind} {subject.names[element]}."
    )
    return replace(layout, elements=[element])


def _heads_times(row: Row, head: list[Row]) -> bool:
    """Tell whether a row is a header with a column of times, and not a line such as 'Start time,2024-05-01'."""
    cells = list(filter(None, map(clean, row[1])))
    columns = [position for position, cell in enumerate(row[1]) if is_time(clean(cell))]
    below = (cell_at(later, position) for later in head if later[0] > row[0] for position in columns)
    return len(cells) > 1 and not any(map(_is_moment, cells)) and any(map(_is_moment, below))


def _element_in_name(stem: str, subject: Subject) -> int | None:
    """Find the one element that a name such as 'J12' or 'logger_J12_May' holds. A number must be the whole name."""
    if (element := subject.find(stem)) is not None:
        return element
    parts = re.split(r"([\s_.-]+)", stem)
    words = range(0, len(parts), 2)
    runs = ("".join(parts[first : last + 1]) for first in words for last in words if first <= last)
    found = [run for run in runs if not run.isdecimal() and subject.find(run) is not None]
    longest = {run for run in found if not any(run != other and run in other for other in found)}
    return subject.find(longest.pop()) if len(longest) == 1 else None


def _is_moment(cell: str) -> bool:
    return is_number(cell) or looks_like_a_time(cell)


def _named(table: Arrangement, positions: list[int], *words: str) -> int | None:
    return next((p for p in positions if first_word(table.headers[p]) in words), None)


def _labels_rows(header: str, cells: list[str]) -> bool:
    """Tell whether a column labels the rows.

    'min' is a time only where it counts, and not where it is the least reading of a period.
    """
    if header.lower() == "min" and not all(cell.isdecimal() for cell in cells):
        return False
    by_name = is_label(header, or_open=False) or is_time(header) or names_samples(header)
    return by_name or (any(cells) and all(looks_like_a_time(cell) for cell in cells if cell))


def _long_header(head: list[Row], subject: Subject) -> HeaderMatch | None:
    """Return a header that names no element, above a column of labels and one of IDs."""
    for place, row in enumerate(head[:-1]):
        headers = [clean(cell) for cell in row[1]]
        body = head[place + 1 :]
        if any(identify(header, subject)[0] is not None for header in headers):
            return None
        if headers[0] in ANNOTATIONS or sum(map(bool, headers)) < 3 or any(map(_is_moment, headers)):
            continue
        columns = [[cell_at(below, position) for below in body] for position in range(len(headers))]
        others = [p for p, header in enumerate(headers) if not _labels_rows(header, columns[p])]
        if not 2 <= len(others) < len(headers):
            continue
        candidates = []
        for position in others:
            hits = sum(element_of(cell, subject)[0] is not None for cell in columns[position])
            titled = names_ids(headers[position]) or not _NAME_WORDS.isdisjoint(header_words(headers[position]))
            worded = any(re.search(r"[^\W\d_]", cell) for cell in columns[position])
            decimals = any(is_number(cell) and not cell.isdecimal() for cell in columns[position])
            if (titled and (hits or not decimals)) or (hits and worded):
                candidates.append((bool(hits), worded, titled, -position))
        if candidates:
            return HeaderMatch(row, -max(candidates)[-1])
    return None


def _with_labels(table: Arrangement, positions: list[int]) -> tuple[list[int], list[int]]:
    """Return those of the positions that label the rows, and the rest."""
    headers = table.headers
    labels = [p for p in positions if _labels_rows(headers[p], [cell_at(row, p) for row in table.body])]
    labels = [p for p in labels if not is_quality(headers[p], [])]
    if any(header.lower() in ("max", "maximum") for header in headers):
        labels = [p for p in labels if headers[p].lower() != "min"]
    labels += [p for p in positions if p not in labels and labels and first_word(headers[p]) in END_WORDS]
    return table.with_qualifiers(labels, [p for p in positions if p not in labels])


def _long(table: Arrangement) -> LogLayout:
    labels, rest = _with_labels(table, [p for p in range(len(table.headers)) if p != table.found.ids])
    return _long_values(table, labels, rest)


def _long_values(table: Arrangement, labels: list[int], rest: list[int]) -> LogLayout:
    """Choose the one column of values among `rest`."""
    subject = table.subject
    headers = table.headers
    words = {p: set(header_words(headers[p])) for p in rest}
    flags = [p for p in rest if _holds_flags(table, p) and len(rest) > 1]
    unit = _named(table, rest, "unit", "units", "uom")
    usable = [p for p in rest if p not in (*flags, unit) and _NAME_WORDS.isdisjoint(words[p])]
    choices = (
        [p for p in usable if subject.kind != "tag" and subject.is_about(headers[p])],
        *([p for p in usable if wanted & words[p]] for wanted in _VALUE_WORDS),
        [p for p in usable if subject.kind == "tag" and QUANTITY_WORDS & words[p]],
        [p for p in usable if table.content(p) == "values" and _COUNTER_WORDS.isdisjoint(words[p])],
        usable,
    )
    values = next((choice for choice in choices if len(choice) == 1), None)
    if values is None:
        found = listing(f"'{printable(headers[p], 31)}'" for p in next(filter(None, choices), []))
        problem = f"several columns that could hold its values: {found}" if found else "no column of values"
        raise InputError(f"{table.path} has {problem}. Give the one to read the header 'value'.")
    table.take_unit_in_title(values[0])
    ignored = [p for p in rest if p not in values]
    qualities = dict.fromkeys(flags, values)
    unit_columns = {} if unit is None else dict.fromkeys(values, unit)
    return LogLayout(
        table, values, labels, ignored, [], table.found.ids, unit_columns=unit_columns, qualities=qualities
    )


def _check_one_clock(table: Arrangement, values: list[int]) -> None:
    """Refuse a second column of times among the values, which `side_by_side.py` could not give to a logger."""
    columns = ([cell_at(row, position) for row in table.body] for position in range(len(table.headers)))
    clocks = {position: cells for position, cells in enumerate(columns) if re.search(r"\d:\d\d", cells[0])}
    for position, cells in clocks.items():
        first = min(clocks)
        if any(first < p < position for p in values) and position < max(values, default=0) and cells != clocks[first]:
            raise InputError(
                f"{table.place(position)}: this is a second column of times. If the values after it have these times, "
                "head and write it as the first one is. If not, remove it."
            )


def _header_of_tags(head: list[Row], subject: Subject) -> HeaderMatch | None:
    """Return the row with the most tags, unless they run down a column."""
    counts = [sum(identify(clean(cell), subject)[0] is not None for cell in cells) for _, cells in head]
    most = max(counts)
    if not most:
        return HeaderMatch(max(head, key=lambda row: sum(bool(cell.strip()) for cell in row[1])))
    row = head[counts.index(most)]
    down = most == 1 and any(map(_is_moment, map(clean, row[1][1:]))) and counts.index(most) > 0
    return None if down else HeaderMatch(row)


def _wide_export(table: Arrangement) -> LogLayout:
    chosen: dict[int, int] = {}
    for position, header in enumerate(table.headers):
        element, unit = element_of(header, table.subject)
        if element is not None and unit and table.subject.names[element] in table.headers:
            continue  # Beside the column 'Mill', 'Mill (m)' is another tag.
        if element in chosen:
            raise InputError(
                f"{table.place(position)}: tag {printable(header)} is already in column {chosen[element] + 1}."
            )
        if element is not None:
            chosen[element] = position
    _check_one_clock(table, list(chosen.values()))
    others = [p for p, header in enumerate(table.headers) if p not in chosen.values()]
    labels, rest = _with_labels(table, others)
    if not labels and others[:1] == [0] and not table.headers[0]:
        labels = [0]
        rest = rest[1:]
    rest = [p for p in rest if table.headers[p] or table.content(p) != "empty"]
    layout = _wide_layout(table, chosen, labels, rest)
    unlisted = [table.headers[p] for p in rest if table.headers[p] and p not in layout.companions]
    return replace(layout, unlisted=[split_unit(h)[0] if is_unit(split_unit(h)[1] or "") else h for h in unlisted])
