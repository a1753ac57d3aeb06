"""Reading a CSV table of samples: checked whole before any work starts, in constant memory."""

import codecs
import csv
import io
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import IO

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, printable
from pignn_lightning.hydraulics.conditions import COLUMNS, column_names, first_fault
from pignn_lightning.network.network import Network
from pignn_lightning.prediction.layout import Columns, clean, find_header, is_number, read_columns
from pignn_lightning.text import ASSUMED_ENCODING, detect_encoding, open_limited

MAX_BYTES = 16 * 2**30
MAX_LINE = 32 * 2**20  # characters

_HEAD_LINES = 50  # the header must be among these
_BLOCK_VALUES = 200_000
_STATUS_WORDS = {"closed": "0", "open": "1", "active": "2"}
_TOTALS = ("total", "totals", "grand total", "sum")
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234: a decimal, or a thousand and more?

Row = tuple[int, list[str]]  # its number in the file, and its cells


@dataclass(frozen=True)
class Table:
    """A checked table. Its values wait on disk in SI units, with a column for every element."""

    path: Path
    rows: int
    given: NDArray[np.bool_]  # [elements]: those that the table has a column for
    labelled: bool
    notes: list[str]
    spool: Path

    def values(self, first: int, count: int) -> NDArray[np.float64]:
        """Rows from `first`. A table of one row stands for every sample."""
        first, count, width = (0, 1, len(self.given)) if self.rows == 1 else (first, count, len(self.given))
        return np.fromfile(self.spool, count=count * width, offset=8 * first * width).reshape(-1, width)

    def labels(self) -> Iterator[str]:
        with self.spool.with_suffix(".labels").open(encoding="ascii") as file:
            yield from map(json.loads, file)


@dataclass(frozen=True)
class TableReader:
    network: Network
    scratch: Path
    encoding: str | None = None
    decimal: str | None = None  # "." or ","; by default the table must show which

    def read(self, path: Path, quantity: str, to_si: NDArray[np.float64]) -> Table:
        """`to_si` is the factor for each element's values."""
        with open_limited(path, MAX_BYTES) as file:
            if file.read(4) in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
                raise InputError(f"{path} is a workbook or an archive, not a CSV file. Save the sheet as CSV.")
            file.seek(0)
            encoding = detect_encoding(file, self.encoding)
            errors = "as-latin-1" if encoding == ASSUMED_ENCODING else "strict"
            try:
                with io.TextIOWrapper(file, encoding, errors) as text:
                    return self._read_lines(path, _lines(text, path), quantity, to_si, encoding)
            except UnicodeError:
                raise InputError(f"{path} is not valid {encoding} text. Give its encoding with --encoding.") from None
            except csv.Error as error:
                raise InputError(f"{path} is not a CSV table: {error}.") from None

    def _read_lines(
        self, path: Path, lines: Iterator[str], quantity: str, to_si: NDArray[np.float64], encoding: str
    ) -> Table:
        names, kind = column_names(self.network, quantity), COLUMNS[quantity]
        head = list(islice(lines, _HEAD_LINES))
        if not "".join(head).strip():
            raise InputError(f"{path} is empty.")
        delimiter, above = find_header(head, set(names))
        reader = csv.reader(chain(head[above:], lines), delimiter=delimiter, skipinitialspace=True, strict=False)
        rows: Iterator[Row] = ((above + reader.line_num, cells) for cells in reader if "".join(cells).strip())
        header, first = next(rows, None), next(rows, None)
        if header is None or first is None:
            raise InputError(f"{path} needs a header of {kind} IDs and at least one row of values.")
        columns = read_columns(header[1], first[1], names, kind, f"{path}, row {header[0]}")
        numbers = _Numbers(path, columns, delimiter, self.decimal, quantity == "statuses")

        spool, count = self.scratch / f"{quantity}.values", 0
        defaults, rows = getattr(self.network, quantity).astype(float), chain([first], rows)
        with (
            spool.open("wb") as values_file,
            spool.with_suffix(".labels").open("w", encoding="ascii") as labels,
        ):
            while block := list(islice(rows, max(1, _BLOCK_VALUES // len(names)))):
                values = np.tile(defaults, (len(block), 1))
                values[:, columns.elements] = np.array([numbers.parse(row) for row in block]) * to_si[columns.elements]
                if fault := first_fault(self.network, quantity, values):
                    row, position = block[fault[0]], columns.positions[columns.elements.index(fault[1])]
                    raise numbers.error(row, position, f"must be {fault[2]}")
                values.tofile(values_file)
                count += len(block)
                if columns.label is not None:
                    cells = (row[columns.label] if columns.label < len(row) else "" for _, row in block)
                    labels.writelines(json.dumps(clean(cell)) + "\n" for cell in cells)
        numbers.check_unambiguous()

        notes = []
        if any(line.strip(f' \t\n"{delimiter}') for line in head[:above]):
            notes.append(f"{path}: the header is row {header[0]}; the text above it was passed over.")
        if encoding == ASSUMED_ENCODING and self.encoding is None:
            notes.append(f"{path} is not UTF-8, and was read as Windows-1252. Give --encoding if that is wrong.")
        given = np.isin(np.arange(len(names)), columns.elements)
        return Table(path, count, given, columns.label is not None, notes, spool)


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    """Windows-1252 leaves five bytes undefined. Read them as the network reader does."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("as-latin-1", _as_latin_1)


def _lines(text: IO[str], path: Path) -> Iterator[str]:
    while line := text.readline(MAX_LINE):
        if len(line) == MAX_LINE or "\0" in line:
            raise InputError(
                f"{path} is not a CSV table: it has binary data, or a line of over {MAX_LINE:,} characters."
            )
        yield line.replace("\x1a", "")  # the end-of-file mark of old Windows programs


class _Numbers:
    """Parses rows, and watches that the whole table uses one decimal mark."""

    def __init__(self, path: Path, columns: Columns, delimiter: str, decimal: str | None, words: bool) -> None:
        self.path, self.columns, self.words, self.mark = path, columns, words, decimal
        used = {*columns.positions, columns.label}
        self.unused = [position for position in range(len(columns.headers)) if position not in used]
        # A spreadsheet that separates with semicolons writes decimal commas, and otherwise decimal points.
        self.usual = "," if delimiter == ";" and len(columns.headers) > 1 else "."
        self.proven = decimal is not None
        self.doubtful: tuple[Row, int] | None = None

    def error(self, row: Row, position: int, problem: str) -> InputError:
        number, cells = row
        name = self.columns.headers[position] if position < len(self.columns.headers) else ""
        column = f"column {position + 1}" + (f" ({printable(name)})" if name else "")
        cell = cells[position].strip() if position < len(cells) else ""
        what = f"'{printable(cell, 40)}' {problem}" if cell else "the cell is empty"
        return InputError(f"{self.path}, row {number}, {column}: {what}.")

    def parse(self, row: Row) -> NDArray[np.float64]:
        cells, positions, width = row[1], self.columns.positions, len(self.columns.headers)
        cells = cells + [""] * (width - len(cells))
        for position in chain(self.unused, range(width, len(cells))):
            if cells[position].strip():
                raise self.error(row, position, "is under no header; with decimal commas, separate cells by semicolons")
        if (label := self.columns.label) is not None:
            if clean(cells[label]).lower() in _TOTALS:
                raise self.error(row, label, "looks like a sum of the other rows; remove the row or rename it")
            if all(clean(cell) == header for cell, header in zip(cells, self.columns.headers, strict=False)):
                raise self.error(row, label, "repeats the header")
        chosen = [cells[position] for position in positions]
        if self.words:
            chosen = [_STATUS_WORDS.get(cell.strip().lower(), cell) for cell in chosen]
        text = "\0".join(chosen)
        try:
            values = np.array(text.replace(",", ".").replace("\u2212", "-").replace("_", "?").split("\0"), dtype=float)
        except ValueError:
            position, cell = next((p, c) for p, c in zip(positions, chosen, strict=True) if not is_number(c))
            grouped = is_number(re.sub(r"[.,'\s]", "", cell))
            problem = "has a thousands separator; leave it out" if grouped else "is not a number"
            raise self.error(row, position, problem) from None
        for mark in ".,":
            if mark in text and not (self.proven and mark == self.mark):
                self._note_mark(
                    row, mark, [(p, c.strip()) for p, c in zip(positions, chosen, strict=True) if mark in c]
                )
        return values

    def _note_mark(self, row: Row, mark: str, cells: list[tuple[int, str]]) -> None:
        self.mark = self.mark or mark
        if mark != self.mark:
            raise self.error(row, cells[0][0], f"has '{mark}', but the table's decimal mark is '{self.mark}'")
        self.proven = mark == self.usual or not all(_GROUPED.fullmatch(cell) for _, cell in cells)
        self.doubtful = self.doubtful or (row, cells[0][0])

    def check_unambiguous(self) -> None:
        if self.doubtful is not None and not self.proven:
            option = "comma" if self.mark == "," else "point"
            raise self.error(
                *self.doubtful,
                f"could be a decimal or have a thousands separator. Give --decimal {option}, or remove the separators",
            )
