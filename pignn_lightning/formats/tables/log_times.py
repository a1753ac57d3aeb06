"""Deciding whether the rows of logs are times, which `times.read_times` reads, or samples.

A log may have millions of different times. So `read_times` gets one row of each hour, and the others are placed
beside it by their minutes and seconds.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import polars as pl
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.dates import moment_after
from pignn_lightning.formats.tables.labels import Spellings
from pignn_lightning.formats.tables.layout import END_WORDS, clean, first_word, is_number, is_time
from pignn_lightning.formats.tables.log_layouts import names_samples
from pignn_lightning.formats.tables.logs import Log
from pignn_lightning.formats.tables.series import states_times
from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.stamps import DATE_ORDERS, qualifier_of, stamp_of
from pignn_lightning.formats.tables.strays import stray_rows
from pignn_lightning.formats.tables.time_columns import TimeColumns
from pignn_lightning.formats.tables.times import Calendar, RowTimes, TableTimes, read_times
from pignn_lightning.network.units import DAY, HOUR

Indices = NDArray[np.int64]

_SLICE = 250_000  # So many rows are worked on at once.
_MINUTES = r"((?:^|[ Tt_])\d\d?):([0-5]\d)(?::([0-5]\d)(?:[.,]\d+)?)?"


def time_positions(log: Log) -> list[int]:
    """Return those of the log's labels that state times. Unnamed numbers that only count the rows do not."""
    timed = []
    qualifying = []
    for position, (header, column) in enumerate(zip(log.label_headers, log.labels, strict=True)):
        cells = list(map(clean, column.head(READING.time_rows)))
        if first_word(header) in END_WORDS:
            raise InputError(
                f"{log.path}: a row holds until the next one, so there can be no column '{printable(header)}'. "
                "Give a row for each time at which a value changes."
            )
        if qualifier_of(header, cells):
            qualifying.append(position)
        elif names_samples(header) or _counts_rows(header, cells):
            continue
        elif states_times(header, cells) or all(map(stamp_of, cells)):
            timed.append(position)
    return timed + qualifying if timed else []


def _counts_rows(header: str, cells: list[str]) -> bool:
    if is_time(header) or not all(cell.isdecimal() for cell in cells):
        return False
    numbers = np.unique(list(map(float, cells)))
    return bool(numbers[-1] < READING.max_counter or np.diff(numbers).min(initial=np.inf) == 1)


def sample_labels(log: Log, with_times: bool) -> list[str] | None:
    """Return the label of each row, or None if it has none."""
    timed = [] if with_times else time_positions(log)
    chosen = [
        p for p, header in enumerate(log.label_headers) if p not in timed and (not timed or names_samples(header))
    ]
    if not chosen:
        return None
    spellings = Spellings()
    return [spellings[" ".join(map(clean, cells))] for cells in zip(*(log.labels[p] for p in chosen), strict=True)]


@dataclass(frozen=True)
class _HourlyRows:
    columns: TimeColumns  # These are the times of the rows that represent the others.
    representative: Indices  # For each row of the log, this is the one that represents it.
    later: Indices  # Each row is later than its representative by so many seconds.
    whole: bool = False  # This says whether every row stands for itself.


def read_log_times(logs: Sequence[Log], calendar: Calendar, leading: int) -> TableTimes:
    """Return a time for each row of each log. Only the first `leading` logs decide the day of time zero."""
    hourly = [_hourly_rows(log) for log in logs]
    if calendar.zone is None:
        calendar = replace(calendar, zone=next((log.zone for log in logs if isinstance(log.zone, ZoneInfo)), None))
    timeline, calendar, notes = _in_likely_order([each.columns for each in hourly], calendar)
    seconds = _row_seconds(logs, hourly, timeline)
    strays = stray_rows(logs[:leading], seconds[:leading], timeline.start, notes)
    if calendar.start is None and timeline.start is not None and leading:
        earliest = min(each[~stray].min(initial=np.inf) for each, stray in zip(seconds, strays, strict=False))
        first_day = moment_after(timeline.start, earliest).date()
        if first_day > timeline.start.date():
            start = datetime.combine(first_day, timeline.start.timetz()).isoformat()
            timeline = read_times([each.columns for each in hourly], replace(calendar, start=start))
            timeline.notes.append(f"Time zero was taken to be {start}. Give --start if that is wrong.")
            seconds = _row_seconds(logs, hourly, timeline)
    tables = [RowTimes(each, found.cycle) for each, found in zip(seconds, timeline.tables, strict=True)]
    for position, stray in enumerate(strays):
        tables[position] = replace(tables[position], strays=stray if stray.any() else None)
    return replace(timeline, tables=tables, notes=notes + timeline.notes)


def _row_seconds(logs: Sequence[Log], hourly: list[_HourlyRows], timeline: TableTimes) -> list[NDArray[np.float64]]:
    """Spread the times of the representative rows over all the rows of each log."""
    every = []
    for log, part, found in zip(logs, hourly, timeline.tables, strict=True):
        seconds = found.seconds[part.representative] + part.later
        if not part.whole and timeline.start is not None and timeline.start.tzinfo is not None:
            _unfold(seconds, _repeated_hours(timeline.start, found.seconds)[part.representative], log)
        every.append(seconds)
    return every


def _in_likely_order(tables: list[TimeColumns], calendar: Calendar) -> tuple[TableTimes, Calendar, list[str]]:
    """Read the times, and also return the calendar that was used and notes.

    If day and month could be either way round, the right order is the only one in which the first log runs on through
    each midnight.
    """
    try:
        return read_times(tables, calendar), calendar, []
    except InputError:
        if calendar.order is not None:
            raise
        unbroken = {}
        for order in DATE_ORDERS:
            with suppress(InputError):
                timeline = read_times(tables, replace(calendar, order=order))
                if np.diff(np.unique(timeline.tables[0].seconds)).max(initial=0) <= READING.max_log_break:
                    unbroken[order] = timeline
        if len(unbroken) != 1:
            raise
    ((order, timeline),) = unbroken.items()
    first = {"d": "day", "m": "month", "y": "year"}[order[0]]
    note = f"Dates were read with the {first} first, which leaves no break. Give --date-order if that is wrong."
    return timeline, replace(calendar, order=order), [note]


def _hourly_rows(log: Log) -> _HourlyRows:
    positions = time_positions(log)
    columns = [log.labels[position] for position in positions]
    firsts = [clean(column[0]) for column in columns]
    dated = any(stamp and stamp.date for stamp in map(stamp_of, firsts))
    whole = not (dated or all(map(is_number, firsts))) or any((column == "").any() for column in columns)
    series: list[int] = []
    if whole:
        kept = representative = np.arange(len(log))
        later = np.zeros(len(log), dtype=np.int64)
        series = _series(log).tolist() if log.long else []
    else:
        kept, representative, later = _one_row_an_hour(columns)
    headers = [log.label_headers[position] for position in positions]
    cells = [list(map(clean, column.gather(kept))) for column in columns]
    rows = log.row_numbers[kept].tolist()
    stated = TimeColumns(log.path, headers, cells, rows, series, log.durations, log.time_unit, log.mark)
    return _HourlyRows(stated, representative, later, whole)


def _series(log: Log) -> Indices:
    series = np.full(len(log), -1)
    for element, column in log.columns.items():
        series[column.rows] = element
    return series


def _one_row_an_hour(columns: list[pl.Series]) -> tuple[Indices, Indices, Indices]:
    """Return the rows that are kept, and the two arrays of `_HourlyRows`."""
    count = len(columns[0])
    places = dict[str, int]()
    kept = list[int]()
    representative = np.empty(count, dtype=np.int64)
    within = np.zeros(count, dtype=np.int64)
    clock = next((i for i, column in enumerate(columns) if column.head(1).str.contains(_MINUTES).item()), None)
    for first in range(0, count, _SLICE):
        part = [column.slice(first, _SLICE) for column in columns]
        rows = slice(first, first + _SLICE)
        if clock is not None:
            _, minutes, seconds = part[clock].str.extract_groups(_MINUTES).struct.unnest()
            within[rows] = (60 * minutes.cast(pl.Int64).fill_null(0) + seconds.cast(pl.Int64).fill_null(0)).to_numpy()
            part[clock] = part[clock].str.replace(_MINUTES, "${1}:")
        hours = pl.select(pl.concat_str(part, separator="\n")).to_series()
        new = hours.arg_unique().sort()
        for row, hour in zip(new, hours.gather(new), strict=True):
            if hour not in places:
                places[hour] = len(kept)
                kept.append(first + row)
        local = {hour: places[hour] for hour in hours.gather(new)}
        representative[rows] = hours.replace_strict(local, return_dtype=pl.Int64).to_numpy()
    within -= within[kept][representative]
    return np.array(kept), representative, within


def _repeated_hours(start: datetime, seconds: NDArray[np.float64]) -> NDArray[np.bool_]:
    """Mark the times in an hour that comes again when the clocks go back."""
    walls = (moment_after(start, each) for each in seconds.tolist())
    return np.array([wall.utcoffset() != wall.replace(fold=1).utcoffset() for wall in walls])


def _unfold(seconds: NDArray[np.float64], repeated: NDArray[np.bool_], log: Log) -> None:
    """Move the second pass through such an hour. It begins where the times fall, or else is each time's second row."""
    if not repeated.any():
        return
    groups = [column.rows for column in log.columns.values()] if log.long else [np.arange(len(log))]
    for rows in groups:
        in_order = rows if seconds[rows[0]] <= seconds[rows[-1]] else rows[::-1]
        ambiguous = in_order[repeated[in_order]]
        for night in np.split(ambiguous, np.flatnonzero(np.abs(np.diff(seconds[ambiguous])) > DAY) + 1):
            steps = np.diff(seconds[night])
            again = night[(steps < 0).argmax() + 1 :] if (steps < 0).any() else night[1:][steps == 0]
            seconds[again] += HOUR
