"""The cells of a report's tables, and the order in which each column sorts. tables.js draws them."""

import math
import re
from typing import Any, NamedTuple

import numpy as np

from pignn_lightning.reports.clock import Clock
from pignn_lightning.reports.content import Table, TimeColumn
from pignn_lightning.wording import figure, joined

_NUMBER = re.compile(r"[-+]?(\d{1,3}(,\d{3})+|\d+)(\.\d+)?(e[-+]?\d+)?")
_MOST_IDS = 4  # in a cell


class _Cell(NamedTuple):
    """Cells sort by `number` and then by `words`. One with no number is last, whichever way its column is sorted."""

    text: str
    number: float | None = None
    words: str = ""


def table_data(table: Table, clock: Clock) -> dict[str, Any]:
    """Return each column's texts and their ranks, and each row's elements."""
    return {
        "columns": [_column_data(column, clock) for column in table.columns.values()],
        "elements": [list(map(int, row)) for row in table.elements],
    }


def _column_data(column: Any, clock: Clock) -> dict[str, Any]:
    if isinstance(column, TimeColumn):
        seconds = np.asarray(column.seconds, dtype=float).tolist()
        cells = [_Cell("") if math.isnan(time) else _Cell(clock.stamp(time), time) for time in seconds]
    else:
        cells = [_cell_of(value) for value in column]
    keys = sorted({cell[1:] for cell in cells if cell.number is not None})
    ranks = {key: rank for rank, key in enumerate(keys)}
    return {"texts": [cell.text for cell in cells], "ranks": [ranks.get(cell[1:]) for cell in cells]}


def _cell_of(value: Any) -> _Cell:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, list):
        return _Cell(joined(value, _MOST_IDS), len(value) or None)
    if isinstance(value, bool):
        return _Cell("yes" if value else "no", value)
    if value is None or value == "":
        return _Cell("")
    if not isinstance(value, str):
        return _Cell(figure(value), None if math.isnan(value) else value)
    if _NUMBER.fullmatch(value):
        return _Cell(value, float(value.replace(",", "")))
    return _Cell(value, math.inf, _naturally(value))


def _naturally(text: str) -> str:
    """Return a key that puts J-9 before J-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text.casefold())
