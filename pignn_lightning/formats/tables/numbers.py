"""Turning cells into numbers, and saying which cell is at fault."""

import re
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.grids import CellBlock, Grid, Row
from pignn_lightning.formats.tables.layout import cell_at, clean, is_number, plain_digits, split_value

TOTALS = ("total", "totals", "grand total", "sum")
BARE_CELL = "this value has no unit, though others in its column do. Give each one its unit, or name one in the header."

GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")  # 1.234 may be a decimal, or a thousand and more.


def cell_error(path: Path, grid: Grid, headers: list[str], row: Row, position: int, problem: str) -> InputError:
    name = headers[position] if position < len(headers) else ""
    cell = cell_at(row, position)
    column = f"column {grid.first_column + position + 1}" + (f" ({printable(name)})" if name else "")
    what = f"'{printable(cell, 40)}' {problem}" if cell else "the cell is empty"
    in_sheet = f" See cell {named}." if (named := grid.cell_name(row[0], position)) else ""
    return InputError(f"{path}, row {row[0]}, {column}: {what}.{in_sheet}")


class Numbers:
    """A parser of the columns `positions`, which checks that the whole table uses one decimal mark.

    `texts` are the other columns that may be filled, and `words` stand for numbers. Where values are shares of a
    whole, a cell may end in %, and `in_percent` lists the columns whose header does.
    """

    def __init__(
        self,
        path: Path,
        grid: Grid,
        headers: list[str],
        positions: list[int],
        texts: list[int],
        decimal: str | None,
        words: Mapping[str, str],
        in_percent: list[int] | None = None,
    ) -> None:
        self.path = path
        self.headers = headers
        self.positions = positions
        self.texts = texts
        self.words = words
        self.grid = grid
        self.decimal = decimal
        self.unused = sorted(set(range(len(headers))) - {*positions, *texts})
        self.usual = grid.likely_mark if len(headers) > 1 else "."
        self.shares = in_percent is not None
        self.divisors = np.array([100.0 if position in (in_percent or ()) else 1.0 for position in positions])
        self.mark = grid.mark or decimal
        self.proven = self.mark is not None
        self.ambiguous: tuple[Row, int] | None = None
        #: For the block that `read` gave last, this maps a row's index and a column's to the unit in that cell.
        self.cell_units = dict[tuple[int, int], str]()

    def error(self, row: Row, position: int, problem: str) -> InputError:
        return cell_error(self.path, self.grid, self.headers, row, position, problem)

    def read(self, block: CellBlock) -> tuple[NDArray[np.float64], list[list[str]]]:
        """Return the values [rows, positions] and the columns `texts`.

        Polars reads a block in which nothing is in doubt.
        """
        mark = self.mark or self.usual
        self.cell_units = {}
        if (self.proven or mark == self.usual) and (
            found := block.columns(self.positions, self.texts + self.unused, len(self.headers), mark)
        ):
            values = found[0].astype(float, copy=False)
            texts = found[1][: len(self.texts)]
            if np.isfinite(values).all() and not any(map(any, found[1][len(texts) :])) and not self._repeats(values):
                if not self.proven and (values != values.round()).any():
                    self.mark = mark
                    self.proven = True
                return values / self.divisors if self.shares else values, [list(map(clean, column)) for column in texts]
        rows = block.rows()
        bare = [self._without_units(index, row) for index, row in enumerate(rows)]
        values = np.array([self.parse(row) for row in bare]).reshape(len(rows), len(self.positions))
        return values, [[cell_at(row, position) for row in rows] for position in self.texts]

    def _without_units(self, index: int, row: Row) -> Row:
        """Move the units of a row's cells to `cell_units`."""
        if not re.search(r"\d\.?\s*[A-DF-Za-df-z]", "\0".join(row[1])):  # Most rows are passed quickly.
            return row
        cells = list(row[1])
        for column, position in enumerate(self.positions):
            if position < len(cells):
                cells[position], unit = split_value(cells[position])
                if unit:
                    self.cell_units[index, column] = unit
        return row[0], cells

    def _repeats(self, values: NDArray[np.float64]) -> bool:
        """Tell whether a row may be the header again, which looks like values where IDs are numbers."""
        header = self.headers[self.positions[-1]]
        return header.isdecimal() and bool((values[:, -1] == float(header)).any())

    def check_width(self, row: Row) -> None:
        for position in (*self.unused, *range(len(self.headers), len(row[1]))):
            if position < len(row[1]) and row[1][position].strip():
                raise self.error(row, position, "is under no header; with decimal commas, separate cells by semicolons")

    def parse(self, row: Row) -> NDArray[np.float64]:
        self.check_width(row)
        positions = self.positions
        cells = row[1] + [""] * (len(self.headers) - len(row[1]))
        if self.texts and all(clean(cell) == header for cell, header in zip(cells, self.headers, strict=False)):
            raise self.error(row, self.texts[0], "repeats the header")
        chosen = [cells[position] for position in positions]
        divisors = self.divisors
        if self.shares:
            divisors = np.where([cell.strip().lower() in self.words for cell in chosen], 1, divisors)
            divisors = np.where([cell.rstrip().endswith("%") for cell in chosen], 100, divisors)
            chosen = [cell.strip().removesuffix("%") for cell in chosen]
        if self.words:
            chosen = [self.words.get(cell.strip().lower(), cell) for cell in chosen]
        return self._values(row, positions, chosen) / divisors

    def parse_cell(self, row_number: int, position: int, cell: str) -> float:
        return float(self._values((row_number, [""] * position + [cell]), [position], [cell])[0])

    def _values(self, row: Row, positions: list[int], chosen: list[str]) -> NDArray[np.float64]:
        text = plain_digits("\0".join(chosen))
        try:
            values = np.array(text.replace(",", ".").replace("_", "?").split("\0"), dtype=float)
        except ValueError:
            position, cell = next(
                (p, c) for p, c in zip(positions, chosen, strict=True) if not is_number(c) and c != "inf"
            )
            grouped = is_number(re.sub(r"[.,'\s]", "", cell))
            examples: dict[str, str] = {}
            for word, value in self.words.items():
                if word:
                    examples.setdefault(value, f"'{word}'")
            allowed = " or ".join(["a number", *examples.values()])
            problem = "has a thousands separator; leave it out" if grouped else f"is not {allowed}"
            raise self.error(row, position, problem) from None
        for mark in ".,":
            if mark in text and not (self.proven and mark == self.mark):
                self._note_mark(
                    row, mark, [(p, c.strip()) for p, c in zip(positions, text.split("\0"), strict=True) if mark in c]
                )
        return values

    def _note_mark(self, row: Row, mark: str, cells: list[tuple[int, str]]) -> None:
        if self.grid.mark and (self.decimal == mark or not any(GROUPED.fullmatch(cell) for _, cell in cells)):
            return  # These are a workbook's numbers that are stored as text.
        self.mark = self.mark or mark
        if mark != self.mark:
            raise self.error(row, cells[0][0], f"has '{mark}', but the table's decimal mark is '{self.mark}'")
        self.proven = mark == self.usual or not all(GROUPED.fullmatch(cell) for _, cell in cells)
        self.ambiguous = self.ambiguous or (row, cells[0][0])

    def check_unambiguous(self) -> None:
        if self.ambiguous is not None and not self.proven:
            option = "comma" if self.mark == "," else "point"
            raise self.error(
                *self.ambiguous,
                f"could be a decimal or have a thousands separator. Give --decimal {option}, or remove the separators",
            )
