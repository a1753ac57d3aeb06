"""Joining a sheet of values to the sheet that holds its times, as some data sets and loggers save them."""

from pathlib import Path

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.grids import Grid, Listed, Row
from pignn_lightning.formats.tables.layout import clean, is_label, is_time
from pignn_lightning.formats.tables.time_columns import looks_like_a_time


def with_times_of_another_sheet(path: Path, grid: Grid, header: Row) -> Grid:
    """Return the grid with those times as its first columns, or the grid itself if it needs none or there are none."""
    first_values = next((cells for number, cells in grid.head if number > header[0]), [])
    labelled = any(is_time(cell) or is_label(cell, or_open=False) for cell in map(clean, header[1]))
    if labelled or any(map(looks_like_a_time, first_values)):
        return grid
    sheets = {name: rows for name, rows in grid.other_sheets() if _has_only_times(rows)}
    if not sheets:
        return grid
    names = [name for name in sheets if name.startswith(grid.name)] or list(sheets)
    if len(names) > 1:
        raise InputError(
            f"{path}: the sheet '{printable(grid.name)}' has no times, and they could be those of "
            f"{printable(listing(names))}. Copy the right ones into it."
        )
    (_, time_header), *times = sheets[names[0]]
    rows = grid.rows(header[0])
    by_number = dict(rows)
    if header[0] == sheets[names[0]][0][0] and by_number.keys() <= dict(times).keys():
        rows = [(number, by_number.get(number, [])) for number, _ in times]  # A row of gaps is blank.
    if len(times) != len(rows):
        raise InputError(
            f"{path}: the sheet '{printable(grid.name)}' has {len(rows):,} rows and no times, and the sheet "
            f"'{printable(names[0])}' has {len(times):,} times. Put the times and the values in one sheet."
        )
    body = [(number, [*time, *cells]) for (_, time), (number, cells) in zip(times, rows, strict=True)]
    joined = Listed([(header[0], [*time_header, *header[1]]), *body])
    joined.mark = grid.mark
    joined.notes = (*grid.notes, f"{path}: the times are those of the sheet '{names[0]}'.")
    return joined


def _has_only_times(rows: list[Row]) -> bool:
    return len(rows) > 1 and all(is_time(cell) for cell in map(clean, rows[0][1]) if cell)
