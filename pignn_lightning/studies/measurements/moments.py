"""Between a record's seconds from time zero and the moments that people name."""

from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from numbers import Real
from typing import Any

from pignn_lightning.errors import InputError
from pignn_lightning.formats.tables.stamps import stamp_of
from pignn_lightning.formats.tables.time_columns import TimeColumns
from pignn_lightning.formats.tables.times import Calendar, read_times
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.record import Record


def date_at(start: datetime, seconds: float) -> datetime:
    """Return what the network's clocks show so long after time zero."""
    if start.tzinfo is None:
        return start + timedelta(seconds=seconds)
    return (start.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(start.tzinfo)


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
    if start is None and (stamp := stamp_of(text)) and stamp.date:
        raise InputError(f"{name} is a date, but that of time zero is not known. Give --start, or a time such as 36h.")
    calendar = replace(calendar or Calendar(network.times), start=start.isoformat() if start else None)
    calendar = replace(calendar, zone=calendar.zone or (start.tzinfo if start else None))
    columns = TimeColumns(name, [""], [[text]], durations=True, unit=3600.0)
    return int(read_times([columns], calendar).tables[0].seconds[0])
