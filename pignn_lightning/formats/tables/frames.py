"""A data frame as rows of cells, so that it is read as a file is."""

from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import polars as pl

from pignn_lightning.errors import InputError
from pignn_lightning.formats.tables.grids import HEAD_ROWS, CellBlock, Grid, Row, text_of


class FrameGrid(Grid):
    """A data frame as a grid.

    The names of the columns are row 1, and the index comes first unless it only counts the rows.

    A series, or a mapping of IDs to numbers, is a single row.
    """

    mark = "."

    def __init__(self, name: str, given: Any) -> None:
        frame = _as_frame(name, given)
        index = frame.index
        counts = index.names == [None] and index.equals(pd.RangeIndex(len(frame)))
        levels = [] if counts else [index.get_level_values(level) for level in range(index.nlevels)]
        self.columns = [*map(pd.Series, levels), *(frame.iloc[:, i] for i in range(frame.shape[1]))]
        self.durations = any(column.dtype.kind == "m" for column in self.columns)
        zones = [column.dt.tz for column in self.columns if column.dtype.kind == "M"]
        self.zone = next(filter(None, zones), None)
        header = [*map(_index_header, levels), *map(text_of, frame.columns)]
        self.length = len(frame)
        first = (row for block in islice(self.blocks(1, HEAD_ROWS), 1) for row in block.rows())
        self.head = [(1, header), *(row for row in first if any(row[1]))]

    def rows(self, after: int = 0) -> list[Row]:
        return super().rows(after) if after else [self.head[0], *super().rows(1)]

    def blocks(self, after: int, size: int) -> Iterator[CellBlock]:
        for first in range(max(after - 1, 0), self.length, size):
            columns = {str(i): _plain(column.iloc[first : first + size]) for i, column in enumerate(self.columns)}
            yield _block(first + 2, pl.DataFrame(columns))


def _block(first: int, frame: pl.DataFrame) -> CellBlock:
    def rows() -> list[Row]:
        return [(number, list(map(text_of, row))) for number, row in enumerate(frame.iter_rows(), start=first)]

    return CellBlock(rows, frame=lambda _: (first, frame))


def _as_frame(name: str, given: Any) -> pd.DataFrame:
    if isinstance(given, pd.DataFrame):
        return given
    if isinstance(given, pl.DataFrame):
        return given.to_pandas()
    if isinstance(given, pd.Series):
        timed = given.index.dtype.kind in "mM" and given.name is not None
        return given.to_frame() if timed else pd.DataFrame([given.to_dict()])
    if isinstance(given, Mapping):
        try:
            return pd.DataFrame(given if any(np.ndim(value) for value in given.values()) else [given])
        except ValueError:
            raise InputError(f"{name} must give each ID equally many values.") from None
    raise InputError(f"{name} must be a data frame, as from pandas.read_csv; got {type(given).__name__}.")


def _index_header(level: pd.Index) -> str:
    if level.name is not None:
        return str(level.name)
    return "time" if level.dtype.kind in "mM" else ""


def _plain(column: pd.Series) -> pl.Series:
    if column.dtype.kind in "fiu":
        return pl.Series(column.to_numpy(dtype=float, na_value=np.nan), nan_to_null=True)
    texts = column.astype(str) if column.dtype.kind == "M" else column.astype(object).map(text_of)
    return pl.Series(texts.where(column.notna(), "").tolist(), dtype=pl.String)
