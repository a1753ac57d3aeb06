"""Turning the cells of a log into numbers, where a cell may be blank or say in words that there is no reading."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pignn_lightning.formats.tables.grids import CellBlock, text_of
from pignn_lightning.formats.tables.layout import NUMBER_AND_UNIT, is_unit_of_value
from pignn_lightning.formats.tables.numbers import Numbers
from pignn_lightning.formats.tables.subjects import STATES, Floats

#: These codes say how a cell was written. A number with a unit has `FIRST_UNIT` plus its place in `Gaps.units`.
NUMBER, WORD, PERCENT, BOOLEAN, FIRST_UNIT = range(5)

_NO_READING = r"^[^0-9０-９]*$|^#DIV/0!$|^-?1\.#"  # The last is how old Windows programs print NaN.

_PERCENT = r"(?i)%\s*(open)?$"
ANNOTATIONS = ["#group", "#datatype", "#default"]  # InfluxDB begins such a row above each of its tables.


@dataclass(frozen=True)
class Cells:
    """The parsed cells of a block of rows."""

    row_numbers: NDArray[np.int64]
    texts: list[pl.Series]  # There is a column for each of `Numbers.texts`.
    values: Floats  # These are [rows, positions], with NaN where there is no reading.
    forms: NDArray[np.int16]  # Each value has one of the codes above.


class Gaps:
    """A parser of a log's cells, which reads whole columns at once.

    It leaves to `Numbers` the rows that show the decimal mark, and those at fault.
    """

    def __init__(self, numbers: Numbers, labelled: bool) -> None:
        """If the rows are `labelled`, the first of `numbers.texts` is a label."""
        self.numbers = numbers
        self.labelled = labelled
        self.units = list[str]()
        self.marks = Counter[str]()  # This counts the texts that stood for no reading.

    def read(self, block: CellBlock) -> Cells:
        row_numbers, frame = self._filled(*self._frame(block))
        values = np.empty((len(frame), len(self.numbers.positions)))
        forms = np.zeros(values.shape, np.int16)
        for column, position in enumerate(self.numbers.positions):
            cells = frame.to_series(position)
            if cells.dtype == pl.String:
                values[:, column], forms[:, column] = self._parsed(cells, position, row_numbers)
            else:
                values[:, column] = cells.cast(pl.Float64).to_numpy()
        values[np.isinf(values)] = np.nan
        texts = [_as_text(frame.to_series(position)) for position in self.numbers.texts]
        kept = np.ones(len(frame), dtype=bool)
        if self.labelled:  # A row under the header that describes the sensors has neither a label nor a reading.
            kept = (texts[0] != "").to_numpy() | ~np.isnan(values).all(axis=1)
        if kept.all():
            return Cells(row_numbers, texts, values, forms)
        return Cells(row_numbers[kept], [column.filter(kept) for column in texts], values[kept], forms[kept])

    def _frame(self, block: CellBlock) -> tuple[NDArray[np.int64], pl.DataFrame]:
        numbers = self.numbers
        width = len(self.numbers.headers)
        if found := block.frame(width):
            first, frame = found
            if not any(_as_text(frame.to_series(position)).ne("").any() for position in numbers.unused):
                return first + np.arange(len(frame)), frame
        rows = block.rows()
        for row in rows:
            numbers.check_width(row)
        columns = {str(p): [cells[p] if p < len(cells) else "" for _, cells in rows] for p in range(width)}
        row_numbers = np.array([number for number, _ in rows], dtype=np.int64)
        return row_numbers, pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))

    def _filled(self, row_numbers: NDArray[np.int64], frame: pl.DataFrame) -> tuple[NDArray[np.int64], pl.DataFrame]:
        """Drop blank rows, and the header where exports that were joined together repeat it."""
        frame = frame.with_columns(pl.col(pl.String).str.strip_chars().fill_null(""))
        if any(kind != pl.String for kind in frame.dtypes):
            return row_numbers, frame
        blank = pl.all_horizontal(pl.all() == "")
        again = pl.all_horizontal(pl.nth(p) == header for p, header in enumerate(self.numbers.headers))
        annotation = pl.first().is_in(ANNOTATIONS)
        kept = frame.select(~blank & ~annotation & ~(again & bool(self.numbers.texts))).to_series()
        return row_numbers[kept.to_numpy()], frame.filter(kept)

    def _parsed(self, cells: pl.Series, position: int, row_numbers: NDArray[np.int64]) -> tuple[Floats, NDArray]:
        forms = np.zeros(len(cells), np.int16)
        values = _floats(cells)
        unit_codes = np.zeros(len(cells), np.int16)
        if cells.filter(np.isnan(values)).str.contains("[0-9]").any():
            cells, unit_codes = self._without_units(cells)
            values = _floats(cells) if unit_codes.any() else values
        if (odd := np.flatnonzero(~np.isfinite(values))).size:
            texts = cells.gather(odd)
            wordy = texts.str.contains(_NO_READING).to_numpy()
            percent = texts.str.contains(_PERCENT).to_numpy()
            states = texts.str.to_lowercase().replace_strict(STATES, default=np.nan, return_dtype=pl.Float64).to_numpy()
            values[odd] = states
            boolean = texts.str.to_lowercase().is_in(["true", "false"]).to_numpy()
            forms[odd] = np.select([boolean, wordy, percent], [BOOLEAN, WORD, PERCENT], NUMBER)
            self.marks.update(
                dict(texts.filter(wordy & np.isnan(states) & (texts != "").to_numpy()).value_counts().rows())
            )
            for row in odd[~wordy].tolist():
                values[row] = self.numbers.parse_cell(int(row_numbers[row]), position, re.sub(_PERCENT, "", cells[row]))
        for mark in ".,":
            marked = cells.str.contains(mark, literal=True).to_numpy() & (forms == NUMBER)
            for row in np.flatnonzero(marked).tolist():
                if self.numbers.proven and self.numbers.mark == mark:
                    break
                self.numbers.parse_cell(int(row_numbers[row]), position, cells[row])
        return values, np.where(unit_codes, unit_codes, forms)

    def _without_units(self, cells: pl.Series) -> tuple[pl.Series, NDArray[np.int16]]:
        """Take the unit off each cell such as '6.1 bar'. Return the cells, and the code of each unit or else 0."""
        numbers, suffixes = cells.str.extract_groups(NUMBER_AND_UNIT).struct.unnest()
        found = filter(is_unit_of_value, suffixes.drop_nulls().unique(maintain_order=True))
        self.units += [unit for unit in found if unit not in self.units]
        if not self.units:
            return cells, np.zeros(len(cells), np.int16)
        by_unit = {unit: FIRST_UNIT + place for place, unit in enumerate(self.units)}
        codes = suffixes.replace_strict(by_unit, default=0, return_dtype=pl.Int16).fill_null(0)
        return numbers.zip_with(codes > 0, cells), codes.to_numpy()


def _floats(cells: pl.Series) -> Floats:
    return cells.str.replace(",", ".", literal=True).cast(pl.Float64, strict=False).to_numpy(writable=True)


def _as_text(cells: pl.Series) -> pl.Series:
    if cells.dtype == pl.String:
        return cells.fill_null("")
    return pl.Series(map(text_of, cells.fill_nan(None) if cells.dtype.is_float() else cells), dtype=pl.String)
