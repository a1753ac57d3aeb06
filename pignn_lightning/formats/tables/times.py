"""The one reader of times: from the time columns of tables to seconds after the file's time zero."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, time, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.formats.tables.dates import Calendar, dates_of, from_time_zero, start_of
from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.stamps import WEEKDAYS, lacks_year
from pignn_lightning.formats.tables.time_columns import StatedTimes, TimeColumns, stated_in
from pignn_lightning.network.units import DAY, HOUR

__all__ = ["WEEK", "Calendar", "RowTimes", "TableTimes", "read_times"]

WEEK = 7 * DAY


@dataclass(frozen=True)
class RowTimes:
    """Whole seconds from time zero, for each row of a table. Those of rows before it are negative."""

    seconds: NDArray[np.float64]
    cycle: int = 0  # Times of day repeat after a day and weekdays after a week, and are placed in the first such cycle.
    strays: NDArray[np.bool_] | None = None  # In a log, this marks the rows whose date cannot be right.
    may_be_periods: bool = False  # This says whether they are written as the periods of a pattern may be.


@dataclass(frozen=True)
class TableTimes:
    tables: list[RowTimes]
    start: datetime | None  # This is the moment of time zero, if dates show it.
    notes: list[str]


def read_times(tables: Sequence[TimeColumns], calendar: Calendar) -> TableTimes:
    """Read the tables of one job together, since their dates and weekdays share one time zero."""
    stated = [stated_in(table, calendar.times) for table in tables]
    notes = [note for each in stated for note in each.notes]
    start = start_of(calendar)
    clock_start = calendar.times.clock_start % DAY
    if start and start.stamps[0].form != "date":
        clock_start = round(start.stamps[0].seconds)
    zero = None
    seconds = dict[int, NDArray[np.float64]]()
    if dated := [i for i, each in enumerate(stated) if each.kind == "dated"]:
        dates = dates_of([(tables[i], stated[i]) for i in dated], start, calendar)
        zero, found = from_time_zero(dates, start, clock_start, calendar)
        seconds = dict(zip(dated, found, strict=True))
        if start is None:
            zero = None if lacks_year(stated[dated[0]].stamps[0].date) else zero
            day = f"{zero:%Y-%m-%d %Z}".strip() if zero else "the earliest day of the tables"
            options = "--start or --time-zone" if zero and zero.tzinfo and calendar.zone is None else "--start"
            notes.append(f"Time zero was taken to be {_clock(clock_start)} on {day}. Give {options} if that is wrong.")
    elif start:
        candidates = {start.wall_times(order)[0] for order in start.orders}
        if len(candidates) == 1:
            given = candidates.pop()
            zero = datetime.combine(given.date(), time(), given.tzinfo) + timedelta(seconds=clock_start)
    first_weekday = _first_weekday(tables, stated, zero, bool(start or dated), notes)
    results = []
    for i, (table, each) in enumerate(zip(tables, stated, strict=True)):
        if each.kind == "dated":
            results.append(RowTimes(seconds[i].round()))
            continue
        days = np.zeros(len(each.stamps))
        cycle = 0
        if each.stamps[0].weekday is not None:
            days = (np.array([stamp.weekday for stamp in each.stamps]) - first_weekday) % 7
            cycle = WEEK
        elif each.stamps[0].day is not None:
            days = np.array([stamp.day for stamp in each.stamps]) - _first_day(table, tables, stated, notes)
        elif each.kind == "clock":
            passed = _days_passed(table, each.seconds)
            if passed is None:
                cycle = DAY
            else:
                days = passed
        if each.kind == "elapsed":
            results.append(RowTimes((each.seconds + DAY * days).round(), may_be_periods=True))
            continue
        shifts = _zone_shifts(table, each, calendar.zone or (zero.tzinfo if zero else None), zero, notes)
        on_the_clock = (each.seconds + DAY * days + shifts).round()
        if cycle == DAY and shifts.any():
            on_the_clock %= DAY
        plain = each.kind == "clock" and not shifts.any() and all(stamp.form != "am/pm" for stamp in each.stamps)
        results.append(RowTimes(on_the_clock - clock_start, cycle, may_be_periods=plain))
        if clock_start:
            notes.append(
                f"{table.path}: its times were read as times of day, and the run starts at {_clock(clock_start)}. For "
                "times from the start, give the column the header 'elapsed'."
            )
    return TableTimes(results, zero, list(dict.fromkeys(notes)))


def _clock(seconds: int) -> str:
    return f"{seconds // HOUR:02}:{seconds // 60 % 60:02}"


def _first_day(table: TimeColumns, tables: Sequence[TimeColumns], stated: list[StatedTimes], notes: list[str]) -> float:
    """Return day 1, or day 0 if any column of the table's file has one. Adds to `notes`."""
    same_file = [each for other, each in zip(tables, stated, strict=True) if other.path == table.path]
    first = min([1.0, *(stamp.day for each in same_file for stamp in each.stamps if stamp.day is not None)])
    notes.append(f"{table.path}: the run was taken to start on day {first:g}.")
    return first


def _first_weekday(
    tables: Sequence[TimeColumns], stated: list[StatedTimes], zero: datetime | None, dated: bool, notes: list[str]
) -> int:
    """Return the weekday of time zero.

    With no date, it is the earliest named, unless the rows run in order through a weekend.
    """
    named = [list(dict.fromkeys(s.weekday for s in each.stamps if s.weekday is not None)) for each in stated]
    if zero or not any(named):
        return zero.weekday() if zero else 0
    if dated:
        table = next(table for table, days in zip(tables, named, strict=True) if days)
        raise table.error(0, "names a weekday, but that of time zero is in doubt. Give --start, as in 2024-05-01")
    every = [day for days in named for day in days]
    later = [[(day - every[0]) % 7 for day in days] for days in named]
    steps = np.diff(sorted({day for days in later for day in days}))
    in_order = all(days == sorted(days) for days in later) and (steps <= READING.max_weekday_step).all()
    first = every[0] if in_order else min(every)
    notes.append(f"The run was taken to start on a {WEEKDAYS[first].capitalize()}. Give --start if that is wrong.")
    return first


def _zone_shifts(
    table: TimeColumns, stated: StatedTimes, own: tzinfo | None, zero: datetime | None, notes: list[str]
) -> NDArray[np.float64]:
    """Return the seconds by which the network's clocks, which keep the zone `own`, are ahead of each time of day."""
    zones = [stamp.zone for stamp in stated.stamps]
    moment = zero.replace(tzinfo=None) if zero else None
    if own is None and any(zones):
        if len(set(zones)) > 1:
            row = next(row for row, zone in enumerate(zones) if zone != zones[0])
            raise table.error(row, "is not in the time zone of the first row. Give --time-zone")
        notes.append(f"{table.path}: the network's clocks were taken to keep {zones[0]}. If not, give --time-zone.")
    shifts = np.zeros(len(zones))
    for row, zone in enumerate(zones):
        if own and zone and zone != own:
            ours = own.utcoffset(moment)
            theirs = zone.utcoffset(moment)
            if ours is None or theirs is None:
                raise table.error(row, "has a time zone but no date, so daylight saving is in doubt. Give --start")
            shifts[row] = (ours - theirs).total_seconds()
    return shifts


def _days_passed(table: TimeColumns, seconds: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """Count the midnights before each row.

    If times of day come round again, the rows are in order through several days, and each fall is a midnight.
    """
    series = table.rows_by_series()
    days = np.zeros(len(seconds))
    for rows in series:
        days[rows[1:]] = np.cumsum(np.diff(seconds[rows]) < 0)
    again = any(len(set(zip(seconds[r], days[r], strict=True))) > len(set(seconds[r])) for r in series)
    in_order = all((np.diff(seconds[r]) < 0).sum() <= (np.diff(seconds[r]) > 0).sum() for r in series)
    return days if again and in_order else None
