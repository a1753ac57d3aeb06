"""Reading a table of samples: checked whole before any work starts."""

import json
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError
from pignn_lightning.formats.tables.arrangements import Arrangement, ByRows, Wide
from pignn_lightning.formats.tables.grids import Grid, Row, open_grid
from pignn_lightning.formats.tables.layout import (
    HeaderMatch,
    cell_at,
    clean,
    find_layout,
    fit,
    is_label,
    is_time,
    names_ids,
)
from pignn_lightning.formats.tables.side_by_side import parts_of, share_times
from pignn_lightning.formats.tables.subjects import Floats, Subject
from pignn_lightning.formats.tables.time_sheets import with_times_of_another_sheet
from pignn_lightning.formats.tables.units import split_unit

_FACTOR = re.compile(r"[a-z _-]{0,20}(factor|multiplier|scale)s?", re.IGNORECASE)


@dataclass(frozen=True)
class SampleTable:
    """A checked table. Its values wait on disk in SI units, with a column for every element."""

    path: Path
    rows: int
    given: NDArray[np.bool_]  # This marks the elements that the table has values for.
    label_headers: list[str]
    notes: list[str]
    spool: Path
    row_numbers: list[int]  # If the labels may be times, this has each sample's row in the file.
    durations: bool  # This says whether the format marks cells as lengths of time, as in `Grid`.
    mark: str  # This is the decimal mark that labels are likely to have.

    def mapped(self) -> Floats:
        """Return all the rows, which are read only as they are used."""
        return np.asarray(np.memmap(self.spool / "values", float, "r", shape=(self.rows, len(self.given))))

    def values(self, first: int, count: int) -> Floats:
        """Return `count` rows from `first`. A table of one row stands for every sample."""
        width = len(self.given)
        if self.rows == 1:
            first = 0
            count = 1
        return np.fromfile(self.spool / "values", count=count * width, offset=8 * first * width).reshape(-1, width)

    def label_parts(self) -> Iterator[tuple[str, ...]]:
        """Yield for each row a cell for each of `label_headers`."""
        with (self.spool / "labels").open(encoding="ascii") as file:
            for line in file:
                yield from zip(*json.loads(line), strict=True)

    def labels(self) -> Iterator[str]:
        return map(" ".join, self.label_parts())


@dataclass(frozen=True)
class TableReader:
    scratch: Path
    encoding: str | None = None
    decimal: str | None = None  # This is "." or ","; by default the table must show which.
    layout: str | None = None
    sheet: str | None = None

    def read(self, path: Path, subject: Subject) -> SampleTable:
        if not subject.names:
            raise InputError(f"{path} gives {subject.what}, but the network has no {subject.kind}.")
        spool = Path(tempfile.mkdtemp(dir=self.scratch))
        count = 0

        def in_table(head: list[Row]) -> Subject:
            header = _header_for_all(head, subject) if subject.what == "demand factors" else None
            return subject if header is None else subject.for_all(header)

        with open_grid(path, lambda head: fit(head, in_table(head)), self.encoding, self.sheet, subject.what) as grid:
            if not grid.head:
                raise InputError(f"{path} is empty.")
            subject = in_table(grid.head)
            found = find_layout(grid.head, subject, self.layout, str(path))
            if subject.timed and found.ids is None:
                _check_one_clock(path, grid, subject)
                grid = with_times_of_another_sheet(path, grid, found.header)
                found = find_layout(grid.head, subject, self.layout, str(path))
            common = path, grid, found, subject, self.decimal
            arrangement = Wide(*common) if found.ids is None else ByRows(*common, self.layout)
            with (spool / "values").open("wb") as values_file, (spool / "labels").open("w", encoding="ascii") as labels:
                for values, columns in arrangement.samples():
                    np.ascontiguousarray(values).tofile(values_file)
                    labels.write(json.dumps(columns) + "\n")
                    count += len(values)
        notes = notes_on(path, grid, found, arrangement)
        mark = self.decimal or grid.likely_mark
        labelling = arrangement.label_headers, notes, spool, arrangement.row_numbers, grid.durations, mark
        return SampleTable(path, count, arrangement.given, *labelling)


def _check_one_clock(path: Path, grid: Grid, subject: Subject) -> None:
    parts = parts_of(grid.head, subject)
    if parts and not share_times(parts):
        raise InputError(
            f"{path}, column {parts[1].times[0].position + 1}: this is a second column of times. Give the table one, "
            f"or else the columns 'time', '{subject.kind}' and 'value'."
        )


def notes_on(path: Path, grid: Grid, found: HeaderMatch, arrangement: Arrangement) -> list[str]:
    notes = [*grid.notes, *arrangement.notes]
    if grid.head[0][0] < found.header[0] and not (arrangement.units_above and grid.head[1] == found.header):
        rest = "other " if arrangement.took_from_above else ""
        notes.append(f"{path}: the table begins at row {found.header[0]}; the {rest}text above it was not used.")
    return notes


def _header_for_all(head: list[Row], subject: Subject) -> str | None:
    """Return the header of a single column of factors, in a table that names no junction."""
    for place, (_, row) in enumerate(head):
        cells = [clean(cell) for cell in row]
        named = [cell for cell in cells if _FACTOR.fullmatch(split_unit(cell)[0])]
        if len(named) != 1 or (
            sum(map(bool, cells)) == 1 and any(sum(map(bool, later)) > 1 for _, later in head[place + 1 :]) and cells[0]
        ):
            continue
        if any(names_ids(cell) or subject.find(split_unit(cell)[0]) is not None for cell in cells):
            return None
        unnamed = [
            p
            for p, cell in enumerate(cells)
            if cell not in named and not is_label(cell, or_open=False) and not is_time(cell)
        ]
        below = (cell_at(later, position) for later in head[place + 1 :] for position in unnamed)
        return None if any(subject.find(cell) is not None for cell in below) else split_unit(named[0])[0]
    return None
