"""Tables whose values change through a run: patterns, pump schedules and demand factors."""

import re
from itertools import islice

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.grids import HEAD_ROWS
from pignn_lightning.formats.tables.labels import Spellings, check_spelling
from pignn_lightning.formats.tables.layout import END_WORDS, SAMPLE_WORDS, first_word, is_number, is_time
from pignn_lightning.formats.tables.reader import SampleTable
from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.stamps import qualifier_of, stamp_of, weekday_of
from pignn_lightning.formats.tables.subjects import Floats
from pignn_lightning.formats.tables.time_columns import TimeColumns, looks_like_a_time
from pignn_lightning.formats.tables.times import RowTimes
from pignn_lightning.network.elements import Times
from pignn_lightning.network.units import DAY, HOUR

_PERIOD_WORDS = ("period", "step")


class Series:
    """A table with several rows to a scenario.

    If `time_columns` is None, a scenario's rows are the file's pattern periods. Otherwise it goes to
    `times.read_times`, and the answer to `place`.
    """

    def __init__(self, table: SampleTable, times: Times) -> None:
        self.table = table
        self.times = times
        self.duration = times.duration
        headers = table.label_headers
        parts = list(table.label_parts()) or [()] * table.rows
        columns = [[cells[i] for cells in parts] for i in range(len(headers))]
        naming = [i for i, header in enumerate(headers) if first_word(header) in SAMPLE_WORDS and not is_time(header)]
        spellings = Spellings()
        samples = [spellings[" ".join(cells[i] for i in naming)] for cells in parts]
        groups: dict[str, list[int]] = {}
        for row, sample in enumerate(samples):
            groups.setdefault(sample, []).append(row)
        self.labels = list(groups) if naming else None
        self.groups = [np.array(rows) for rows in groups.values()]
        #: Each scenario has its rows, their times, and the seconds after which they repeat, or 0.
        self.cycles: list[tuple[NDArray[np.int64], NDArray, int]] = []
        self.repeats = False  # This says whether every scenario has a row for each pattern period from time zero.

        others = [i for i in range(len(headers)) if i not in naming]
        if ends := [headers[i] for i in others if first_word(headers[i]) in END_WORDS]:
            raise InputError(
                f"{table.path}: a row holds until the next one, so there can be no column '{printable(ends[0])}'. "
                "Give a row for each time at which a value changes."
            )
        counting = [i for i in others if self._counts_periods(headers[i], columns[i])]
        qualifying = [i for i in others if qualifier_of(headers[i], columns[i])]
        timed = [i for i in others if i not in counting + qualifying and states_times(headers[i], columns[i])]
        if all(weekday_of(columns[i][0]) is not None for i in timed) and self.times.pattern_step == DAY:
            timed = []  # The days name the periods.
        timed += qualifying if timed else []
        stated = set(zip(samples, *(columns[i] for i in timed), strict=True))
        self.time_columns: TimeColumns | None = None
        if timed and not (counting and len(stated) < table.rows):
            chosen = [headers[i] for i in timed], [columns[i] for i in timed]
            self.time_columns = TimeColumns(
                table.path, *chosen, table.row_numbers, samples, table.durations, mark=table.mark
            )
        elif counting:
            numbers = np.array(columns[counting[0]], dtype=float)
            self.groups = [rows[np.argsort(numbers[rows])] for rows in self.groups]

    def _counts_periods(self, header: str, cells: list[str]) -> bool:
        """Tell whether a column numbers each scenario's rows one by one."""
        if is_time(header) and not _names_periods(header):
            return False
        if not all(re.fullmatch(r"\d+(\.0*)?", cell, re.ASCII) for cell in cells):
            return False
        numbers = np.array(cells, dtype=float)
        steps = np.concatenate([np.diff(np.sort(numbers[rows])) for rows in self.groups])
        if _names_periods(header) and not ((steps == 1).all() or (steps == self.times.pattern_step).all()):
            raise InputError(
                f"{self.table.path}: column '{printable(header)}' leaves out or repeats a period. Give a row for each, "
                "and a column 'sample' if there are several scenarios; or give times under a header such as 'hour'."
            )
        return bool((steps == 1).all())

    def place(self, found: RowTimes | None) -> list[str]:
        """Put each scenario's rows in order, and decide whether they repeat. Returns notes."""
        path = self.table.path
        step = self.times.pattern_step
        duration = self.duration
        if found is None:
            self._check_counts()
            self.repeats = True
            first = -(self.times.pattern_start % (step * len(self.groups[0])))
            self.cycles = [(rows, first + step * np.arange(len(rows)), step * len(rows)) for rows in self.groups]
            return []
        if self.labels:
            check_spelling(
                path, {label: found.seconds[rows] for label, rows in zip(self.labels, self.groups, strict=True)}
            )
        cycles = self.cycles
        notes = list[str]()
        for rows in self.groups:
            rows = self._in_order(rows, found.seconds)
            seconds = found.seconds[rows]
            periods = step * np.arange(len(rows))
            if found.may_be_periods and np.allclose(seconds, periods, rtol=0, atol=READING.period_tolerance):
                cycles.append((rows, periods, step * len(rows)))
                if len(rows) > 1 and step * len(rows) < duration:
                    notes.append(
                        f"{path} has a row for each pattern period, so it repeats every {step * len(rows) / HOUR:g} "
                        "hours, as a pattern does. To make its last row hold, add a row at the end of the run."
                    )
            else:
                cycles.append((rows, seconds, found.cycle))
                if found.cycle and len(rows) > 1 and seconds[0] + found.cycle < duration:
                    named, cycle = ("times of day", "day") if found.cycle == DAY else ("weekdays", "week")
                    notes.append(f"{path} has {named} with no date, so its rows act again every {cycle}.")
            if seconds.max() > duration and not ((seconds > 0) & (seconds <= duration)).any() and duration:
                notes.append(
                    f"{path} changes nothing between the start of the run and its end, after {duration / HOUR:g} hours."
                )
            if seconds.max() < 0 and not found.cycle:
                notes.append(f"{path} ends before the run starts, so its last row holds throughout.")
        as_periods = all(np.array_equal(seconds, step * np.arange(len(cycles[0][0]))) for _, seconds, _ in cycles)
        self.repeats = found.may_be_periods and as_periods and not self.times.pattern_start
        return list(dict.fromkeys(notes))

    def _check_counts(self) -> None:
        if len({len(rows) for rows in self.groups}) > 1:
            counts = sorted(zip(map(len, self.groups), map(printable, self.labels or ()), strict=True))
            raise InputError(
                f"{self.table.path}: sample '{counts[0][1]}' has {counts[0][0]} periods and '{counts[-1][1]}' has "
                f"{counts[-1][0]}. Every sample needs the same number."
            )

    def _in_order(self, rows: NDArray[np.int64], seconds: Floats) -> NDArray[np.int64]:
        """Sort the rows by time. Two rows may have one time only if they are the same."""
        assert self.time_columns is not None
        rows = rows[np.argsort(seconds[rows], kind="stable")]
        again = np.flatnonzero(np.diff(seconds[rows]) == 0) + 1
        for earlier, row in zip(rows[again - 1], rows[again], strict=True):
            if not np.array_equal(self.table.values(earlier, 1), self.table.values(row, 1), equal_nan=True):
                raise self.time_columns.error(
                    row,
                    "is the time of another row, which has other values. Add a column 'sample' if they are different "
                    "scenarios, or give --time-zone if the clocks went back",
                )
        return np.delete(rows, again)

    def periods(self, scenarios: slice) -> Floats:
        """Return [scenarios, periods, elements], if the rows repeat as a pattern does.

        NaN is a value that is not given.
        """
        return self.table.mapped()[np.array([rows for rows, _, _ in self.cycles[scenarios]])]

    def by_time(self, scenarios: slice) -> dict[float, Floats]:
        """Map the second from which they hold to values [scenarios, elements]. NaN leaves a value as it was."""
        cycles = self.cycles[scenarios]
        values = self.table.mapped()
        found = dict[float, Floats]()
        for scenario, (rows, seconds, length) in enumerate(cycles):
            shifts = range(0, self.duration - int(seconds[0]) + 1, length) if length and len(rows) > 1 else [0]
            for shift in shifts:
                for row, moment in zip(rows, np.maximum(seconds + shift, 0.0).tolist(), strict=True):
                    if moment <= self.duration:
                        if moment not in found:
                            found[moment] = np.full((len(cycles), values.shape[1]), np.nan)
                        np.copyto(found[moment][scenario], values[row], where=~np.isnan(values[row]))
        return found or {self.duration + 1.0: np.full((1, values.shape[1]), np.nan)}


def _names_periods(header: str) -> bool:
    return first_word(header) in _PERIOD_WORDS or re.sub(r"[\W_]", "", header.lower()) == "timestep"


def states_times(header: str, cells: list[str]) -> bool:
    """Tell whether a column holds times, and not names such as 'night' and 'peak'."""
    if is_time(header):
        return any(re.search(r"\d", cell) or stamp_of(cell) or weekday_of(cell) is not None for cell in cells)
    return any(is_number(cell) or looks_like_a_time(cell) for cell in cells)


def changes_in_time(table: SampleTable) -> bool:
    """Tell whether a table that may have a row for each scenario has a column of times or of periods instead."""
    first_rows = islice(table.label_parts(), HEAD_ROWS)
    for header, cell in (pair for cells in first_rows for pair in zip(table.label_headers, cells, strict=True)):
        if _names_periods(header) and is_number(cell):
            if cell in ("0", "1"):  # A later number may be a year.
                return True
        elif is_time(header):
            if re.search(r"\d", cell) or stamp_of(cell):
                return True
        elif first_word(header) not in SAMPLE_WORDS and looks_like_a_time(cell):
            return True
    return False
