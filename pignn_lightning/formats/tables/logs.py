"""Reading a log: a table of readings that may have gaps and repeated rows, and units of its own."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.calibration_files import as_long_table, headless_readings, is_calibration_file
from pignn_lightning.formats.tables.gaps import FIRST_UNIT, NUMBER, Cells, Gaps
from pignn_lightning.formats.tables.grids import Grid, open_grid
from pignn_lightning.formats.tables.layout import clean, unknown_id
from pignn_lightning.formats.tables.log_layouts import LogLayout, element_of, layout_of, log_fit, single_logger_layout
from pignn_lightning.formats.tables.numbers import Numbers
from pignn_lightning.formats.tables.quality import Flags, read_flags
from pignn_lightning.formats.tables.reader import TableReader, notes_on
from pignn_lightning.formats.tables.side_by_side import parts_of, split
from pignn_lightning.formats.tables.spare_times import spare_times
from pignn_lightning.formats.tables.subjects import Floats, Subject
from pignn_lightning.formats.tables.time_sheets import with_times_of_another_sheet
from pignn_lightning.formats.tables.units import is_unit, ratio_of, split_unit
from pignn_lightning.wording import counted

_BLOCK_CELLS = 400_000


@dataclass(frozen=True)
class Column:
    """What a log has for one element or tag, in the order of the file."""

    rows: NDArray[np.int64]  # These are rows of the log.
    values: Floats  # They are as written, with NaN for a gap.
    forms: NDArray[np.int16]  # These codes say how each cell was written, as in `gaps.Cells`.
    unit: str | None
    bare_row: int | None = None  # If only some cells name the unit, this row of the file is the first that does not.


@dataclass(frozen=True, eq=False)
class Log:
    path: Path
    columns: dict[int, Column]  # The key is the position among the subject's names.
    label_headers: list[str]
    labels: list[pl.Series]  # Each of the label headers has a cell for each row.
    row_numbers: NDArray[np.int64]  # These are the rows' numbers in the file.
    mark: str  # This is the decimal mark that labels are likely to have.
    durations: bool  # This says whether the format marks cells as lengths of time, as in `Grid`.
    long: bool = False  # This says whether each row belongs to one column.
    time_unit: float | None = None  # Times whose header names no unit count so many seconds.
    unlisted: list[str] = field(default_factory=list)  # These are the tags of an export that the subject lacks.
    notes: list[str] = field(default_factory=list)
    zone: tzinfo | None = None  # This is the time zone of a data frame's dates, as in `Grid`.
    epanet_format: bool = False  # This says whether it is one of EPANET's calibration files.

    def __len__(self) -> int:
        return len(self.row_numbers)


def read_logs(reader: TableReader, path: Path, subject: Subject) -> list[Log]:
    """Read a file's log, or a log for each logger if they stand side by side with times of their own.

    A subject of the kind "tag" passes over the tags that it lacks. Any other refuses an unknown ID.
    """
    with open_grid(path, lambda head: log_fit(head, subject), reader.encoding, reader.sheet, subject.what) as grid:
        if not grid.head:
            raise InputError(f"{path} is empty.")
        if reader.layout is not None or not is_calibration_file(path, grid, subject):
            if reader.layout in (None, "wide") and (parts := parts_of(grid.head, subject)):
                return _logs_of_parts(path, split(grid, parts), subject, reader.decimal)
            layout = _layout(path, grid, subject, reader.layout)
            long = headless_readings(path, layout.arrangement) if subject.readings and not reader.layout else None
            if long is None:
                return [_LogBuilder(path, layout.arrangement.grid, layout, reader.decimal).log()]
        else:
            long = as_long_table(path, reader.encoding)
    log = _LogBuilder(path, long, layout_of(path, long, subject, "long"), reader.decimal).log()
    return [replace(log, epanet_format=True)]


def _logs_of_parts(
    path: Path, grids: list[Grid], subject: Subject, decimal: str | None, time_unit: float | None = None
) -> list[Log]:
    layouts = [layout_of(path, grid, subject, "wide") for grid in grids]
    logs = [_LogBuilder(path, each.arrangement.grid, each, decimal).log(time_unit) for each in layouts]
    logs[0].notes.append(f"{path}: it was read as {len(logs)} tables side by side, each with its own times.")
    return logs


def _layout(path: Path, grid: Grid, subject: Subject, forced: str | None) -> LogLayout:
    if forced is None and (layout := single_logger_layout(path, grid, subject)):
        return layout
    layout = layout_of(path, grid, subject, forced)
    if layout.ids is not None:
        return layout
    joined = with_times_of_another_sheet(path, grid, layout.arrangement.header)
    return layout if joined is grid else layout_of(path, joined, subject, forced)


def logs_of_frame(name: str, frame: Any, subject: Subject) -> list[Log]:
    """Read a data frame as `read_logs` reads a file. Times that are plain numbers count seconds."""
    from pignn_lightning.formats.tables.frames import FrameGrid  # Commands need not wait for pandas.

    path = Path(name)
    grid = FrameGrid(name, frame)
    if len(grid.head) < 2 or not grid.head[0][1]:
        raise InputError(f"{name} is empty.")
    if parts := parts_of(grid.head, subject):
        return _logs_of_parts(path, split(grid, parts), subject, None, time_unit=1.0)
    return [_LogBuilder(path, grid, layout_of(path, grid, subject, None, wide_first=True), None).log(time_unit=1.0)]


class _LogBuilder:
    def __init__(self, path: Path, grid: Grid, layout: LogLayout, decimal: str | None) -> None:
        self.path = path
        self.grid = grid
        self.layout = layout
        self.decimal = decimal
        self.table = layout.arrangement
        self.subject = layout.arrangement.subject
        self.texts = [*layout.labels, *layout.ignored, *([] if layout.ids is None else [layout.ids])]
        self.parts = defaultdict[int, list[tuple[NDArray, Floats, NDArray]]](list)
        self.units = dict[int, str]()
        self.unlisted = dict.fromkeys(layout.unlisted)

    def log(self, time_unit: float | None = None) -> Log:
        layout = self.layout
        table = self.table
        numbers = Numbers(self.path, self.grid, table.headers, layout.values, self.texts, self.decimal, {})
        gaps = Gaps(numbers, labelled=len(layout.labels) == 1)
        labels = [list[pl.Series]() for _ in layout.labels]
        flags = {position: list[pl.Series]() for position in layout.qualities}
        numbered = list[NDArray]()
        count = 0
        for block in self.grid.blocks(table.after, max(1, _BLOCK_CELLS // len(table.headers))):
            cells = gaps.read(block)
            if layout.ids is None:
                self._add_columns(cells, count)
            else:
                self._add_rows(cells, count)
            for parts, column in zip(labels, cells.texts, strict=False):
                parts.append(column)
            for position, parts in flags.items():
                parts.append(cells.texts[self.texts.index(position)])
            numbered.append(cells.row_numbers)
            count += len(cells.row_numbers)
        numbers.check_unambiguous()
        if not count:
            raise InputError(f"{self.path} has no row of values. {self.subject.example()}")
        headers = list(map(table.label_header, layout.labels))
        columns = [pl.concat(parts) for parts in labels]
        row_numbers = np.concatenate(numbered)
        if layout.transposed:
            headers, columns = self._labels_in_header()
            row_numbers = np.full(len(layout.values), table.header[0])
        spare = spare_times(headers, columns, self.subject.readings)
        table.pass_over([layout.labels[place] for place in spare])
        found = {element: self._column(element, gaps.units, row_numbers) for element in list(self.parts)}
        flag_headers = [table.headers[position] for position in flags]
        judged = read_flags([pl.concat(parts) for parts in flags.values()], flag_headers, str(self.path))
        for position, of_column in zip(flags, judged, strict=True):
            self._blank_flagged(found, position, of_column)
        return Log(
            path=self.path,
            columns=found,
            label_headers=[header for place, header in enumerate(headers) if place not in spare],
            labels=[column for place, column in enumerate(columns) if place not in spare],
            row_numbers=row_numbers,
            mark=self.decimal or self.grid.likely_mark,
            durations=self.grid.durations,
            long=layout.ids is not None and not layout.transposed,
            time_unit=time_unit,
            unlisted=list(self.unlisted),
            notes=self._notes(gaps),
            zone=self.grid.zone,
        )

    def _column(self, element: int, cell_units: list[str], row_numbers: NDArray[np.int64]) -> Column:
        """Join an element's parts. Cells that name units of their own are brought to the column's unit."""
        rows, values, forms = (np.concatenate(parts) for parts in zip(*self.parts.pop(element), strict=True))
        if self.table.common_unit:
            self.units.setdefault(element, self.table.common_unit)
        bare_row = None
        if element not in self.units and (forms >= FIRST_UNIT).any():
            bare = rows[(forms == NUMBER) & (values > 0)]
            bare_row = int(row_numbers[bare[0]]) if len(bare) else None
        for code in np.unique(forms[forms >= FIRST_UNIT]).tolist():
            own = cell_units[code - FIRST_UNIT]
            unit = self.units.setdefault(element, own)
            if (ratio := ratio_of(own, unit)) is None:
                raise self._two_units(element, own, str(self.path))
            values[forms == code] *= ratio
            forms[forms == code] = NUMBER
        return Column(rows, values, forms, self.units.get(element), bare_row)

    def _blank_flagged(self, columns: dict[int, Column], position: int, flags: Flags) -> None:
        """Turn the readings that a column of flags calls bad into gaps, with a note."""
        layout = self.layout
        header = self.table.headers[position]
        judged = list(columns)
        if layout.ids is None:
            judged = [layout.elements[layout.values.index(each)] for each in layout.qualities[position]]
        count = 0
        for column in (columns[element] for element in judged):
            bad = flags.bad[column.rows] & ~np.isnan(column.values)
            column.values[bad] = np.nan
            count += int(bad.sum())
        if flags.is_measured:
            self.table.pass_over([position])
        about = f"{self.path}: readings whose '{printable(header, 31)}' is"
        if count:
            bad_flags = listing(f"'{printable(flag, 20)}'" for flag in flags.bad_flags)
            self.table.notes.append(f"{about} {bad_flags} were read as gaps ({counted(count, 'reading')}).")
        if flags.unknown_flags:
            unknown = listing(f"'{printable(flag, 20)}'" for flag in flags.unknown_flags)
            self.table.notes.append(f"{about} {unknown} were kept. Write 'bad' there to leave them out.")

    def _notes(self, gaps: Gaps) -> list[str]:
        layout = self.layout
        if not layout.unlisted:
            self.table.pass_over([p for p in layout.ignored if p not in layout.companions])
        notes = notes_on(self.path, self.grid, self.table.found, self.table)
        if gaps.marks:
            marks = listing(f"'{printable(mark, 20)}'" for mark, _ in gaps.marks.most_common())
            notes.append(f"{self.path}: cells that say {marks} were read as gaps.")
        return notes

    def _labels_in_header(self) -> tuple[list[str], list[pl.Series]]:
        names = [self.table.headers[position] for position in self.layout.values]
        if not all(names) or (len(names) == 1 and self.subject.is_about(names[0])):
            return [], []
        return [""], [pl.Series([split_unit(n)[0] if is_unit(split_unit(n)[1] or "") else n for n in names])]

    def _add_columns(self, cells: Cells, first: int) -> None:
        rows = first + np.arange(len(cells.values))
        for column, (element, position) in enumerate(zip(self.layout.elements, self.layout.values, strict=True)):
            self.parts[element].append((rows, cells.values[:, column], cells.forms[:, column]))
            units = [self.table.unit_of(position)]
            if position in self.layout.unit_columns:
                units += cells.texts[self.texts.index(self.layout.unit_columns[position])].unique().sort().to_list()
            self._note_units(element, units, str(self.path))

    def _add_rows(self, cells: Cells, first: int) -> None:
        layout = self.layout
        values = cells.values
        unit_column = layout.unit_columns.get(layout.values[0])
        unit_cells = pl.lit("") if unit_column is None else cells.texts[self.texts.index(unit_column)]
        frame = pl.DataFrame({"id": cells.texts[-1]}).with_columns(unit=unit_cells)
        groups = frame.with_row_index().group_by("id", maintain_order=True).agg("index", pl.col("unit").unique())
        for name, found, units in zip(groups["id"], groups["index"], groups["unit"], strict=True):
            rows = found.to_numpy().astype(np.int64)
            place = f"{self.path}, row {cells.row_numbers[rows[0]]}"
            element, unit = element_of(clean(name), self.subject)
            if element is None:
                if self.subject.kind != "tag":
                    raise unknown_id(clean(name), self.subject, place)
                self.unlisted[clean(name)] = None
                continue
            in_headers = [self.table.unit_of_values(position) for position in layout.values]
            self._note_units(element, [unit, *units, *in_headers], place)
            if layout.transposed:
                samples = np.tile(np.arange(values.shape[1]), len(rows))
                self.parts[element].append((samples, values[rows].ravel(), cells.forms[rows].ravel()))
            else:
                self.parts[element].append((first + rows, values[rows, 0], cells.forms[rows, 0]))

    def _note_units(self, element: int, units: list[str | None], place: str) -> None:
        for unit in units:
            if unit and unit != "-" and self.units.setdefault(element, unit).lower() != unit.lower():
                raise self._two_units(element, unit, place)

    def _two_units(self, element: int, unit: str, place: str) -> InputError:
        return InputError(
            f"{place}: {self.subject.kind} {printable(self.subject.names[element])} has values in both "
            f"'{printable(self.units[element], 20)}' and '{printable(unit, 20)}'. Convert them to one unit."
        )
