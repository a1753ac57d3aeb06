"""Between a record's seconds from time zero and the moments that people name.

Customers and clock controls follow the local clock, and a run of the file has only that one clock. So a record's times
count seconds on it. When the clocks go forward, an hour is skipped. When they go back, the two hours that have the same
name share one hour of the record, which keeps its times in order.
"""

from bisect import bisect_left
from dataclasses import replace
from datetime import date, datetime, timedelta, tzinfo
from functools import lru_cache
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from pignn_lightning.errors import InputError
from pignn_lightning.formats.tables.dates import moment_after
from pignn_lightning.formats.tables.stamps import stamp_of
from pignn_lightning.formats.tables.time_columns import TimeColumns
from pignn_lightning.formats.tables.times import Calendar, read_times
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import DAY, HOUR
from pignn_lightning.studies.measurements.record import Floats, Indices, Record

_DAYS_AT_ONCE = 64  # Changes of the clocks are looked for, and cached, in periods of so many days.
_FAR = 2**40  # No time is so many seconds from time zero.


class _ClockChange(NamedTuple):
    at: int  # So many seconds have passed since time zero when the clocks change.
    shift: int  # They go forward by so many seconds, which is negative in autumn.


def _clock_changes(start: datetime | None, first: float, last: float) -> list[_ClockChange]:
    """List the changes of the clocks between time zero and these times, with a margin of two days."""
    if start is None or start.tzinfo is None or start.tzinfo.utcoffset(None) is not None:
        return []
    days = range(int(min(first, 0) // DAY) - 2, int(max(last, 0) // DAY) + 3)
    periods = range(days.start // _DAYS_AT_ONCE, days.stop // _DAYS_AT_ONCE + 1)
    return [change for period in periods for change in _changes_in(start, start.tzinfo, period)]


@lru_cache(maxsize=256)
def _changes_in(start: datetime, zone: tzinfo, period: int) -> list[_ClockChange]:
    """List the changes in one period. The zone is part of the cache's key, since equal moments may differ in it."""

    def offset(seconds: int) -> int:
        return int((moment_after(start, seconds).utcoffset() or timedelta()).total_seconds())

    changes = []
    for midnight in range(period * _DAYS_AT_ONCE * DAY, (period + 1) * _DAYS_AT_ONCE * DAY, DAY):
        before = offset(midnight)
        if shift := offset(midnight + DAY) - before:
            second = bisect_left(range(DAY + 1), True, key=lambda each: offset(midnight + each) != before)
            changes.append(_ClockChange(midnight + second, shift))
    return changes


def _knots(changes: list[_ClockChange]) -> tuple[Floats, Floats]:
    """Return elapsed times and their clock times, between which the one is linear in the other."""
    lead = -sum(change.shift for change in changes if change.at <= 0)
    pairs = [(-_FAR, lead - _FAR)]
    for at, shift in changes:
        if shift > 0:
            pairs += [(at - 1, at - 1 + lead), (at, at + lead + shift)]
        else:
            pairs += [(at + shift, at + shift + lead), (at - shift, at + lead)]
        lead += shift
    elapsed, clock = np.array([*pairs, (_FAR, _FAR + lead)], dtype=float).T
    return elapsed, clock


def clock_seconds(start: datetime | None, elapsed: Indices) -> Indices:
    """Turn the seconds that have passed since time zero into those of the network's clock."""
    changes = _clock_changes(start, elapsed.min(), elapsed.max())
    return np.interp(elapsed, *_knots(changes)).round().astype(np.int64) if changes else elapsed


def elapsed_seconds(start: datetime | None, times: np.ndarray) -> np.ndarray:
    """Turn seconds of the network's clock into those that have passed since time zero, for durations and volumes."""
    changes = _clock_changes(start, times.min(initial=0), times.max(initial=0))
    if not changes:
        return times
    elapsed, clock = _knots(changes)
    return np.interp(times, clock, elapsed).round().astype(times.dtype)


def date_at(start: datetime, seconds: float) -> datetime:
    """Return the date of a time of a record."""
    return moment_after(start, float(elapsed_seconds(start, np.array([seconds]))[0]) if start.tzinfo else seconds)


def seconds_at(network: Network, record: Record, when: Any, name: str, calendar: Calendar | None = None) -> int:
    """Return the seconds from time zero for a date, a length of time, a number of seconds, or text as a table may have
    it, where a number is hours.

    `name` is that of the argument or option, for messages.
    """
    if record.times is None:
        raise InputError(f"{name} needs readings with times, but the rows of these tables are samples.")
    if isinstance(when, timedelta):
        return round(when.total_seconds())
    if isinstance(when, Real):
        return round(float(when))
    text = when.isoformat() if isinstance(when, date) else str(when).strip()
    start = record.start
    stamp = stamp_of(text)
    is_date = stamp is not None and bool(stamp.date)
    if start is None and is_date:
        raise InputError(f"{name} is a date, but that of time zero is not known. Give --start, or a time such as 36h.")
    calendar = replace(calendar or Calendar(network.times), start=start.isoformat() if start else None)
    calendar = replace(calendar, zone=calendar.zone or (start.tzinfo if start else None))
    columns = TimeColumns(name, [""], [[text]], durations=True, unit=HOUR)
    seconds = read_times([columns], calendar).tables[0].seconds.astype(np.int64)
    return int((clock_seconds(start, seconds) if is_date else seconds)[0])
