"""Reading samples out of each layout: wide, transposed and long."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.conversions import Conversion
from pignn_lightning.formats.tables.grids import CellBlock, Grid, Row
from pignn_lightning.formats.tables.labels import Spellings, check_spelling
from pignn_lightning.formats.tables.layout import (
    END_WORDS,
    SAMPLE_WORDS,
    HeaderMatch,
    cell_at,
    clean,
    first_word,
    identify,
    is_label,
    is_number,
    is_time,
    is_unit_of_value,
    respelled,
    split_value,
    units_in,
    unknown_id,
)
from pignn_lightning.formats.tables.numbers import BARE_CELL, TOTALS, Numbers
from pignn_lightning.formats.tables.quality import is_quality, says_bad
from pignn_lightning.formats.tables.stamps import qualifier_of, stamp_of, weekday_of, zone_name_in, zone_named
from pignn_lightning.formats.tables.subjects import Floats, Subject
from pignn_lightning.formats.tables.time_columns import looks_like_a_time, names_days
from pignn_lightning.formats.tables.titles import UNIT_KEY, ZONE_KEY, stated_above, suits, unit_in_title
from pignn_lightning.formats.tables.units import is_percent, is_unit, split_unit, units_of_headers
from pignn_lightning.wording import agreeing, named

#: Samples are values [samples, elements] in SI units, with the columns of their labels.
Samples = tuple[Floats, list[list[str]]]

_BLOCK_VALUES = 400_000
REMARKS = {"note", "notes", "remark", "remarks", "comment", "comments", "description", "tag", "unit", "units"}
ATTRIBUTES = {"elevation", "elev", "x", "y", "length", "diameter", "roughness", "demand", "head", "level", "status"}
ATTRIBUTES |= {"pressure", "flow", "velocity", "speed", "setting", "pattern", "node", "from", "to", "year", "zone"}


class Arrangement:
    """The header of a table, and the way in which its samples are laid out.

    `given`, `label_headers`, `row_numbers` and `notes` are whole once `samples` has been gone through.
    """

    def __init__(self, path: Path, grid: Grid, found: HeaderMatch, subject: Subject, decimal: str | None) -> None:
        self.path = path
        self.grid = grid
        self.subject = subject
        self.decimal = decimal
        self.header = found.header
        self.found = found
        self.body = [row for row in grid.head if row[0] > found.header[0]]
        self.headers = [clean(cell) for cell in found.header[1]] or [""] * len(self.body[0][1])
        self.given = np.zeros(len(subject.names), dtype=bool)
        self.label_headers: list[str] = []
        self.notes: list[str] = []
        self.row_numbers: list[int] = []  # If the labels may be times, this has each sample's row in the file.
        self.after = found.header[0]
        self.units = units_of_headers(self.headers)
        self.units_above = False
        self.above = [row for row in grid.head if row[0] < found.header[0]]
        self.took_from_above = False
        self.common_unit: str | None = None  # A line above the table may give this to all values that name no other.
        self._take_header_rows()
        if not self.body:
            raise InputError(f"{path} needs a header and at least one row of values. {subject.example()}")
        unit = stated_above(self.above, UNIT_KEY)
        if unit and all(suits(unit, dimension) for dimension in set(subject.dimensions)):
            self.take_common_unit()

    def take_common_unit(self) -> None:
        """Give the values the unit of a line such as 'Units: m3/h' above the table, if there is one."""
        unit = stated_above(self.above, UNIT_KEY)
        if unit and is_unit_of_value(unit) and not self.common_unit:
            self.common_unit = unit
            self.took_from_above = True
            self.notes.append(f"{self.path}: values that name no unit were read in {unit}, as a line above them says.")

    def take_unit_in_title(self, position: int) -> None:
        """Take the unit of a column that is headed by what it holds, as 'Flow m3/h' is, and not by an ID."""
        title = self.headers[position]
        unit = unit_in_title(title)
        if unit and self.units.get(position) in (None, split_unit(title)[1]):
            self.units[position] = unit

    def _take_header_rows(self) -> None:
        """Take the units from a row beside the header, and pass over the other rows that describe the columns."""
        described = self.body[: self._count_header_rows()]
        units = next(filter(None, map(self._units_in, described)), None)
        if units is None:
            units = self._units_above()
        titles = [(position, clean(cell)) for _, cells in described for position, cell in enumerate(cells)]
        in_titles = {position: unit for position, title in titles if (unit := unit_in_title(title))}
        self.units = in_titles | self.units | (units or {})
        with_flags = [row for row in described if self._name_flags(row)]
        unused = [str(row[0]) for row in described if not self._names_units(row) and row not in with_flags]
        if unused:
            were = agreeing(len(unused), "has no time or values, and was", "have no time or values, and were")
            self.notes.append(f"{self.path}: {named('row', unused)} {were} passed over.")
        if described:
            self.after = described[-1][0]
            del self.body[: len(described)]

    def _names_units(self, row: Row) -> bool:
        return self._units_in(row) is not None or any(unit_in_title(clean(cell)) for cell in row[1])

    def _units_above(self) -> dict[int, str] | None:
        """Return the units in a row that says 'units', or in one right above the header that is as wide."""
        for row in reversed(self.above):
            adjoins = row is self.above[-1]
            as_wide = len(row[1]) == len(self.headers)
            headed = any(re.fullmatch(UNIT_KEY, clean(cell), re.IGNORECASE) for cell in row[1])
            is_one_for_all = headed and len(self.headers) > 2 and not any(map(clean, row[1][2:]))
            if is_one_for_all or not (headed or (adjoins and as_wide)):
                continue
            units = self._units_in(row) if headed and as_wide else units_in(row)
            if units is not None and any(map(is_unit_of_value, row[1])):
                self.units_above = adjoins
                self.took_from_above = True
                return units
        return None

    def _name_flags(self, row: Row) -> bool:
        """Name the columns that a second header row calls 'quality' after their element. Tell whether there are any."""
        positions = [p for p in range(1, len(self.headers)) if is_quality(cell_at(row, p), [])]
        for position in positions:
            owner = split_unit(self.headers[position] or self.headers[position - 1])[0]
            self.headers[position] = f"{owner} {cell_at(row, position)}"
        return bool(positions)

    def _count_header_rows(self) -> int:
        """Count the rows under the header that hold no data.

        They are a row of units, rows of words above it, and rows with a word in the column of times.
        """
        count = 0
        for place, row in enumerate(self.body):
            if self.subject.find(cell_at(row, self.found.ids or 0)) is not None:
                break
            has_values = any(self._is_value(clean(cell)) for cell in row[1])
            if self._units_in(row) is not None or self._lacks_time(place, has_values):
                count = place + 1
            elif has_values or count or any(stamp_of(cell) for cell in row[1]):
                break
        return count

    def _lacks_time(self, place: int, has_values: bool) -> bool:
        """Tell whether a row has no time where later rows do. Only in a log may such a row hold numbers."""
        columns = [p for p, header in enumerate(self.headers) if is_time(header)]
        if self.subject.logged and looks_like_a_time(cell_at(self.body[-1], 0)):
            columns.append(0)  # Its header may be blank, or say what the header's other cells are, as 'Tag' does.
        if self.found.ids is not None or not columns or (has_values and not self.subject.logged):
            return False
        cells = [cell_at(row, columns[0]) for row in self.body[place:]]
        timed = [bool(re.search(r"\d", cell) or stamp_of(cell) or weekday_of(cell) is not None) for cell in cells]
        return not timed[0] and timed[-1] and bool(cells[0] or not has_values)

    def _units_in(self, row: Row) -> dict[int, str] | None:
        """Return the units by position, if this is a row of units. Some of them may be unknown to us."""
        cells = {position: clean(cell).removeprefix("(").removesuffix(")") for position, cell in enumerate(row[1])}
        if any(self._is_value(cell) or re.search(r"\d:\d\d", cell) for cell in cells.values()):
            return None
        if (units := units_in(row)) is not None:
            return units
        headed = first_word(cells[0]) in ("unit", "units", "uom", "ts") or cells[0] in ("s", "h")
        if headed or any(map(is_unit_of_value, list(cells.values())[1:])):
            return {position: cell.strip("[]") for position, cell in cells.items() if cell not in ("", "-")}
        return None

    def _is_value(self, cell: str) -> bool:
        number = cell.removesuffix("%") if self.subject.shares or self.subject.logged else cell
        return is_number(split_value(number)[0]) or (bool(cell) and cell.lower() in self.subject.words)

    def _is_timing(self, header: str) -> bool:
        return self.subject.timed and (is_time(header) or first_word(header) in END_WORDS)

    def qualifiers(self, positions: list[int]) -> list[int]:
        """Return the positions, among those given, of the columns that hold AM and PM, or time zones."""
        return [p for p in positions if qualifier_of(self.headers[p], [cell_at(row, p) for row in self.body])]

    def with_qualifiers(self, labels: list[int], ignored: list[int]) -> tuple[list[int], list[int]]:
        """Move the columns of AM, PM or time zones from `ignored` to `labels`, if the labels have a time."""
        timed = any(self._is_timing(self.headers[p]) for p in labels)
        moved = self.qualifiers(ignored) if timed else []
        return labels + moved, [p for p in ignored if p not in moved]

    def _numbers(self, positions: list[int], texts: list[int]) -> Numbers:
        subject = self.subject
        in_percent = [p for p in positions if is_percent(self.units.get(p, ""))] if subject.shares else None
        return Numbers(self.path, self.grid, self.headers, positions, texts, self.decimal, subject.words, in_percent)

    def content(self, position: int) -> str:
        """Tell whether a column's first cells are "values", "text" or "empty"."""
        cells = [cell_at(row, position) for row in self.body]
        if any(map(self._is_value, cells)):
            return "values"
        return "text" if any(cells) else "empty"

    def label_header(self, position: int) -> str:
        """Return a column's header, with its unit from a row below it, or its time zone from a line above."""
        name = self.headers[position]
        unit = self.units.get(position)
        zone = stated_above(self.above, ZONE_KEY)
        if zone and zone_named(zone) and is_time(name) and split_unit(name)[1] is None and not zone_name_in(name):
            self.took_from_above = True
            return f"{name} ({zone})"
        return f"{name} ({unit})" if unit and is_unit(unit) and split_unit(name)[1] is None else name

    def unit_of(self, position: int) -> str | None:
        """Return the unit of a column of values. A bracket that is part of an ID is none."""
        unit = self.units.get(position)
        header = self.headers[position]
        in_id = self.subject.find(header) is not None and unit == split_unit(header)[1]
        return None if in_id else unit

    def unit_of_values(self, position: int) -> str | None:
        """Return the unit of a column that is not headed by an ID, where a bracket may also hold something else."""
        unit = self.units.get(position, "")
        is_about_flows = self.subject.dimensions[0] == "flow" and self.subject.is_about(self.headers[position])
        return unit if is_unit(unit) or is_percent(unit) or (is_about_flows and "/" in unit) else None

    def place(self, position: int) -> str:
        return f"{self.path}, row {self.header[0]}, column {self.grid.first_column + position + 1}"

    def pass_over(self, positions: list[int]) -> None:
        if names := [f"'{printable(self.headers[p], 31)}'" if self.headers[p] else str(p + 1) for p in positions]:
            self.notes.append(f"{self.path}: {named('column', names)} {agreeing(len(names), 'was', 'were')} not used.")

    def _blocks(self, numbers: Numbers) -> Iterator[tuple[CellBlock, Floats, list[list[str]]]]:
        for block in self.grid.blocks(self.after, max(1, _BLOCK_VALUES // max(len(self.headers), len(self.given)))):
            values, texts = numbers.read(block)
            for position, column in zip(numbers.texts, texts[: max(1, len(self.label_headers))], strict=False):
                totals = [cell for cell in set(column) if cell.lower() in TOTALS and self.subject.find(cell) is None]
                if totals:
                    problem = "looks like a sum of the other rows; remove the row or rename it"
                    raise numbers.error(block.rows()[column.index(totals[0])], position, problem)
            self._refuse_flagged(numbers, block, texts)
            if len(values):
                yield block, values, texts
        numbers.check_unambiguous()

    def _refuse_flagged(self, numbers: Numbers, block: CellBlock, texts: list[list[str]]) -> None:
        """Refuse a value that is flagged as bad. A log would have a gap there, and this table may have none."""
        for position, column in zip(numbers.texts, texts, strict=True):
            if not is_quality(self.headers[position], []) or self.subject.find(self.headers[position]) is not None:
                continue
            if bad := next(filter(says_bad, dict.fromkeys(column)), None):
                problem = "flags a value as bad. Correct the value and its flag, or remove the row"
                raise numbers.error(block.rows()[column.index(bad)], position, problem)

    def samples(self) -> Iterator[Samples]:
        raise NotImplementedError


class Wide(Arrangement):
    """A table with a row for each sample, which is streamed."""

    def samples(self) -> Iterator[Samples]:
        subject = self.subject
        chosen, labels, ignored = self.columns()
        positions = list(chosen.values())
        elements = list(chosen)
        numbers = self._numbers(positions, labels + ignored)
        self.given[elements] = True
        self.label_headers = list(map(self.label_header, labels))
        self.pass_over(ignored)
        sizes, shifts = np.array([self._conversion(chosen[element], element) for element in elements]).T
        for block, found, texts in self._blocks(numbers):
            values = found * sizes
            if shifts.any():
                values += shifts
            for (row, column), unit in numbers.cell_units.items():
                size, shift = subject.conversion(unit, elements[column], self.place(positions[column]))
                values[row, column] = found[row, column] * size + shift
            self._check_units_of_cells(numbers, block, found, elements)
            if elements != list(range(len(self.given))):
                some = values
                values = np.tile(subject.defaults, (len(found), 1))
                values[:, elements] = some
            if fault := subject.fault(values):
                raise numbers.error(block.rows()[fault[0]], chosen[fault[1]], f"must be {fault[2]}")
            if subject.timed and not all(first_word(header) in SAMPLE_WORDS for header in self.label_headers):
                self.row_numbers += [number for number, _ in block.rows()]
            yield values, texts[: len(labels)]

    def _check_units_of_cells(self, numbers: Numbers, block: CellBlock, found: Floats, elements: list[int]) -> None:
        """Refuse a value with no unit, if only other cells of its column say that theirs is not the one in force."""
        for column, unit in {(column, unit) for (_, column), unit in numbers.cell_units.items()}:
            position = numbers.positions[column]
            conversion = self.subject.conversion(unit, elements[column], self.place(position))
            in_force = np.allclose(conversion, (self.subject.factors[elements[column]], 0))
            if in_force or self.unit_of(position) or self.common_unit:
                continue
            for row in np.flatnonzero(found[:, column] > 0).tolist():
                if (row, column) not in numbers.cell_units:
                    place = f"{self.path}, {printable(self.headers[position])}, row {block.rows()[row][0]}"
                    raise InputError(f"{place}: {BARE_CELL}")

    def _conversion(self, position: int, element: int) -> Conversion:
        if unit := self.unit_of(position) or self.common_unit:
            return self.subject.conversion(unit, element, self.place(position))
        return Conversion(self.subject.factors[element])

    def _is_spare(self, position: int) -> bool:
        """Tell whether a column that names no element may be passed over, though it holds values."""
        return first_word(self.headers[position]) in REMARKS

    def columns(self) -> tuple[dict[int, int], list[int], list[int]]:
        """Return the position of each element's values, those of the labels, and those to pass over."""
        subject = self.subject
        chosen = dict[int, int]()
        labels = list[int]()
        ignored = list[int]()
        others = list[int]()
        for position, name in enumerate(self.headers):
            element = identify(name, subject)[0]
            if element is None and labels and self.headers[labels[0]]:  # After a label, this row is surely a header.
                element = respelled(name, subject)
            if element in chosen:
                raise InputError(
                    f"{self.place(position)}: {subject.kind} {printable(name)} is already in "
                    f"column {chosen[element] + 1}."
                )
            if element is not None:
                chosen[element] = position
                if not subject.logged:
                    self._conversion(position, element)
                continue
            content = self.content(position)
            if not name and content == "empty":
                continue
            leads = (
                not chosen and not labels and (not name or not self._is_value(cell_at(self.body[0], position) or "0"))
            )
            if name in subject.others:
                others.append(position)
            elif is_label(name) or self._is_timing(name) or (leads and not self._is_spare(position)):
                labels.append(position)
            elif self._is_spare(position) or (name and content == "text"):
                ignored.append(position)
            elif not name:
                raise InputError(f"{self.place(position)}: this column has values but no {subject.kind} ID.")
            else:
                hint = " If this column labels the samples, call it 'sample'." * (position == 0)
                if subject.logged and position and subject.is_about(name):
                    hint = f" If the file is one logger's, put the {subject.kind}'s ID in its name."
                raise unknown_id(name, subject, self.place(position), hint)
        if others and len(chosen) < len(subject.names):  # Only a table of everything may have other nodes or links.
            raise unknown_id(self.headers[others[0]], subject, self.place(others[0]))
        if not chosen:
            raise InputError(
                f"{self.path}, row {self.header[0]}: the header names no {subject.kind}. {subject.example()}"
            )
        if len(labels) > 1:  # An unnamed column beside a real label is a data frame's index.
            ignored += [p for p in labels if not self.headers[p]]
            labels = [p for p in labels if self.headers[p]]
        labels, ignored = self.with_qualifiers(labels, ignored)
        return chosen, labels, ignored + others


class ByRows(Arrangement):
    """A table with its IDs down a column.

    A transposed table has a column for each sample, and a long one a row for each value.

    Either is gathered in memory.
    """

    def __init__(
        self, path: Path, grid: Grid, found: HeaderMatch, subject: Subject, decimal: str | None, forced: str | None
    ) -> None:
        super().__init__(path, grid, found, subject, decimal)
        assert found.ids is not None
        self.ids = found.ids
        headers = self.headers
        rest = [p for p in range(len(headers)) if p != self.ids and (headers[p] or self.content(p) != "empty")]
        ids = [cell_at(row, self.ids) for row in self.body]
        self.labels = [p for p in rest if is_label(headers[p], or_open=False)] if forced != "transposed" else []
        switches = [p for p in rest if subject.timed and first_word(headers[p]) in ("status", "setting")]
        if forced != "transposed" and (switches or any(subject.is_about(headers[p]) for p in rest)):
            self.labels = [p for p in rest if p in self.labels or self._is_timing(headers[p])]
        if not self.labels and (forced == "long" or (forced is None and len(set(ids)) < len(ids) and self.ids > 0)):
            self.labels = [p for p in rest if p < self.ids] or rest[:-1]
        numeric = [
            p for p in rest if p not in self.labels and self.content(p) == "values" and (p > self.ids or headers[p])
        ]
        named = [p for p in numeric if subject.is_about(headers[p])]
        usable = [p for p in numeric if p in named or first_word(headers[p]) not in ATTRIBUTES | REMARKS]
        self.positions = named if self.labels and named else usable
        if self.labels and not self.positions:
            self.positions = [p for p in numeric if p in switches]
        if not self.positions or (self.labels and len(self.positions) > 1):
            found_there = "no column" if not self.positions else "several columns"
            raise InputError(
                f"{path} has {found_there} of {subject.what} beside its {subject.kind} IDs. {subject.example()}"
            )
        for position in set(named) & set(self.positions):
            self.take_unit_in_title(position)
        ignored = [p for p in rest if p not in self.labels and p not in self.positions]
        self.labels, self.ignored = self.with_qualifiers(self.labels, ignored)

    def samples(self) -> Iterator[Samples]:
        subject = self.subject
        texts = [self.ids, *self.labels, *self.ignored]
        numbers = self._numbers(self.positions, texts)
        self.pass_over(self.ignored)
        found: dict[tuple[str, ...], dict[int, Floats]] = {}
        spellings = Spellings()
        unknown: InputError | None = None
        unit_columns = [
            i for i, position in enumerate(texts) if first_word(self.headers[position]) in ("unit", "units")
        ]
        carried = [subject.timed and len(self.labels) > 1 and names_days(self.headers[p]) for p in self.labels]
        label = ("",) * len(self.labels)
        for block, values, columns in self._blocks(numbers):
            rows = zip(block.rows(), values, zip(*columns, strict=True), strict=True)
            for index, (row, given, cells) in enumerate(rows):
                element, unit = identify(cells[0], subject)
                place = f"{self.path}, row {row[0]}"
                if element is None and (element := respelled(cells[0], subject)) is None:
                    unknown = unknown or unknown_id(cells[0], subject, f"{place}, column {self.ids + 1}")
                    if cells[0] not in subject.others:
                        raise unknown
                    continue
                of_row = [unit, *(cells[i] for i in unit_columns)]
                if subject.shares and "%" in of_row:
                    raise InputError(f"{place}: put % after each value or in its column's header, as in 'speed (%)'.")
                in_cells = [numbers.cell_units.get((index, column)) for column in range(len(given))]
                converted = self._converted(given, element, of_row, in_cells, place)
                label = tuple(  # A date may be typed only on its first row.
                    above if carry and not cell else spellings[cell]
                    for cell, above, carry in zip(cells[1:], label, carried, strict=False)
                )
                sample = found.setdefault(label, {})
                if subject.timed and self.labels and not sample:
                    self.row_numbers.append(row[0])
                if element in sample:
                    raise numbers.error(row, self.ids, "has a value already" + " for this sample" * bool(self.labels))
                sample[element] = converted
                self.given[element] = True
        if unknown and not self.given.all():
            raise unknown
        check_spelling(self.path, {" ".join(label): sample for label, sample in found.items()})
        yield self._gathered(found)

    def _converted(
        self, given: Floats, element: int, of_row: list[str | None], in_cells: list[str | None], place: str
    ) -> Floats:
        """Convert a row's values, each from the unit that its cell, its row or its column names."""
        subject = self.subject
        values = given * subject.factors[element]
        if not (self.units or self.common_unit or any(of_row) or any(in_cells)):
            return values
        for column, position in enumerate(self.positions):
            in_header = self.unit_of_values(position)
            units = list(filter(None, [in_cells[column]] if in_cells[column] else [*of_row, in_header]))
            units = units or list(filter(None, [self.common_unit]))
            conversions = {subject.conversion(unit, element, place) for unit in units}
            if len(conversions) > 1:
                raise InputError(f"{place}: the unit is given as both {' and '.join(map(repr, units))}. Keep one.")
            for size, shift in conversions:
                values[column] = given[column] * size + shift
        return values

    def _gathered(self, found: dict[tuple[str, ...], dict[int, Floats]]) -> Samples:
        subject = self.subject
        values = np.tile(self.subject.defaults, (len(found), len(self.positions), 1))
        for rows, sample in zip(values, found.values(), strict=True):
            rows[:, list(sample)] = np.array(list(sample.values())).T
        values = values.reshape(-1, len(subject.names))
        labels = [list(column) for column in zip(*found, strict=True)]
        self.label_headers = list(map(self.label_header, self.labels))
        names = [self.headers[position] for position in self.positions]
        if not self.labels and all(names) and not (len(names) == 1 and subject.is_about(names[0])):
            labels = [[split_unit(n)[0] if is_unit(split_unit(n)[1] or "") else n for n in names]]
            self.label_headers = [""]
        if fault := subject.fault(values):
            label = " ".join(column[fault[0]] for column in labels) or str(fault[0] + 1)
            value = values[fault[0], fault[1]] / subject.factors[fault[1]]
            raise InputError(
                f"{self.path}, {subject.kind} {printable(subject.names[fault[1]])}, sample {printable(label)}: "
                f"{value:g} must be {fault[2]}."
            )
        if any(len(sample) < self.given.sum() for sample in found.values()):
            self.notes.append(
                f"{self.path}: where a sample has no row for a {subject.kind}, that {subject.kind} keeps the "
                "value that it had."
            )
            if subject.timed:
                for row, sample in zip(values, found.values(), strict=True):
                    row[np.setdiff1d(np.flatnonzero(self.given), list(sample))] = np.nan
        return values, labels
