"""The tables of a report. Only the rows in sight are drawn, so a long one stays quick."""

import html
import math
import re
from typing import Any

import numpy as np
from bokeh import models

from pignn_lightning.reports.content import Table, TimeColumn
from pignn_lightning.wording import figure, joined, stamp

_ROW = 26  # pixels high
_MOST_ROWS = 10  # in sight at once
_TITLE_LETTER = 6.8  # pixels wide
_CELL_LETTER = 8.2  # pixels wide, since IDs are often in capitals
_STYLE = """
.slick-cell, .slick-header-column { font-size: 13px; font-variant-numeric: tabular-nums; }
.slick-header-column { font-weight: 600; }
.slick-row { cursor: pointer; }
.slick-cell.selected { background: #fff59e !important; }
"""


def draw_table(table: Table, clock_start: int) -> models.DataTable:
    """Each column shows its text, and is sorted by the rank of its value."""
    data = dict[str, Any]()
    columns = []
    for number, (title, column) in enumerate(table.columns.items()):
        texts, keys = _cells(column, clock_start)
        ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
        data[f"text{number}"] = texts
        data[f"rank{number}"] = np.array([ranks[key] for key in keys], dtype=np.int32)
        # In this template, <%- escapes the text.
        formatter = models.HTMLTemplateFormatter(
            template=f'<span title="<%- text{number} %>"><%- text{number} %></span>'
        )
        width = round(20 + max(_TITLE_LETTER * len(title), _CELL_LETTER * min(max(map(len, texts)), 40)))
        columns.append(
            models.TableColumn(field=f"rank{number}", title=html.escape(title), formatter=formatter, width=width)
        )
    return models.DataTable(
        source=models.ColumnDataSource(data),
        columns=columns,
        autosize_mode="none",
        sizing_mode="stretch_width",
        height=_ROW * min(len(table.elements), _MOST_ROWS) + 46,
        row_height=_ROW,
        index_position=None,
        reorderable=False,
        stylesheets=[_STYLE],
    )


def _cells(column: Any, clock_start: int) -> tuple[list[str], list[Any]]:
    """Return the text of each cell, and what it sorts by."""
    if isinstance(column, TimeColumn):
        seconds = np.asarray(column.seconds, dtype=float)
        texts = ["" if math.isnan(time) else stamp(time, clock_start) for time in seconds.tolist()]
        return texts, np.nan_to_num(seconds, nan=math.inf).tolist()
    cells = column.tolist() if isinstance(column, np.ndarray) else list(column)
    if isinstance(cells[0], list):
        return [joined(names, 4) for names in cells], [len(names) for names in cells]
    if isinstance(cells[0], str):
        return cells, [_naturally(text) for text in cells]
    if isinstance(cells[0], bool):
        return ["yes" if cell else "no" for cell in cells], cells
    return [figure(cell) for cell in cells], np.nan_to_num(np.array(cells, dtype=float), nan=-math.inf).tolist()


def _naturally(text: str) -> str:
    """Return a key that puts J-9 before J-10."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), text.casefold())
