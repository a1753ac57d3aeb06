"""Reading the start, the end and the duration of outages together, since each shows how to read the others."""

from dataclasses import dataclass, replace

from pignn_lightning.formats.tables.layout import header_words, is_number
from pignn_lightning.formats.tables.stamps import stamp_of
from pignn_lightning.formats.tables.time_columns import (
    TimeColumns,
    are_clock_digits,
    may_be_either_half,
    stated_in,
    unit_in,
    with_colon,
    zone_in,
)
from pignn_lightning.network.elements import Times
from pignn_lightning.network.units import DAY, HOUR


@dataclass(frozen=True)
class Part:
    """The times that some of the outages have in one role: "start", "end" or "duration"."""

    role: str
    outages: list[int]
    columns: TimeColumns

    @property
    def positions(self) -> list[int]:
        """Return the positions of its columns, other than a date or a day beside them."""
        headers = self.columns.headers
        days = [len(headers) > 1 and header_words(each)[-1:] in (["date"], ["day"]) for each in headers]
        return [position for position, is_day in enumerate(days) if not is_day]

    def cells(self) -> list[tuple[int, int, str]]:
        """Return the row, the column and the text of each cell of those columns."""
        return [(row, p, cell) for p in self.positions for row, cell in enumerate(self.columns.columns[p])]

    def named_unit(self) -> float | None:
        """Return the seconds in the unit that its header names, if it has one such column."""
        positions = self.positions
        return unit_in(self.columns, self.columns.headers[positions[0]]) if len(positions) == 1 else None


def read_alike(parts: list[Part], times: Times, notes: list[str]) -> list[Part]:
    """Return the parts, set to be read as one kind of time.

    A mixture that leaves a doubt is refused. Adds to `notes`.
    """
    parts = _with_shared_headers(_with_colons(parts), notes)
    if not any(part.role == "end" for part in parts):
        return parts
    bounds = [part for part in parts if part.role != "duration"]
    _check_halves_of_day(bounds)
    _check_units(bounds)
    stated = [stated_in(part.columns, times) for part in bounds]
    elapsed = [part for part, each in zip(bounds, stated, strict=True) if each.kind == "elapsed"]
    others = [each for each in stated if each.kind != "elapsed"]
    if not elapsed or not others:
        return parts
    numbers = [(part, row, position) for part in elapsed for row, position, cell in part.cells() if is_number(cell)]
    plain = all(each.kind == "clock" and all(s.form == "h:mm" and not s.zone for s in each.stamps) for each in others)
    if plain and not numbers:
        return [replace(part, columns=replace(part.columns, durations=True)) for part in parts]
    if plain and not times.clock_start % DAY:  # The clock then shows the time from the start.
        return parts
    part, row, position = numbers[0] if numbers else (elapsed[0], 0, 0)
    problem = (
        "counts from the start of the run, but the table also has times on the clock. Write every start and end as a "
        "time of day, such as 08:00, or every one as hours from the start, such as 10.5"
    )
    raise part.columns.error(row, problem, position)


def _with_colons(parts: list[Part]) -> list[Part]:
    """Rewrite clock digits with a colon. One leading zero, as in 0800, shows that 1200 is a time of day too."""
    bounds = [part for part in parts if part.role != "duration"]
    if not are_clock_digits([cell for part in bounds for _, _, cell in part.cells() if is_number(cell)]):
        return parts

    def rewritten(part: Part) -> Part:
        columns = [list(cells) for cells in part.columns.columns]
        for row, position, cell in part.cells():
            columns[position][row] = with_colon(cell) if is_number(cell) else cell
        return replace(part, columns=replace(part.columns, columns=columns))

    return [part if part.role == "duration" else rewritten(part) for part in parts]


def _with_shared_headers(parts: list[Part], notes: list[str]) -> list[Part]:
    """Return the parts with the units and time zones of their headers shared.

    A unit or a time zone in the header of the start or the end serves the columns that name none.
    """
    if all(part.role == "start" for part in parts):
        return parts
    bounds = [part for part in parts if part.role != "duration"]
    unit = next(filter(None, (part.named_unit() for part in bounds)), HOUR)
    zone = next(filter(None, (zone_in(part.columns, each) for part in bounds for each in part.columns.headers)), None)
    found = []
    for part in parts:
        columns = replace(part.columns, unit=unit, zone=None if part.role == "duration" else zone)
        bare = len(part.positions) == 1 and not part.named_unit() and any(is_number(c) for _, _, c in part.cells())
        if unit != HOUR and bare:
            name = {1.0: "seconds", 60.0: "minutes", DAY: "days"}[unit]
            notes.append(f"{columns.path}: the numbers of each {part.role} were read as {name}, as the others are.")
        found.append(replace(part, columns=columns))
    return found


def _check_halves_of_day(bounds: list[Part]) -> None:
    stamps = (stamp_of(cell) for part in bounds for _, _, cell in part.cells())
    if not any(stamp and stamp.form == "am/pm" for stamp in stamps):
        return
    for part in bounds:
        for row, position, cell in part.cells():
            if may_be_either_half(cell):
                raise part.columns.error(row, "needs AM or PM, as other times in the table have", position)


def _check_units(bounds: list[Part]) -> None:
    """Refuse a bare number beside lengths with units. Beside 30 min, 90 could be minutes or hours."""
    cells = [cell for part in bounds for _, _, cell in part.cells()]
    stamps = {cell: stamp_of(cell) for cell in cells}
    lengths = [cell for cell, stamp in stamps.items() if stamp and stamp.form == "length"]
    if any(part.named_unit() for part in bounds) or all("h" in cell.lower() for cell in lengths):
        return
    for part in bounds:
        for row, position, cell in part.cells():
            if is_number(cell) and cell != "0":
                raise part.columns.error(
                    row, "needs a unit, such as min or h, as other times in the table have", position
                )
