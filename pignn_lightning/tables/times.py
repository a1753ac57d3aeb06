"""The one reader of times: from the time columns of tables to seconds after the file's time zero."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, time, timedelta, tzinfo

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.network.elements import Times
from pignn_lightning.network.operation import DAY
from pignn_lightning.tables.stamps import DATE_ORDERS, day_of
from pignn_lightning.tables.time_columns import Stated, TimeColumns, stated_in

_ORDER_NAMES = {"dmy": "day", "mdy": "month", "ymd": "year"}


@dataclass(frozen=True)
class Calendar:
    """What ties dates and times of day to a network's own time."""

    times: Times = field(default_factory=Times)
    start: str | None = None  # the moment of time zero; by default the start clock time on the earliest row's day
    order: str | None = None  # one of `DATE_ORDERS`; by default the dates must show which
    zone: tzinfo | None = None  # of the network's clocks, and of dates that name none


@dataclass(frozen=True)
class RowTimes:
    """Whole seconds from time zero, for each row of a table. Those of rows before it are negative."""

    seconds: NDArray[np.float64]
    daily: bool = False  # times of day with no date, which are placed on the first day


@dataclass(frozen=True)
class Timeline:
    tables: list[RowTimes]
    start: datetime | None  # of time zero, if dates show it
    notes: list[str]


def read_times(tables: Sequence[TimeColumns], calendar: Calendar) -> Timeline:
    """The tables of one job are read together, since their dates share one time zero."""
    stated = [stated_in(table, calendar.times) for table in tables]
    notes = [note for each in stated for note in each.notes]
    dated = {i: _Dates(tables[i], each, calendar) for i, each in enumerate(stated) if each.kind == "dated"}
    start, clock_start = _start(calendar), calendar.times.clock_start % DAY
    if start and start.stamps[0].form != "date":
        clock_start = round(start.stamps[0].seconds)
    zero, seconds = None, dict[int, NDArray[np.float64]]()
    if dated:
        zero, found = _from_time_zero(list(dated.values()), start, clock_start, calendar)
        seconds = dict(zip(dated, found, strict=True))
        if start is None:
            day = f"{zero:%Y-%m-%d %Z}".strip() if zero else "the earliest day of the tables"
            notes.append(f"Time zero was taken to be {_clock(clock_start)} on {day}. Give --start if that is wrong.")
    results = []
    for i, (table, each) in enumerate(zip(tables, stated, strict=True)):
        if each.kind in ("dated", "elapsed"):
            results.append(RowTimes(seconds.get(i, each.seconds).round()))
            continue
        days = _days_passed(table, each.seconds) if each.kind == "clock" else None
        on_the_clock = each.seconds if days is None else each.seconds + DAY * days
        results.append(RowTimes(on_the_clock.round() - clock_start, daily=each.kind == "clock" and days is None))
        if clock_start:
            notes.append(
                f"{table.path}: its times were read as times of day, and the run starts at {_clock(clock_start)}. For "
                "times from the start, give the column the header 'elapsed'."
            )
    return Timeline(results, zero, list(dict.fromkeys(notes)))


def _clock(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}"


def _series(table: TimeColumns) -> list[list[int]]:
    """The rows of each scenario or sensor."""
    rows: dict[Hashable, list[int]] = defaultdict(list)
    for row in range(len(table.columns[0])):
        rows[table.series[row] if table.series else None].append(row)
    return list(rows.values())


def _days_passed(table: TimeColumns, seconds: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """If times of day come round again, the rows are in order through several days, and each fall is a midnight."""
    series, days = _series(table), np.zeros(len(seconds))
    for rows in series:
        days[rows[1:]] = np.cumsum(np.diff(seconds[rows]) < 0)
    again = any(len(set(zip(seconds[r], days[r], strict=True))) > len(set(seconds[r])) for r in series)
    in_order = all((np.diff(seconds[r]) < 0).sum() <= (np.diff(seconds[r]) > 0).sum() for r in series)
    return days if again and in_order else None


class _Dates:
    """A table's dates, with the orders of day, month and year in which all of them exist."""

    def __init__(self, table: TimeColumns, stated: Stated, calendar: Calendar) -> None:
        self.table, self.stamps = table, stated.stamps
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
        days = [day for written in self.first_rows if (day := day_of(written, order))]
        return max(days) - min(days)

    def _likely_orders(self) -> list[str]:
        """Dates with dots have the day first. A short year may come first if that brings the rows closer together."""
        orders = [order for order in ("dmy", "mdy") if not self._impossible(order)]
        if "dmy" in orders and all("." in written for written in self.first_rows):
            orders = ["dmy"]
        if orders and not self._impossible("ymd") and all(self._span("ymd") < self._span(each) for each in orders):
            orders.append("ymd")
        return orders

    def wall_times(self, order: str) -> list[datetime]:
        """As clocks show them, with a zone only if the cell names one."""
        order = order if order in self.orders else self.orders[0]
        midnights = {
            written: datetime.combine(day, time()) for written in self.first_rows if (day := day_of(written, order))
        }
        return [(midnights[s.date] + timedelta(seconds=s.seconds)).replace(tzinfo=s.zone) for s in self.stamps]

    def instants(self, order: str, zone: tzinfo) -> NDArray[np.float64]:
        """In Unix time. When clocks go back, an hour comes twice, and the order of the rows tells which is which."""
        walls = self.wall_times(order)
        first, second = (
            np.array([wall.replace(tzinfo=wall.tzinfo or zone, fold=fold).timestamp() for wall in walls])
            for fold in (0, 1)
        )
        if (second < first).any():
            raise self.table.error(
                int((second < first).argmax()), f"does not exist in {zone}, as the clocks went forward"
            )
        found = first.copy()
        for rows in _series(self.table) if (second > first).any() else ():
            latest: dict[float, float] = {}  # of the rows so far, in each hour that comes twice
            turned: Counter[float] = Counter()
            for row in rows if first[rows[0]] <= first[rows[-1]] else rows[::-1]:
                if second[row] > first[row]:
                    night = walls[row].toordinal()
                    turned[night] += first[row] <= latest.get(night, -np.inf)
                    latest[night], found[row] = first[row], second[row] if turned[night] else first[row]
        return found


def _start(calendar: Calendar) -> _Dates | None:
    if calendar.start is None:
        return None
    table = TimeColumns("--start", [""], [[calendar.start]], unit=1.0)
    stated = stated_in(table, calendar.times)
    if stated.kind != "dated":
        raise table.error(0, "needs a date, as in '2024-05-01 06:00'")
    return _Dates(table, stated, calendar)


def _from_time_zero(
    tables: list[_Dates], start: _Dates | None, clock_start: int, calendar: Calendar
) -> tuple[datetime | None, list[NDArray[np.float64]]]:
    """Time zero, and each table's seconds from it. Every likely order of day and month must give the same seconds."""
    everything = [*tables, start] if start else tables
    readings = {
        order: _reading(tables, start, clock_start, calendar.zone, order)
        for order in DATE_ORDERS
        if any(order in each.orders for each in everything)
    }
    (order, (zero, seconds)), *others = readings.items()
    for other, (_, different) in others:
        if not all(map(np.array_equal, seconds, different)):
            table, row = next(
                (each.table, row)
                for each in everything
                for row, (one, two) in enumerate(zip(each.wall_times(order), each.wall_times(other), strict=True))
                if one != two
            )
            choices = " or ".join(f"--date-order {each}" for each in readings)
            raise table.error(
                row, f"could have the {_ORDER_NAMES[order]} or the {_ORDER_NAMES[other]} first. Give {choices}"
            )
    return zero if all(zero == moment for _, (moment, _) in others) else None, seconds


def _reading(
    tables: list[_Dates], start: _Dates | None, clock_start: int, zone: tzinfo | None, order: str
) -> tuple[datetime, list[NDArray[np.float64]]]:
    given = start.wall_times(order)[0] if start else None
    if zone is None:
        zoned = [wall for each in tables if each.stamps[0].zone for wall in each.wall_times(order)]
        zone = (given and given.tzinfo) or (min(zoned).tzinfo if zoned else None)
    instants = [each.instants(order, zone or UTC) for each in tables]
    day = given or datetime.fromtimestamp(min(each.min() for each in instants), zone or UTC)
    zero = datetime.combine(day.date(), time(), (given and given.tzinfo) or zone or UTC) + timedelta(
        seconds=clock_start
    )
    return zero if zone else zero.replace(tzinfo=None), [each - zero.timestamp() for each in instants]
