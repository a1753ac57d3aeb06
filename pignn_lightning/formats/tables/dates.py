"""From dates to seconds after time zero, through the order of day and month, time zones and daylight saving."""

import re
from collections import Counter
from dataclasses import dataclass, field, replace
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from itertools import chain
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.stamps import DATE_ORDERS, day_of, lacks_year
from pignn_lightning.formats.tables.time_columns import StatedTimes, TimeColumns, stated_in
from pignn_lightning.network.elements import Times

_ORDER_NAMES = {"dmy": "day", "mdy": "month", "ymd": "year"}
#: Dates that name no year are put in one of these.
_COMMON_YEAR = 2001
_LEAP_YEAR = 2004
_LEAP_DAY = re.compile(r"29\D+0?2\.?|0?2/29|29.*feb.*|feb.*29.*")


@dataclass(frozen=True)
class Calendar:
    """What ties dates and times of day to a network's own time."""

    times: Times = field(default_factory=Times)
    # This is the moment of time zero; by default the start clock time on the earliest row's day.
    start: str | None = None
    order: str | None = None  # This is one of `DATE_ORDERS`; by default the dates must show which.
    zone: tzinfo | None = None  # This is the zone of the network's clocks, and of dates that name none.


class Dates:
    """A table's dates, with the orders of day, month and year in which all of them exist."""

    def __init__(self, table: TimeColumns, stated: StatedTimes, calendar: Calendar) -> None:
        self.table = table
        self.stamps = stated.stamps
        self.first_rows = {stamp.date: row for row, stamp in reversed(list(enumerate(self.stamps)))}
        self.orders = [calendar.order] if calendar.order else self._likely_orders()
        if not self.orders or self._impossible(self.orders[0]):
            order = calendar.order or min(DATE_ORDERS, key=lambda each: len(self._impossible(each)))
            row = min(self._impossible(order))
            in_another = any(day_of(self.stamps[row].date, each) for each in DATE_ORDERS[:2])
            raise table.error(row, "is not a date" + (f" with the {_ORDER_NAMES[order]} first" if in_another else ""))
        zoned = [stamp.zone is not None for stamp in self.stamps]
        if calendar.zone is None and any(zoned) and not all(zoned):
            raise table.error(zoned.index(False), "has no time zone, though other rows do. Give --time-zone")

    def _impossible(self, order: str) -> list[int]:
        return [row for written, row in self.first_rows.items() if day_of(written, order) is None]

    def _span(self, order: str) -> timedelta:
        days = self._days(order).values()
        return max(days) - min(days)

    def _days(self, order: str) -> dict[str, date]:
        """Map each date as it is written to its day, if it exists in this order."""
        days = {written: day_of(written, order) for written in self.first_rows}
        return {written: day for written, day in days.items() if day}

    def _likely_orders(self) -> list[str]:
        """Return the orders of day, month and year in which the dates may be written.

        Dates with dots have the day first. A short year may come first if that brings the rows closer together.
        """
        orders = [order for order in ("dmy", "mdy") if not self._impossible(order)]
        if "dmy" in orders and all("." in written for written in self.first_rows):
            orders = ["dmy"]
        if orders and not self._impossible("ymd") and all(self._span("ymd") < self._span(each) for each in orders):
            orders.append("ymd")
        return orders

    def wall_times(self, order: str) -> list[datetime]:
        """Return the times as clocks show them, with a zone only if the cell names one."""
        order = order if order in self.orders else self.orders[0]
        midnights = {written: datetime.combine(day, time()) for written, day in self._days(order).items()}
        return [(midnights[s.date] + timedelta(seconds=s.seconds)).replace(tzinfo=s.zone) for s in self.stamps]

    def instants(self, order: str, zone: tzinfo) -> NDArray[np.float64]:
        """Return each row's Unix time.

        When clocks go back, an hour comes twice, and the order of the rows tells which is which.
        """
        walls = self.wall_times(order)
        first, second = (
            np.array([wall.replace(tzinfo=wall.tzinfo or zone, fold=fold).timestamp() for wall in walls])
            for fold in (0, 1)
        )
        if (second < first).any():
            raise self.table.error(
                int((second < first).argmax()), f"does not exist in {zone}, as the clocks went forward"
            )
        if not (second > first).any():
            return first
        found = first.copy()
        for rows in self.table.rows_by_series():
            latest: dict[float, float] = {}  # This has the last time so far in each hour that comes twice.
            turned: Counter[float] = Counter()
            oldest_first = rows if first[rows[0]] <= first[rows[-1]] else rows[::-1]
            for row in oldest_first:
                if second[row] > first[row]:
                    night = walls[row].toordinal()
                    turned[night] += first[row] <= latest.get(night, -np.inf)
                    latest[night] = first[row]
                    found[row] = second[row] if turned[night] else first[row]
        return found


def moment_after(start: datetime, seconds: float) -> datetime:
    """Return what the clocks show when so many seconds have passed."""
    if start.tzinfo is None:
        return start + timedelta(seconds=seconds)
    return (start.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(start.tzinfo)


def start_of(calendar: Calendar) -> Dates | None:
    if calendar.start is None:
        return None
    table = TimeColumns("--start", [""], [[calendar.start]], unit=1.0)
    stated = stated_in(table, calendar.times)
    if stated.kind != "dated" or lacks_year(stated.stamps[0].date):
        raise table.error(0, "needs a date with its year, as in '2024-05-01 06:00'")
    return Dates(table, stated, calendar)


def from_time_zero(
    tables: list[Dates], start: Dates | None, clock_start: int, calendar: Calendar
) -> tuple[datetime | None, list[NDArray[np.float64]]]:
    """Return time zero, and each table's seconds from it.

    Every likely order of day and month must give the same seconds.
    """
    everything = [*tables, start] if start else tables
    by_order = {
        order: _in_order(tables, start, clock_start, calendar.zone, order)
        for order in DATE_ORDERS
        if any(order in each.orders for each in everything)
    }
    (order, (zero, seconds)), *others = by_order.items()
    for other, (_, different) in others:
        if not all(map(np.array_equal, seconds, different)):
            table, row = next(
                (each.table, row)
                for each in everything
                for row, (one, two) in enumerate(zip(each.wall_times(order), each.wall_times(other), strict=True))
                if one != two
            )
            choices = " or ".join(f"--date-order {each}" for each in by_order)
            raise table.error(
                row, f"could have the {_ORDER_NAMES[order]} or the {_ORDER_NAMES[other]} first. Give {choices}"
            )
    return zero if all(zero == moment for _, (moment, _) in others) else None, seconds


def _in_order(
    tables: list[Dates], start: Dates | None, clock_start: int, zone: tzinfo | None, order: str
) -> tuple[datetime, list[NDArray[np.float64]]]:
    given = start.wall_times(order)[0] if start else None
    if zone is None:
        zoned = [wall for each in tables if each.stamps[0].zone for wall in each.wall_times(order)]
        zone = _zone_with_offsets(zoned) or (given and given.tzinfo) or (min(zoned).tzinfo if zoned else None)
    instants = [each.instants(order, zone or UTC) for each in tables]
    day = given or datetime.fromtimestamp(min(each.min() for each in instants), zone or UTC)
    zero = datetime.combine(day.date(), time(), (given and given.tzinfo) or zone or UTC) + timedelta(
        seconds=clock_start
    )
    if isinstance(zone, ZoneInfo):
        zero = zero.astimezone(zone)
    return zero if zone else zero.replace(tzinfo=None), [each - zero.timestamp() for each in instants]


def _zone_with_offsets(moments: list[datetime]) -> tzinfo | None:
    """If the rows' offsets from UTC change as daylight saving changes them, return a zone that has just those."""
    last_of_each = list({moment.utcoffset(): moment for moment in moments}.values())
    if len(last_of_each) != 2:
        return None
    for name in sorted(available_timezones()):
        zone = ZoneInfo(name)
        if all(each.astimezone(zone).utcoffset() == each.utcoffset() for each in chain(last_of_each, moments)):
            return zone
    return None


def dates_of(tables: list[tuple[TimeColumns, StatedTimes]], start: Dates | None, calendar: Calendar) -> list[Dates]:
    """Return each table's dates.

    Dates with no year are in that of `start`. Without one, any year will do if nothing depends on it.
    """
    written = {stamp.date for _, stated in tables for stamp in stated.stamps}
    yearless = set(filter(lacks_year, written))
    given = start.wall_times(start.orders[0])[0] if start else None
    any_year = _LEAP_YEAR if any(map(_LEAP_DAY.fullmatch, yearless)) else _COMMON_YEAR
    year = given.year if given else any_year
    found = []
    months = {given.month} if given else set[int]()
    for table, stated in tables:
        stamps = [replace(s, date=f"{s.date} {year}") if s.date in yearless else s for s in stated.stamps]
        dates = Dates(table, replace(stated, stamps=stamps), calendar)
        found.append(dates)
        row = next((row for row, stamp in enumerate(stated.stamps) if stamp.date in yearless), None)
        if row is None:
            continue
        months |= {wall.month for wall in dates.wall_times(dates.orders[0])}
        in_winter = months & {*READING.early_months} and months & {*READING.late_months}
        if in_winter and months.isdisjoint(READING.middle_months):
            raise table.error(row, "needs a year, since the dates may run through New Year")
        seasonal = any(zone and zone.utcoffset(None) is None for zone in (calendar.zone, stamps[0].zone))
        if given is None and (seasonal or yearless != written or ({2, 3} <= months and year == _COMMON_YEAR)):
            raise table.error(row, "has no year, which matters here. Add it, or give --start")
    return found
