"""What the time columns of one table state: times from the start, times of day, or dates with their times."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from pathlib import Path

import numpy as np

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.layout import header_words, is_number
from pignn_lightning.formats.tables.numbers import GROUPED
from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.stamps import (
    Stamp,
    half_of_day,
    lacks_year,
    qualifier_of,
    stamp_of,
    stamp_of_number,
    weekday_of,
    zone_name_in,
    zone_named,
)
from pignn_lightning.formats.tables.units import size_of, split_unit
from pignn_lightning.network.elements import Times
from pignn_lightning.network.units import DAY, HOUR

_NOT_A_ZONE = "is not a time zone that has one meaning. Write it as UTC, -06:00 or America/Chicago"
_NOT_A_TIME = "is not a time such as 1.5, 90 min, 1:30, 6 PM or 2024-05-01 18:00"


@dataclass(frozen=True)
class TimeColumns:
    """The cells that state the times of a table's rows."""

    path: Path | str
    headers: list[str]
    columns: list[list[str]]
    rows: Sequence[int] = ()  # These are the rows' numbers in the file.
    series: Sequence[Hashable] = ()  # This is each row's scenario or sensor, if the table has several.
    durations: bool = False  # This says whether the file marks h:mm cells as lengths of time.
    unit: float | None = None  # Numbers whose header names no unit count so many seconds.
    mark: str | None = None  # This is the decimal mark, if it is known.
    zone: tzinfo | None = None  # This is the zone of times whose cell and header name none.

    def rows_by_series(self) -> list[list[int]]:
        rows: dict[Hashable, list[int]] = defaultdict(list)
        for row in range(len(self.columns[0])):
            rows[self.series[row] if self.series else None].append(row)
        return list(rows.values())

    def error(self, row: int, problem: str, column: int | None = None) -> InputError:
        chosen = range(len(self.columns)) if column is None else [column]
        cell = " ".join(self.columns[each][row] for each in chosen).strip()
        names = " and ".join(f"'{printable(self.headers[each], 40)}'" for each in chosen if self.headers[each])
        place = [str(self.path), f"row {self.rows[row]}" if self.rows else "", f"column {names}" if names else ""]
        what = f"'{printable(cell, 40)}' {problem}" if cell else "the time is missing"
        return InputError(f"{', '.join(filter(None, place))}: {what}.")


@dataclass(frozen=True)
class StatedTimes:
    """The times that a table states.

    `kind` is "elapsed", "clock", "dated", or "on days" for times of day with a day's number or a weekday.

    A single column may also be of dates alone, "date", or of "days".
    """

    kind: str
    stamps: list[Stamp]
    unit: float | None = None  # A column of numbers counts so many seconds.
    notes: list[str] = field(default_factory=list)

    @property
    def seconds(self) -> np.ndarray:
        return np.array([stamp.seconds for stamp in self.stamps])


def stated_in(table: TimeColumns, times: Times) -> StatedTimes:
    """Return the times that the columns state. AM or PM and a time zone may have columns of their own."""
    qualifiers = [qualifier_of(*column) for column in zip(table.headers, table.columns, strict=True)]
    if not (own := [position for position, qualifier in enumerate(qualifiers) if qualifier is None]):
        raise table.error(0, _NOT_A_TIME)
    found = _joined(
        replace(table, headers=[table.headers[p] for p in own], columns=[table.columns[p] for p in own]), times
    )
    for position, qualifier in enumerate(qualifiers):
        if qualifier:
            stamps = [_qualified(table, position, row, stamp, qualifier) for row, stamp in enumerate(found.stamps)]
            on_the_clock = found.kind == "elapsed" and found.seconds.max() <= DAY and stamps[0].day is None
            found = replace(found, stamps=stamps, kind="clock" if on_the_clock else found.kind)
    return found


def _qualified(table: TimeColumns, position: int, row: int, stamp: Stamp, qualifier: str) -> Stamp:
    cell = table.columns[position][row]
    if qualifier == "zone":
        if cell and zone_named(cell) is None:
            raise table.error(row, _NOT_A_ZONE, position)
        return replace(stamp, zone=stamp.zone or zone_named(cell))
    if (half := half_of_day(cell)) is None:
        raise table.error(row, "needs AM or PM, as other rows have")
    seconds = stamp.seconds % (DAY / 2) + half * DAY / 2
    if seconds != stamp.seconds and (stamp.seconds >= 13 * HOUR or stamp.form == "am/pm"):
        raise table.error(row, "is not a time of day")
    return replace(stamp, seconds=seconds, form="am/pm")


def _joined(table: TimeColumns, times: Times) -> StatedTimes:
    """Join the columns into one. A date or a day joins the time beside it, and an hour its minutes."""
    filled = _with_days_carried_down(table)
    columns = [_column(filled, position, times) for position in range(len(table.columns))]
    days = _first(columns, "date", "days")
    within = _first(columns, "clock", "elapsed")
    if days is None:
        within = _first(columns, "elapsed", "clock")
    if whole := _first(columns, "dated", "on days"):
        found = whole
        used = [whole]
    elif within is None:
        assert days is not None
        if days.stamps[0].weekday is not None:
            raise table.error(0, "needs a time of day beside it")
        found = replace(days, kind="dated" if days.kind == "date" else "elapsed")
        used = [days]
        # 'day' numbers the days, where 'days' counts them.
        if days.kind == "days" and table.headers[0].lower() == "day":
            found = StatedTimes("elapsed", [Stamp(0, day=stamp.seconds / DAY) for stamp in days.stamps])
    else:
        found = within
        used = [within]
        hours = [each for each in columns if each.unit == HOUR and not (each.seconds % HOUR).any()]
        minutes = [each for each in columns if each.unit == 60 and each.seconds.max() < HOUR]
        if hours and minutes:
            found = _later(hours[0], minutes[0].seconds)
            used = [hours[0], minutes[0]]
        if days is not None and found.seconds.max() <= DAY:  # Hours that count on past a day need no date.
            position = next(position for position, each in enumerate(columns) if each is days)
            found = _on_days(table, position, days, found)
            used = [*used, days]
    spare = [f"'{h}'" for h, each in zip(table.headers, columns, strict=True) if not any(each is u for u in used)]
    return replace(
        found, notes=found.notes + ([f"{table.path}: column {listing(spare)} was passed over."] if spare else [])
    )


def looks_like_a_time(cell: str) -> bool:
    stamp = None if is_number(cell) else stamp_of(cell)
    if stamp and stamp.form == "date" and lacks_year(stamp.date):
        return False  # 1/2 may be a name.
    return bool(re.search(r"\d:\d\d", cell)) or (stamp is not None and stamp.form != "length")


def names_days(header: str) -> bool:
    return header_words(header) in (["date"], ["day"], ["weekday"])


def _with_days_carried_down(table: TimeColumns) -> TimeColumns:
    """Fill in the dates or days that are typed only on their first row."""
    columns = [list(cells) for cells in table.columns]
    for header, cells in zip(table.headers, columns, strict=True):
        if len(columns) == 1 or not names_days(header):
            continue
        for row in range(1, len(cells)):
            if not cells[row] and (not table.series or table.series[row] == table.series[row - 1]):
                cells[row] = cells[row - 1]
    return replace(table, columns=columns)


def _first(columns: list[StatedTimes], *kinds: str) -> StatedTimes | None:
    return next((each for kind in kinds for each in columns if each.kind == kind), None)


def _later(column: StatedTimes, seconds: np.ndarray) -> StatedTimes:
    stamps = [replace(each, seconds=each.seconds + more) for each, more in zip(column.stamps, seconds, strict=True)]
    return replace(column, stamps=stamps)


def _on_days(table: TimeColumns, position: int, days: StatedTimes, within: StatedTimes) -> StatedTimes:
    """Put each time on its day. `position` is that of the column of days."""
    for row, cell in enumerate(table.columns[position]):
        if not cell and within.stamps[row].seconds < within.stamps[row - 1].seconds:
            raise table.error(row, "is earlier in the day than the row above it, so it needs a date of its own")
    pairs = list(zip(days.stamps, within.stamps, strict=True))
    if days.kind == "date":
        stamps = [replace(time, date=day.date, zone=time.zone or day.zone) for day, time in pairs]
        return StatedTimes("dated", stamps, notes=within.notes)
    if days.stamps[0].weekday is not None:
        return StatedTimes("on days", [replace(time, weekday=day.weekday) for day, time in pairs], notes=within.notes)
    if within.kind == "elapsed" and "days" in header_words(table.headers[position]):
        return _later(within, days.seconds)
    from_start = within.kind == "elapsed" and any(map(_says_elapsed, table.headers))
    stamps = [replace(time, day=day.seconds / DAY) for day, time in pairs]
    return StatedTimes("elapsed" if from_start else "on days", stamps, notes=within.notes)


def are_clock_digits(cells: Sequence[str]) -> bool:
    """Tell whether these are times of day such as 0800 and 1230, which only a leading zero tells from numbers."""
    padded = any(len(cell) == 4 and cell[0] == "0" for cell in cells)
    return padded and all(re.fullmatch(r"[0-2]?\d[0-5]\d", cell) for cell in cells)


def with_colon(digits: str) -> str:
    return f"{digits[:-2]}:{digits[-2:]}"


def zone_in(table: TimeColumns, header: str) -> tzinfo | None:
    if (name := zone_name_in(header)) is None:
        return None
    if (zone := zone_named(name)) is None:
        raise InputError(f"{table.path}, column '{printable(header, 40)}': '{printable(name)}' {_NOT_A_ZONE}.")
    return zone


def _column(table: TimeColumns, position: int, times: Times) -> StatedTimes:
    header = table.headers[position]
    cells = [unicodedata.normalize("NFKC", c) for c in table.columns[position]]
    if weekday_of(cells[0]) is not None:
        return _weekdays(table, position)
    if are_clock_digits(cells):
        cells = list(map(with_colon, cells))
    unit = unit_in(table, header)
    zone = zone_in(table, header) or table.zone
    spelled = {cell for cell in set(cells) if not (unit and unit < DAY and is_number(cell))}
    parsed = {cell: stamp_of(cell) for cell in spelled}
    stamps = {cell: stamp for cell, stamp in parsed.items() if stamp}
    numbers = {cell: _number(table, position, row, cell) for row, cell in enumerate(cells) if cell not in stamps}
    if unit and unit < HOUR and "hour" not in header.lower():
        for row, cell in enumerate(cells):
            if cell.count(":") == 1 and not stamps[cell].date:
                problem = "could be minutes and seconds, or hours and minutes. Write it as h:mm:ss"
                raise table.error(row, problem, position)
    notes: list[str] = []
    if numbers:
        parsed = {cell: stamp_of_number(number) for cell, number in numbers.items()}
        as_dates = {cell: stamp for cell, stamp in parsed.items() if stamp}
        if len(as_dates) == len(numbers) and _counts_dates(header, unit, list(numbers.values())):
            stamps = stamps | as_dates
            numbers = {}
        else:
            unit = unit or table.unit or _likely_unit(table, position, list(numbers.values()), times, notes)
            stamps |= {
                cell: Stamp(number * unit, form="length" if number else "h:mm") for cell, number in numbers.items()
            }
    found = [stamps[cell] if stamps[cell].zone or not zone else replace(stamps[cell], zone=zone) for cell in cells]
    if not all(stamp.date for stamp in found):
        found = [_without_1900(stamp) for stamp in found]
    for row, stamp in enumerate(found):
        if bool(stamp.date) != bool(found[0].date):
            problem = (
                "has a date, but the first row has none" if stamp.date else "has no date, but the first row has one"
            )
            raise table.error(row, problem, position)
        if (stamp.day is None, stamp.weekday is None) != (found[0].day is None, found[0].weekday is None):
            raise table.error(
                row, "is not written as the first row is. Name the day in every row, or in none", position
            )
        if stamp.seconds >= 2**31:
            raise table.error(row, "is more than 68 years from the start", position)
    if found[0].date:
        return StatedTimes("dated" if any(stamp.seconds for stamp in found) else "date", found)
    if (found[0].day, found[0].weekday) != (None, None):
        return StatedTimes("on days", found)
    if len(numbers) == len(stamps):
        words = set(header_words(header))
        of_day = "clock" in words or {"of", "day"} <= words or zone is not None
        by_the_clock = of_day and not _says_elapsed(header) and max(stamp.seconds for stamp in found) <= DAY
        kind = "clock" if by_the_clock else "elapsed"
        return StatedTimes("days" if unit == DAY else kind, found, unit, notes)
    return StatedTimes("clock" if _on_the_clock(table, position, found) else "elapsed", found, notes=notes)


def _weekdays(table: TimeColumns, position: int) -> StatedTimes:
    days = []
    for row, cell in enumerate(table.columns[position]):
        if (day := weekday_of(cell)) is None:
            raise table.error(row, "is not a day of the week", position)
        days.append(day)
    return StatedTimes("days", [Stamp(0, weekday=day) for day in days])


def _number(table: TimeColumns, position: int, row: int, cell: str) -> float:
    if not is_number(cell):
        raise table.error(row, _NOT_A_TIME, position)
    if GROUPED.fullmatch(cell) and (table.mark or ".") not in cell:
        option = "comma" if "," in cell else "point"
        problem = f"could be a decimal or have a thousands separator. Give --decimal {option}, or remove the separator"
        raise table.error(row, problem, position)
    number = float(cell.replace(",", ".").replace("\u2212", "-"))
    if number < 0:
        raise table.error(row, "must be zero or positive", position)
    return number


def unit_in(table: TimeColumns, header: str) -> float | None:
    """Return the seconds in the unit of 'time (min)', 'time_s' or 'hour of day'."""
    bracketed = (split_unit(header)[1] or "").lower()
    words = [*re.findall(r"[a-z]+", bracketed), *header_words(header)]
    if ":" in bracketed or "/" in bracketed:  # This is a format, such as h:mm.
        words = header_words(header)
    elif bracketed in ("ms", "us", "ns", "week", "weeks", "month", "months", "year", "years"):
        raise InputError(f"{table.path}: column '{printable(header)}' must be in seconds, minutes, hours or days.")
    named = (size_of("min" if word == "m" else word, "time") for word in words)
    sizes = list(filter(None, named))
    return None if "of" in words and words[-1] == "day" and len(sizes) == 1 else next(iter(sizes), None)


def _counts_dates(header: str, unit: float | None, numbers: list[float]) -> bool:
    """Tell whether numbers that could be dates really are dates. 43200 may be a spreadsheet's day, or the seconds in
    half a day.
    """
    if min(numbers) > 1e8 or "date" in header.lower():
        return True
    return unit in (None, DAY) and any(number % 60 for number in numbers)


def _likely_unit(table: TimeColumns, position: int, numbers: list[float], times: Times, notes: list[str]) -> float:
    """Guess the unit of a column of times that names none, and return its seconds.

    With no unit, times are hours as in EPANET, or seconds as in WNTR if they are far too large for hours.
    """
    distinct = np.unique([0, *numbers])
    header = printable(table.headers[position]) or "time"
    if len(distinct) == 1:
        return HOUR
    least_step = np.diff(distinct).min()
    too_late = distinct[-1] * HOUR > max(times.duration, DAY)
    steps = np.diff(np.unique(numbers))
    step = steps[0] if len(steps) and np.allclose(steps, steps[0]) else 0
    if step == times.pattern_step and step > 24:
        unit = 1.0
    elif least_step < READING.max_hour_step or not too_late or step * HOUR == times.pattern_step:
        unit = HOUR
    elif least_step >= READING.min_second_step:
        unit = 1.0
    else:
        raise InputError(
            f"{table.path}: column '{header}' does not say what its numbers count. Name it 'hours', 'minutes' or "
            "'seconds'."
        )
    name = "hours" if unit == HOUR else "seconds"
    notes.append(
        f"{table.path}: column '{header}' was read as {name}. Name its unit, as in 'time (min)', if that is wrong."
    )
    return unit


def _without_1900(stamp: Stamp) -> Stamp:
    """Remove a false date. A spreadsheet's time cell of 24:00 or more is stored as a day in January 1900."""
    match = re.fullmatch(r"1900-01-(\d\d)", stamp.date)
    return Stamp(stamp.seconds + DAY * int(match[1])) if match else stamp


def _on_the_clock(table: TimeColumns, position: int, stamps: list[Stamp]) -> bool:
    """Tell whether the column holds times of day.

    h:mm is a time of day, unless the header, the cells' type or a time past 24:00 says otherwise.
    """
    header = table.headers[position]
    forms = [stamp.form for stamp in stamps]
    if "am/pm" in forms:
        for row, (form, cell) in enumerate(zip(forms, table.columns[position], strict=True)):
            if form == "length" or may_be_either_half(cell):
                raise table.error(row, "needs AM or PM, as other rows have", position)
        return True
    elapsed = _says_elapsed(header) or table.durations
    return not (elapsed or "length" in forms or max(stamp.seconds for stamp in stamps) > DAY)


def may_be_either_half(cell: str) -> bool:
    """Tell whether a time could be in the morning or the afternoon, as 2:00 could and 02:00 could not."""
    return bool(re.fullmatch(r"([1-9]|1[0-2])(:\d\d){0,2}", cell))


def _says_elapsed(header: str) -> bool:
    return not {"elapsed", "duration", "simulation", "since"}.isdisjoint(re.findall(r"[a-z]+", header.lower()))
