"""The times of a page: dates if that of time zero is known, and otherwise days of the run."""

from dataclasses import dataclass
from datetime import UTC, datetime

from pignn_lightning import wording
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.measurements.moments import date_at

_CHANGE_STEP = 900  # s; every time zone changes its clocks on a quarter of an hour


@dataclass(frozen=True)
class Clock:
    clock_start: int  # the file's start clock time, in seconds after midnight
    start: datetime | None = None  # the date and time of time zero, which outranks `clock_start`

    def stamp(self, seconds: float) -> str:
        """Word a time for a table, such as "2024-05-01 06:00" or "day 3, 23:00"."""
        if self.start is None:
            return wording.stamp(seconds, self.clock_start)
        return f"{date_at(self.start, float(seconds)):%Y-%m-%d %H:%M}"

    def moment(self, seconds: float) -> str:
        """Word a time for a sentence, such as "on 2024-05-01 at 06:00" or "on day 3 at 23:00"."""
        if self.start is None:
            return wording.moment(seconds, self.clock_start)
        return f"{date_at(self.start, float(seconds)):on %Y-%m-%d at %H:%M}"

    def offsets(self, first: float, last: float) -> list[tuple[int, int]]:
        """List the seconds to add to a time of the run to get the clocks' time, each with the time from which it holds.

        The clocks' time counts from the midnight that begins 1970-01-01 if there are dates, and otherwise day 1. There
        is a further offset for each change of daylight saving between the times `first` and `last`.
        """
        start = self.start
        time = int(first) // _CHANGE_STEP * _CHANGE_STEP
        if start is None:
            return [(time, self.clock_start)]

        def offset_at(seconds: int) -> int:
            return round(date_at(start, seconds).replace(tzinfo=UTC).timestamp()) - seconds

        time -= (60 * start.minute + start.second) % _CHANGE_STEP
        offsets = [(time, offset_at(time))]
        while time < last:
            unchanged = offset_at(time + DAY) == offsets[-1][1]
            time += DAY if unchanged else _CHANGE_STEP
            if offset_at(time) != offsets[-1][1]:
                offsets.append((time, offset_at(time)))
        return offsets
