"""The tables that steer a calibration: the group of each pipe, the zone of each junction, and limits."""

import math
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.grids import Row, open_grid
from pignn_lightning.formats.tables.layout import cell_at, clean, header_words, unknown_id
from pignn_lightning.formats.tables.log_layouts import element_of
from pignn_lightning.formats.tables.numbers import Numbers
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.formats.tables.subjects import Subject

#: This maps each column to the words that may head it.
Headers = dict[str, tuple[str, ...]]

_LIMITS: Headers = {
    "low": ("low", "lower", "min", "minimum"),
    "high": ("high", "higher", "upper", "max", "maximum"),
    "value": ("value", "fixed", "fix"),
    "parameter": ("parameter", "quantity", "kind", "type"),
    "element": ("element", "id", "name", "pipe", "group"),
}
_LIMITS_EXPECTED = "Expected a row for each limit, as in 'parameter,element,low,high' above 'roughness,*,80,150'."


class LimitRow(NamedTuple):
    """One row of a table of limits, in the user's units."""

    place: str
    parameter: str
    element: str  # It is empty if the limit holds for every element.
    low: float | None
    high: float | None


def _header(head: list[Row], headers: Headers, needed: set[str]) -> tuple[Row, dict[str, int]] | None:
    """Return the first row that has the needed columns, and the position of each column that it has."""
    for row in head:
        words = [[word.removesuffix("s") for word in header_words(clean(c))] for c in row[1]]
        found = dict[str, int]()
        for column, names in headers.items():
            free = (p for name in names for p, each in enumerate(words) if name in each and p not in found.values())
            if (position := next(free, None)) is not None:
                found[column] = position
        if needed <= found.keys():
            return row, found
    return None


def read_members(reader: TableReader, path: Path, kind: str, names: list[str], whole: str) -> dict[str, str]:
    """Map the ID of each `kind` of element to the name of the `whole` that it belongs to. A blank name means none."""
    headers = {
        "whole": (whole, "group", "zone", "material", "district", "dma", "tag", "type"),
        "element": (kind, "link", "node", "element", "id", "name"),
    }
    expected = f"Expected a row for each {kind}, as in '{kind},{whole}' above '{printable(names[0], 31)},north'."
    subject = replace(Subject.ids(kind, names), expected=expected)

    def columns(head: list[Row]) -> tuple[Row, dict[str, int]] | None:
        first = [clean(cell) for row in head[:1] for cell in row[1] if cell.strip()]
        if len(first) == 2 and element_of(first[0], subject)[0] is not None:
            return (0, []), {"element": 0, "whole": 1}
        return _header(head, headers, set(headers))

    with open_grid(path, lambda head: (columns(head) is None,), reader.encoding, reader.sheet, whole) as grid:
        if (found := columns(grid.head)) is None:
            raise InputError(f"{path} needs a column '{kind}' and a column '{whole}'. {expected}")
        header, positions = found
        rows = [row for row in grid.rows(header[0]) if row[1] != header[1]]
    members: dict[str, str] = {}
    for row in rows:
        cell = cell_at(row, positions["element"])
        name = cell_at(row, positions["whole"])
        place = f"{path}, row {row[0]}"
        if (element := element_of(cell, subject)[0]) is None:
            raise unknown_id(cell, subject, place)
        if name and members.setdefault(names[element], name) != name:
            raise InputError(f"{place}: {kind} {printable(cell)} is in another {whole} already.")
    if not members:
        raise InputError(f"{path} puts no {kind} in a {whole}. {expected}")
    return members


def read_limits(reader: TableReader, path: Path) -> list[LimitRow]:
    """Read a table of limits on fitted values. A column 'value' gives both bounds at once."""

    def columns(head: list[Row]) -> tuple[Row, dict[str, int]] | None:
        return _header(head, _LIMITS, {"parameter", "element"}) or _header(head, _LIMITS, {"parameter", "low"})

    with open_grid(path, lambda head: (columns(head) is None,), reader.encoding, reader.sheet, "limits") as grid:
        if (found := columns(grid.head)) is None:
            raise InputError(f"{path} needs the columns 'parameter', 'element', 'low' and 'high'. {_LIMITS_EXPECTED}")
        header, positions = found
        headers = [clean(cell) for cell in header[1]]
        numbers = Numbers(path, grid, headers, [], list(range(len(headers))), reader.decimal, {})
        rows = [row for row in grid.rows(header[0]) if row[1] != header[1]]

    def text(row: Row, column: str) -> str:
        return cell_at(row, positions[column]) if column in positions else ""

    def bound(row: Row, column: str) -> float | None:
        if (cell := text(row, column)) in ("", "-"):
            return None
        number = math.inf if cell.lower() == "closed" else numbers.parse_cell(row[0], positions[column], cell)
        return None if math.isnan(number) else number

    limits = []
    for row in rows:
        numbers.check_width(row)
        low, high, value = (bound(row, column) for column in ("low", "high", "value"))
        if value is not None and (low, high) != (None, None):
            raise InputError(f"{path}, row {row[0]}: give either a value or bounds, and not both.")
        bounds = (low, high) if value is None else (value, value)
        limits.append(LimitRow(f"{path}, row {row[0]}", text(row, "parameter").lower(), text(row, "element"), *bounds))
    numbers.check_unambiguous()
    if not limits:
        raise InputError(f"{path} has no limit. {_LIMITS_EXPECTED}")
    return limits
