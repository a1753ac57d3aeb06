"""A CSV file, a workbook's sheet or a Parquet file as rows of cells, a block at a time."""

from __future__ import annotations

import codecs
import csv
import datetime
import io
import json
import re
import zipfile
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO, Any, BinaryIO
from xml.etree.ElementTree import ParseError

import numpy as np
import polars as pl

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.workbook import cell_name, cells_without_values
from pignn_lightning.formats.text import ASSUMED_ENCODING, detect_encoding, open_limited

MAX_BYTES = 16 * 2**30
MAX_SHEET_BYTES = 2**30  # A workbook may have this many bytes once it is unpacked.
MAX_LINE = 32 * 2**20  # A line may have this many characters.
HEAD_ROWS = READING.head_rows

Row = tuple[int, list[str]]  # A row is its number in the file, and its cells.
#: This reads columns, given the positions of numbers and of texts, the width and the decimal mark. It may give None.
Columnar = Callable[[list[int], list[int], int, str], tuple[np.ndarray, list[list[str]]] | None]
#: This scores how well rows fit what is wanted, and the least score is best.
Judge = Callable[[list[Row]], Any]

_DELIMITERS = (";", ",", "\t", "|")  # A table of one column takes the first, which leaves decimal commas whole.


@dataclass(frozen=True)
class CellBlock:
    rows: Callable[[], list[Row]]
    columns: Columnar = lambda *_: None
    #: Given the width, this gives the first row's number and a column for each position, or None if it cannot.
    frame: Callable[[int], tuple[int, pl.DataFrame] | None] = lambda _: None


class Grid(ABC):
    head: list[Row]  # These are the first rows that are not blank.
    first: Sequence[str] = ()  # These are the first lines of a text file, as they stand.
    zone: datetime.tzinfo | None = None  # This is the time zone of a data frame's dates, if they have one.
    name = ""  # This is the sheet's name, if the grid is one.
    first_column = 0  # If the grid is part of a table, so many of that table's columns lie before it.
    delimiter = ""
    mark: str | None = None  # This is the decimal mark, if the format fixes it.
    notes: tuple[str, ...] = ()
    durations = False  # This says whether the format marks cells as lengths of time, which then are not times of day.

    @property
    def likely_mark(self) -> str:
        """Return the likely decimal mark.

        A spreadsheet that separates with semicolons writes decimal commas, and otherwise decimal points.
        """
        return "," if self.delimiter == ";" and any(len(cells) > 1 for _, cells in self.head) else "."

    def rows(self, after: int = 0) -> list[Row]:
        """Return all the rows below the one numbered `after`, in place of `blocks`."""
        return [row for block in self.blocks(after, 10_000) for row in block.rows()]

    def cell_name(self, row: int, position: int) -> str:
        """Return a name such as B3, if the format has names for its cells."""
        return ""

    def other_sheets(self) -> Iterator[tuple[str, list[Row]]]:
        """Yield the name and the rows of a workbook's other visible sheets. Those named after this one come first."""
        return iter(())

    @abstractmethod
    def blocks(self, after: int, size: int) -> Iterator[CellBlock]:
        """Yield the rows below the one numbered `after`. It may be called once."""


def _filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if "".join(row[1]).strip())


def _in_blocks(rows: Iterator[Row], size: int) -> Iterator[CellBlock]:
    while block := list(islice(rows, size)):
        yield CellBlock(block.copy)


@contextmanager
def open_grid(
    path: Path,
    judge: Judge,
    encoding: str | None,
    sheet: str | None,
    hint: str,
    whole_lines: bool = False,
    other_sheets: bool = False,
) -> Iterator[Grid]:
    """Open a table, whose content decides its format.

    `hint` is a sheet's name that needs no asking. With `whole_lines`, each line of a text file is one cell. With
    `other_sheets`, another sheet is looked for if `sheet` does not fit, since it may name the job's main table.
    """
    with open_limited(path, MAX_BYTES) as file:
        magic = file.read(4)
        file.seek(0)
        if magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            if other_sheets and sheet is not None and not _has_fitting_sheet(path, file, judge, sheet):
                sheet = None
            yield _Sheet(path, file, judge, sheet, hint)
        elif magic == b"PAR1" and file.seek(-4, io.SEEK_END) and file.read() == magic:
            import pyarrow

            try:
                yield _Parquet(path, file)
            except pyarrow.ArrowException as error:
                raise InputError(f"{path} is a damaged Parquet file: {printable(str(error))}") from None
        else:
            file.seek(0)
            found = detect_encoding(file, encoding)
            try:
                with io.TextIOWrapper(file, found, "as-latin-1" if found == ASSUMED_ENCODING else "strict") as text:
                    assumed = found == ASSUMED_ENCODING and encoding is None
                    if whole_lines:
                        yield Listed((number, [line]) for number, line in enumerate(_lines(text, path), start=1))
                    else:
                        yield _Text(path, text, judge, assumed)
            except UnicodeError:
                raise InputError(f"{path} is not valid {found} text. Give its encoding with --encoding.") from None
            except csv.Error as error:
                raise InputError(f"{path} is not a CSV table: {error}.") from None


def _has_fitting_sheet(path: Path, file: BinaryIO, judge: Judge, sheet: str) -> bool:
    try:
        return not judge(_Sheet(path, file, judge, sheet, "").head)[0]
    except InputError:
        return False


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    """Read the five bytes that Windows-1252 leaves undefined as the network reader does."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("as-latin-1", _as_latin_1)


def _lines(text: IO[str], path: Path) -> Iterator[str]:
    while line := text.readline(MAX_LINE):
        if len(line) == MAX_LINE or "\0" in line:
            raise InputError(
                f"{path} is not a CSV table: it has binary data, or a line of over {MAX_LINE:,} characters."
            )
        yield line.replace("\x1a", "")  # This is the end-of-file mark of old Windows programs.


class Listed(Grid):
    """Rows that are in memory."""

    def __init__(self, rows: Iterable[Row]) -> None:
        self.lines = list(_filled(rows))
        self.head = self.lines[:HEAD_ROWS]

    def blocks(self, after: int, size: int) -> Iterator[CellBlock]:
        return _in_blocks((row for row in self.lines if row[0] > after), size)


class _Text(Grid):
    def __init__(self, path: Path, text: IO[str], judge: Judge, assumed: bool) -> None:
        csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE))  # With a wrong delimiter, a line is one cell.
        self.lines = _lines(text, path)
        self.first = list(islice(self.lines, HEAD_ROWS))
        if declared := re.fullmatch(r'"?sep=(.)"?\s*', "".join(self.first[:1]), re.IGNORECASE):
            self.first = ["\n", *self.first[1:]]
        heads = {each: list(self._rows(self.first, 0, each)) for each in ((declared[1],) if declared else _DELIMITERS)}
        self.delimiter = min(heads, key=lambda each: judge(heads[each]))
        self.head = heads[self.delimiter]
        if assumed:
            self.notes = (f"{path} is not UTF-8, and was read as Windows-1252. Give --encoding if that is wrong.",)

    @staticmethod
    def _rows(lines: Iterable[str], above: int, delimiter: str) -> Iterator[Row]:
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
        return _filled((above + reader.line_num, cells) for cells in reader)

    def blocks(self, after: int, size: int) -> Iterator[CellBlock]:
        lines = chain(self.first[after:], self.lines)
        while part := list(islice(lines, size)):
            if any(line.count('"') % 2 for line in part if '"' in line):  # A cell may run over several lines.
                yield from _in_blocks(self._rows(chain(part, lines), after, self.delimiter), size)
                return
            yield self._block(part, after)
            after += len(part)

    def _block(self, lines: list[str], above: int) -> CellBlock:
        def columns(numbers: list[int], texts: list[int], width: int, mark: str) -> Any:
            numeric = set(numbers)
            schema = {str(i): pl.Float64 if i in numeric else pl.String for i in range(width)}
            options: dict[str, Any] = {"has_header": False, "separator": self.delimiter, "decimal_comma": mark == ","}
            content = "".join(lines).encode()
            if (mark == "," and b"." in content) or b' "' in content:
                return None
            try:
                return _columns(pl.read_csv(content, schema=schema, **options), numbers, texts)
            except (pl.exceptions.PolarsError, ValueError):
                return None

        def frame(width: int) -> tuple[int, pl.DataFrame] | None:
            content = "".join(lines).encode()
            schema = {str(i): pl.String for i in range(width)}
            try:
                cells = pl.read_csv(content, schema=schema, has_header=False, separator=self.delimiter)
            except (pl.exceptions.PolarsError, ValueError):
                return None
            return (above + 1, cells) if len(cells) == len(lines) and b' "' not in content else None

        return CellBlock(lambda: list(self._rows(lines, above, self.delimiter)), columns, frame)


def _columns(frame: pl.DataFrame, numbers: list[int], texts: list[int]) -> tuple[np.ndarray, list[list[str]]]:
    """Return the numbers as an array, with NaN for an empty cell, and the texts as lists."""
    cells = (frame.to_series(position) for position in texts)
    return frame[:, numbers].to_numpy(order="c"), [
        column.fill_null("").to_list() if column.dtype == pl.String else list(map(text_of, column)) for column in cells
    ]


def text_of(value: Any) -> str:
    """Return a typed cell as a CSV file would have it. A spreadsheet keeps the ID 10 as 10.0."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e16:
        return str(int(value))
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(round(value.total_seconds())), 60)
        return f"{'-' if value.days < 0 else ''}{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return "" if value is None else str(value)


class _Sheet(Grid):
    mark = "."

    def __init__(self, path: Path, file: BinaryIO, judge: Judge, chosen: str | None, hint: str) -> None:
        from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

        try:
            if (
                zipfile.is_zipfile(file)
                and sum(i.file_size for i in zipfile.ZipFile(file).infolist()) > MAX_SHEET_BYTES
            ):
                raise InputError(f"{path} unpacks to more than 1 GiB. Save the table as CSV or Parquet.")
            file.seek(0)
            book = CalamineWorkbook.from_filelike(file)
            visible = [each.name for each in book.sheets_metadata if each.visible == SheetVisibleEnum.Visible]
            named = [n for n in visible if n.lower().replace("_", " ").rstrip("s") == hint.rstrip("s")]
            if chosen is not None and chosen not in book.sheet_names:
                raise InputError(
                    f"{path} has no sheet '{printable(chosen)}'; it has {printable(listing(book.sheet_names))}."
                )
            names = [chosen] if chosen else named[:1] or visible or book.sheet_names
            sheets = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
            for name, cells in sheets.items():
                for row, position, text in cells_without_values(file, name):
                    cells += [[] for _ in range(len(cells), row)]
                    cells[row - 1] += [""] * (position + 1 - len(cells[row - 1]))
                    cells[row - 1][position] = text
        except (CalamineError, zipfile.BadZipFile, ParseError):
            raise InputError(
                f"{path} cannot be read: it is an archive, or a workbook that is damaged or has a password."
            ) from None
        heads = {name: list(islice(self._rows(cells), HEAD_ROWS)) for name, cells in sheets.items()}
        fitting = [name for name, head in heads.items() if head and not judge(head)[0]]
        if len(fitting) > 1:
            raise InputError(
                f"{path}: the sheets {printable(listing(fitting))} all fit this table. Choose one with --sheet."
            )
        name = (fitting or [name for name in names if heads[name]] or names)[0]
        self.book = book
        self.name = name
        self.other_names = [other for other in visible if other != name]
        self.cells = sheets[name]
        self.head = heads[name]
        self.notes = (f"{path}: the table is the sheet '{name}'.",) * (len(book.sheet_names) > 1)
        self.durations = any(isinstance(cell, datetime.timedelta) for row in self.cells[:HEAD_ROWS] for cell in row)

    def cell_name(self, row: int, position: int) -> str:
        return cell_name(row, position)

    def other_sheets(self) -> Iterator[tuple[str, list[Row]]]:
        for name in sorted(self.other_names, key=lambda other: not other.startswith(self.name)):
            yield name, list(self._rows(self.book.get_sheet_by_name(name).to_python(skip_empty_area=False)))

    @staticmethod
    def _rows(cells: list[list[Any]]) -> Iterator[Row]:
        return _filled((number, list(map(text_of, row))) for number, row in enumerate(cells, start=1))

    def blocks(self, after: int, size: int) -> Iterator[CellBlock]:
        return _in_blocks((row for row in self._rows(self.cells) if row[0] > after), size)


class _Parquet(Grid):
    """A Parquet file.

    The names of the columns are row 1. A data frame's index comes first, as it would in a CSV file.
    """

    mark = "."

    def __init__(self, path: Path, file: BinaryIO) -> None:
        from pyarrow import types
        from pyarrow.parquet import ParquetFile

        self.path = path
        self.file = ParquetFile(file, pre_buffer=False, buffer_size=2**16)
        kinds = self.file.schema_arrow.types
        plain = types.is_float64, types.is_float32, types.is_integer, types.is_string, types.is_large_string
        self.unusual = [
            position
            for position, field in enumerate(self.file.schema_arrow)
            if _period_length(field) or not any(test(field.type) for test in plain)
        ]
        self.durations = any(map(types.is_duration, kinds))
        names = self.file.schema_arrow.names
        index = [
            name for name in (self.file.schema_arrow.pandas_metadata or {}).get("index_columns", []) if name in names
        ]
        self.order = sorted(range(len(names)), key=lambda position: names[position] not in index)
        header = ["" if names[i].startswith("__index_level_") else names[i] for i in self.order]
        self.head = [(1, header), *(row for block in islice(self.blocks(1, HEAD_ROWS), 1) for row in block.rows())]

    def blocks(self, after: int, size: int) -> Iterator[CellBlock]:
        for number, batch in enumerate(self.file.iter_batches(size, use_threads=False)):
            yield self._block(self._plain(batch).select(self.order), 2 + number * size, after)

    def rows(self, after: int = 0) -> list[Row]:
        return super().rows(after) if after else [self.head[0], *super().rows(1)]

    def _plain(self, batch: Any) -> Any:
        """Return the batch with text in place of dates, decimals, half floats and the like, some of which Polars
        misreads.
        """
        import pyarrow

        if not self.unusual:
            return batch
        columns = batch.columns
        for position in self.unusual:
            field = batch.schema.field(position)
            try:
                columns[position] = pyarrow.array(map(text_of, _values(field, columns[position])), pyarrow.string())
            except (ValueError, OverflowError, KeyError):
                raise InputError(
                    f"{self.path}: column '{printable(field.name)}' of the type {printable(str(field.type))} cannot be "
                    "read. Save it as numbers or as text."
                ) from None
        return pyarrow.RecordBatch.from_arrays(columns, batch.schema.names)

    @staticmethod
    def _block(batch: Any, first: int, after: int) -> CellBlock:
        def rows() -> list[Row]:
            cells = zip(*(map(text_of, column.to_pylist()) for column in batch.columns), strict=True)
            return [(number, list(row)) for number, row in enumerate(cells, start=first) if number > after]

        def columns(numbers: list[int], texts: list[int], *_: Any) -> Any:
            frame = pl.DataFrame(batch.rename_columns([str(i) for i in range(batch.num_columns)]))
            kinds = frame.dtypes
            usable = first > after and all(kinds[i].is_float() or kinds[i].is_integer() for i in numbers)
            return _columns(frame, numbers, texts) if usable else None

        def frame(_: int) -> tuple[int, pl.DataFrame] | None:
            names = [str(i) for i in range(batch.num_columns)]
            return (first, pl.DataFrame(batch.rename_columns(names))) if first > after else None

        return CellBlock(rows, columns, frame)


def _period_length(field: Any) -> str | None:
    """Return a frequency such as M for months, if the column holds the periods of pandas, which are stored as counts
    from 1970.
    """
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") == b"pandas.period":
        return str(json.loads(metadata[b"ARROW:extension:metadata"])["freq"])
    return getattr(field.type, "freq", None)  # The type has this once pandas has registered its types.


def _values(field: Any, column: Any) -> list[Any]:
    if length := _period_length(field):
        from pandas import Period

        counts = getattr(column, "storage", column).to_pylist()
        return [None if count is None else Period(ordinal=count, freq=length) for count in counts]
    return column.to_numpy(zero_copy_only=False).tolist() if str(field.type) == "halffloat" else column.to_pylist()
