"""Deciding whether the rows of a job's logs are times or samples, and where each row belongs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.labels import check_spelling
from pignn_lightning.formats.tables.log_times import read_log_times, sample_labels, time_positions
from pignn_lightning.formats.tables.logs import Log
from pignn_lightning.formats.tables.numbers import TOTALS
from pignn_lightning.formats.tables.times import Calendar, RowTimes, read_times
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.measurements.record import Indices, Mask
from pignn_lightning.wording import named


@dataclass(frozen=True)
class LogPlacement:
    """Where the rows of one log belong."""

    # These are seconds from time zero, or the numbers of samples; None if its one row holds throughout.
    at: Indices | None
    cycle: int = 0  # These are the seconds after which times of day, or weekdays, come round again.
    exact: bool = False  # This says whether a value is for its own row of the record alone.
    strays: Mask | None = None  # This marks the rows whose date cannot be right.


@dataclass(frozen=True)
class RowPlacement:
    logs: list[LogPlacement]
    timed: bool
    start: datetime | None = None
    samples: NDArray[np.object_] | None = None
    notes: list[str] = field(default_factory=list)


def place(logs: Sequence[Log], measured: int, calendar: Calendar) -> RowPlacement:
    """Place every log's rows. The first `measured` logs have readings, and the others only inputs."""
    timed = [log for log in logs if time_positions(log)]
    if not timed:
        return _as_samples(logs, measured, calendar, [])
    if all(log in timed for log in logs[:measured]) and not any(map(_has_scenarios, timed)):
        return _in_time(logs, timed, measured, calendar)
    if all(sample_labels(log, with_times=False) for log in timed) and all(_labels(log) for log in logs[:measured]):
        note = "Several samples have the same time, so each row was taken as a sample, and the times were not used."
        return _as_samples(logs, measured, calendar, [note])
    raise _mixed(timed[0], next((log for log in logs if log not in timed), logs[-1]))


def _labels(log: Log) -> list[str] | None:
    return sample_labels(log, with_times=True)


def _mixed(timed: Log, other: Log) -> InputError:
    return InputError(
        f"The rows of {timed.path} are times, but those of {other.path} are samples. Give every table a column of "
        "times, under a header such as 'time' or 'hour', or give every table a column 'sample'."
    )


def _has_scenarios(log: Log) -> bool:
    """Tell whether it names samples, and some of them share a time."""
    if (samples := sample_labels(log, with_times=False)) is None:
        return False
    times = list(zip(*(log.labels[position] for position in time_positions(log)), strict=True))
    return len(set(zip(samples, times, strict=True))) > len(set(times))


def _in_time(logs: Sequence[Log], timed: list[Log], measured: int, calendar: Calendar) -> RowPlacement:
    timeline = read_log_times(timed, calendar, measured)
    found = iter(timeline.tables)
    day_start = _start_of_day(logs[:measured], timeline.tables[:measured])
    places = list[LogPlacement | None]()
    moments: dict[str, set[int]] = {}  # This has the times of the samples that have both a name and times.
    for position, log in enumerate(logs):
        if log not in timed:
            places.append(None)
            continue
        times = next(found)
        seconds = times.seconds.astype(np.int64)
        if times.cycle == DAY:
            seconds = np.where(seconds < 0, seconds + DAY, seconds)
            seconds = np.where(seconds < day_start, seconds + DAY, seconds)
        places.append(LogPlacement(seconds, times.cycle if position >= measured else 0, strays=times.strays))
        for label, second in zip(sample_labels(log, with_times=False) or (), seconds, strict=False):
            moments.setdefault(label, set()).add(int(second))
    whole = [each or _by_label(log, moments, timed[0]) for log, each in zip(logs, places, strict=True)]
    return RowPlacement(whole, True, timeline.start, notes=timeline.notes)


def _start_of_day(logs: Sequence[Log], tables: Sequence[RowTimes]) -> float:
    """Return the time of day, from time zero, before which rows with no date belong to the second day.

    It is 0 unless a sensor's readings, in the order of their rows, run on through the end of the first day.
    """
    for log, times in zip(logs, tables, strict=True):
        if times.cycle != DAY:
            continue
        for column in log.columns.values():
            seconds = times.seconds[column.rows]
            seconds = np.where(seconds < 0, seconds + DAY, seconds)
            for ordered in (seconds, seconds[::-1]):
                falls_once = (np.diff(ordered) < 0).sum() == 1 and ordered[-1] < ordered[0]
                if falls_once and ordered[-1] + DAY - ordered[0] <= np.ptp(ordered):
                    return float(ordered[0] + ordered[-1]) / 2
    return 0.0


def _by_label(log: Log, moments: dict[str, set[int]], timed: Log) -> LogPlacement:
    """Place a log with no times, beside others that have them."""
    labels = _labels(log) or []
    if labels and all(len(moments.get(label, ())) == 1 for label in labels):
        return LogPlacement(np.array([min(moments[label]) for label in labels]), exact=True)
    if len(log) == 1:
        return LogPlacement(None)
    raise _mixed(timed, log)


def _as_samples(logs: Sequence[Log], measured: int, calendar: Calendar, notes: list[str]) -> RowPlacement:
    """Match samples by their labels. The rows of a table that has none are those samples in order."""
    labelled = [_labels(log) for log in logs]
    for log, labels in zip(logs, labelled, strict=True):
        _check_labels(log, labels or [])
    leading = [labels for labels in labelled[:measured] if labels] or [labels for labels in labelled if labels][:1]
    if not any(labelled[:measured]) and leading and len(set(leading[0])) != len(logs[0]):
        leading = []
    numbers = {label: i for i, label in enumerate(dict.fromkeys(label for labels in leading for label in labels))}
    count = len(numbers) or len(logs[0])
    places = list[LogPlacement]()
    for position, (log, labels) in enumerate(zip(logs, labelled, strict=True)):
        unmatched = [label for label in labels or () if label not in numbers]
        if labels and unmatched:
            if len(unmatched) == len(labels) or _misspelt(unmatched, numbers):
                raise InputError(
                    f"{log.path} has the sample '{printable(unmatched[0])}', but the readings have none of that name. "
                    f"Theirs are {printable(listing(numbers), 200) or 'not named'}."
                )
            unread = named("sample", dict.fromkeys(unmatched))
            notes.append(f"{log.path}: the rows of {unread} were not used, since no reading belongs to them.")
        if labels:
            places.append(LogPlacement(np.array([numbers.get(label, -1) for label in labels]), exact=True))
        elif len(log) == count:
            places.append(LogPlacement(np.arange(count), exact=True))
        elif len(log) == 1 and position >= measured:
            places.append(LogPlacement(None))
        else:
            raise InputError(
                f"{log.path} has {len(log):,} rows, but there are {count:,} samples. Give each table a column 'sample'."
            )
    samples = np.array(list(numbers), dtype=object) if numbers else None
    return RowPlacement(places, False, read_times([], calendar).start, samples, notes)


def _check_labels(log: Log, labels: list[str]) -> None:
    for row, label in enumerate(labels):
        if label.lower() in TOTALS:
            problem = "looks like a sum of the other rows; remove the row or rename it"
            raise InputError(f"{log.path}, row {log.row_numbers[row]}: '{label}' {problem}.")
    if log.long and labels:
        elements = {label: set[int]() for label in labels}
        for element, column in log.columns.items():
            for row in column.rows.tolist():
                elements[labels[row]].add(element)
        check_spelling(log.path, elements)


def _misspelt(unmatched: list[str], known: dict[str, int]) -> bool:
    def folded(label: str) -> str:
        return "".join(filter(str.isalnum, label.casefold()))

    return not set(map(folded, unmatched)).isdisjoint(map(folded, known))
