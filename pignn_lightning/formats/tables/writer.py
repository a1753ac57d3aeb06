"""Writing a table as CSV or Parquet, a block of rows at a time."""

from collections.abc import Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pignn_lightning.formats.text import as_cell

_GROUP_VALUES = 1_000_000  # A Parquet row group has at least so many values.
_GROUP_ROWS = _CACHED_ROWS = 256
#: For a float's binary exponent, this is the power of ten that leaves ten or eleven digits before the point.
_SCALES = 10.0 ** (9 - np.floor((np.arange(2048) - 1023) * np.log10(2))).clip(0, 22)


def _quoted(text: str) -> str:
    cell = as_cell(text)
    return '"' + cell.replace('"', '""') + '"' if not set(cell).isdisjoint(',;"\t\r\n') else cell


def _rounded(values: np.ndarray) -> np.ndarray:
    scales = _SCALES.take((values.view(np.int64) >> 52) & 2047)
    result = values * scales
    np.rint(result, out=result)
    result /= scales
    result += 0.0  # This turns -0 into 0.
    return result


class Texts:
    """A column of users' text that several tables share, so that it is guarded for spreadsheets only once."""

    def __init__(self, texts: Sequence[str]) -> None:
        self.plain = pl.Series(texts, dtype=pl.String)
        risky = self.plain.str.contains(r"""^[\s']*[=+\-@]|[,;"\t\r\n]""").any()
        self.guarded = pl.Series(map(_quoted, texts), dtype=pl.String) if risky else self.plain


def _with_texts(parts: Sequence[Any]) -> list[Any]:
    return [Texts(part) if isinstance(part, list) else part for part in parts]


def _transposed(blocks: Sequence[np.ndarray]) -> np.ndarray:
    """Return [columns, rows] from blocks of rows, a few at a time so that they stay in the cache."""
    result = np.empty((blocks[0].shape[1], sum(map(len, blocks))), blocks[0].dtype)
    done = 0
    for block in blocks:
        for first in range(0, len(block), _CACHED_ROWS):
            some = block[first : first + _CACHED_ROWS]
            result[:, done : done + len(some)] = some.T
            done = done + len(some)
    return result


class TableFile(ExitStack):
    """A table being written.

    Each part that is added is a column, or an array [rows, columns]. In a column, NaN is a missing value.
    """

    def add(self, *parts: Any, words: Sequence[str] = ()) -> None:
        """Add rows. In CSV, `words` replace an array's codes."""
        raise NotImplementedError


class _Csv(TableFile):
    """A CSV file, whose numbers have ten significant digits or more."""

    def __init__(self, path: Path, headers: list[str]) -> None:
        super().__init__()
        self.file = self.enter_context(path.open("wb"))
        self.file.write((",".join(map(_quoted, headers)) + "\n").encode())

    def add(self, *parts: Any, words: Sequence[str] = ()) -> None:
        columns = list[pl.Series]()
        for part in _with_texts(parts):
            if isinstance(part, Texts):
                columns.append(part.guarded)
            elif part.ndim == 2 and words:
                columns += map(pl.Series(words).gather, _transposed([part]).astype(np.uint32))
            else:
                values = _transposed([part if part.ndim == 2 else part[:, None]])
                is_float = part.dtype == float
                missing = is_float and part.ndim == 1
                columns += (pl.Series(each, nan_to_null=missing) for each in (_rounded(values) if is_float else values))
        frame = pl.DataFrame({str(i): column for i, column in enumerate(columns)})
        frame.write_csv(self.file, include_header=False, quote_style="never")


class _Parquet(TableFile):
    """A Parquet file, whose numbers keep every digit. Blocks wait until they fill a row group."""

    def __init__(self, path: Path, headers: list[str]) -> None:
        super().__init__()
        # An ID may be the same as a label's header, and Parquet needs them apart.
        last = {name: position for position, name in enumerate(headers)}
        self.names = [name + "_" * (last[name] != position) for position, name in enumerate(headers)]
        self.path = path
        self.waiting = list[list[Any]]()
        self.rows = 0
        self.writer: Any = None
        self.closing = self.enter_context(ExitStack())
        self.callback(self._write_group)

    def add(self, *parts: Any, words: Sequence[str] = ()) -> None:
        self.waiting.append([part.plain if isinstance(part, Texts) else part for part in _with_texts(parts)])
        self.rows += len(self.waiting[-1][0])
        if self.rows >= max(_GROUP_VALUES / len(self.names), _GROUP_ROWS):
            self._write_group()

    def _write_group(self) -> None:
        if not self.waiting:
            return
        import pyarrow as pa
        from pyarrow.parquet import ParquetWriter

        columns = list[Any]()
        nullable = list[bool]()
        waiting = self.waiting
        self.waiting = []
        self.rows = 0
        for blocks in zip(*waiting, strict=True):
            if isinstance(blocks[0], pl.Series):
                columns.append(pl.concat(blocks).to_arrow())
            elif blocks[0].ndim == 1:
                columns.append(pa.array(np.concatenate(blocks), from_pandas=True))
            else:
                columns += map(pa.array, _transposed(blocks))
            # A column that can have no gaps is written three times as fast.
            nullable += [len(blocks[0].shape) < 2] * (len(columns) - len(nullable))
        if self.writer is None:
            fields = [pa.field(name, c.type, may) for name, c, may in zip(self.names, columns, nullable, strict=True)]
            coded = [field.name for field in fields if field.type != pa.float64()]
            options = {"compression": "none", "use_dictionary": coded, "write_statistics": False}
            self.writer = self.closing.enter_context(ParquetWriter(self.path, pa.schema(fields), **options))
        self.writer.write_table(pa.Table.from_arrays(columns, schema=self.writer.schema))


def open_table(path: Path, headers: list[str]) -> TableFile:
    """Open a table for writing, in the format of its suffix."""
    return (_Csv if path.suffix == ".csv" else _Parquet)(path, headers)


def write_table(path: Path, columns: Any) -> None:
    """Write a table from a data frame, or a mapping of lists of text and of arrays."""
    parts = (columns[name] for name in columns)
    with open_table(path, list(columns)) as table:
        table.add(*(list(part) if np.asarray(part).dtype.kind in "OU" else np.asarray(part) for part in parts))
