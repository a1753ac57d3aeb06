"""Reading samples out of each layout: wide, transposed and long."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.grids import CellBlock, Grid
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
    respelled,
    units_in,
    unknown_id,
)
from pignn_lightning.formats.tables.numbers import TOTALS, Numbers
from pignn_lightning.formats.tables.stamps import qualifier_of
from pignn_lightning.formats.tables.subjects import Floats, Subject
from pignn_lightning.formats.tables.time_columns import names_days
from pignn_lightning.formats.tables.units import is_unit, split_unit, units_of_headers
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
        below = None
        if self.body and subject.find(cell_at(self.body[0], found.ids or 0)) is None:
            below = units_in(self.body[0])
        if below is not None and not any(map(self._is_value, below.values())):
            self.units |= below
            self.after = self.body.pop(0)[0]
        if not self.body:
            raise InputError(f"{path} needs a header and at least one row of values. {subject.example()}")

    def _is_value(self, cell: str) -> bool:
        number = cell.removesuffix("%") if self.subject.shares else cell
        return is_number(number) or (bool(cell) and cell.lower() in self.subject.words)

    def _is_timing(self, header: str) -> bool:
        return self.subject.timed and (is_time(header) or first_word(header) in END_WORDS)

    def qualifiers(self, positions: list[int]) -> list[int]:
        """Return those of the columns that hold AM and PM, or time zones."""
        return [p for p in positions if qualifier_of(self.headers[p], [cell_at(row, p) for row in self.body])]

    def with_qualifiers(self, labels: list[int], ignored: list[int]) -> tuple[list[int], list[int]]:
        """Move the columns of AM, PM or time zones from `ignored` to `labels`, if the labels have a time."""
        timed = any(self._is_timing(self.headers[p]) for p in labels)
        moved = self.qualifiers(ignored) if timed else []
        return labels + moved, [p for p in ignored if p not in moved]

    def _numbers(self, positions: list[int], texts: list[int]) -> Numbers:
        subject = self.subject
        in_percent = [p for p in positions if self.units.get(p) == "%"] if subject.shares else None
        return Numbers(self.path, self.grid, self.headers, positions, texts, self.decimal, subject.words, in_percent)

    def content(self, position: int) -> str:
        """Tell whether a column's first cells are "values", "text" or "empty"."""
        cells = [cell_at(row, position) for row in self.body]
        if any(map(self._is_value, cells)):
            return "values"
        return "text" if any(cells) else "empty"

    def label_header(self, position: int) -> str:
        """Return a column's header, with its unit from a row below it."""
        name = self.headers[position]
        unit = self.units.get(position)
        return f"{name} ({unit})" if unit and is_unit(unit) and split_unit(name)[1] is None else name

    def place(self, position: int) -> str:
        return f"{self.path}, row {self.header[0]}, column {position + 1}"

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
            if len(values):
                yield block, values, texts
        numbers.check_unambiguous()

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
        for block, found, texts in self._blocks(numbers):
            if elements == list(range(len(self.given))):
                values = found * subject.factors
            else:
                values = np.tile(subject.defaults, (len(found), 1))
                values[:, elements] = found * subject.factors[elements]
            if fault := subject.fault(values):
                raise numbers.error(block.rows()[fault[0]], chosen[fault[1]], f"must be {fault[2]}")
            if subject.timed and not all(first_word(header) in SAMPLE_WORDS for header in self.label_headers):
                self.row_numbers += [number for number, _ in block.rows()]
            yield values, texts[: len(labels)]

    def _check_unit(self, position: int, element: int) -> None:
        self.subject.check_unit(self.units[position], element, self.place(position))

    def columns(self) -> tuple[dict[int, int], list[int], list[int]]:
        """Return the position of each element's values, those of the labels, and those to pass over."""
        subject = self.subject
        chosen = dict[int, int]()
        labels = list[int]()
        ignored = list[int]()
        others = list[int]()
        for position, name in enumerate(self.headers):
            element, unit = identify(name, subject)
            if element is None and labels and self.headers[labels[0]]:  # After a label, this row is surely a header.
                element = respelled(name, subject)
            if element in chosen:
                raise InputError(
                    f"{self.place(position)}: {subject.kind} {printable(name)} is already in "
                    f"column {chosen[element] + 1}."
                )
            if element is not None:
                chosen[element] = position
                bare_id = name == subject.names[element] and split_unit(name)[1] is None
                if (unit or bare_id) and position in self.units:
                    self._check_unit(position, element)
                continue
            content = self.content(position)
            if not name and content == "empty":
                continue
            leads = (
                not chosen and not labels and (not name or not self._is_value(cell_at(self.body[0], position) or "0"))
            )
            if name in subject.others:
                others.append(position)
            elif is_label(name) or self._is_timing(name) or (leads and first_word(name) not in REMARKS):
                labels.append(position)
            elif first_word(name) in REMARKS or (name and content == "text"):
                ignored.append(position)
            elif not name:
                raise InputError(f"{self.place(position)}: this column has values but no {subject.kind} ID.")
            else:
                hint = " If this column labels the samples, call it 'sample'." * (position == 0)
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
            for row, given, cells in zip(block.rows(), values, zip(*columns, strict=True), strict=True):
                element, unit = identify(cells[0], subject)
                place = f"{self.path}, row {row[0]}"
                if element is None and (element := respelled(cells[0], subject)) is None:
                    unknown = unknown or unknown_id(cells[0], subject, f"{place}, column {self.ids + 1}")
                    if cells[0] not in subject.others:
                        raise unknown
                    continue
                units = [
                    unit,
                    *(cells[i] for i in unit_columns),
                    *filter(is_unit, (self.units.get(p, "") for p in self.positions)),
                ]
                if subject.shares and "%" in units:
                    raise InputError(f"{place}: put % after each value or in its column's header, as in 'speed (%)'.")
                for each in set(filter(None, units)):
                    subject.check_unit(each, element, place)
                label = tuple(  # A date may be typed only on its first row.
                    above if carry and not cell else spellings[cell]
                    for cell, above, carry in zip(cells[1:], label, carried, strict=False)
                )
                sample = found.setdefault(label, {})
                if subject.timed and self.labels and not sample:
                    self.row_numbers.append(row[0])
                if element in sample:
                    raise numbers.error(row, self.ids, "has a value already" + " for this sample" * bool(self.labels))
                sample[element] = given * subject.factors[element]
                self.given[element] = True
        if unknown and not self.given.all():
            raise unknown
        check_spelling(self.path, {" ".join(label): sample for label, sample in found.items()})
        yield self._gathered(found)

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
