"""The times of a page: dates if that of time zero is known, and otherwise days of the run."""

from dataclasses import dataclass
from datetime import datetime

from pignn_lightning import wording
from pignn_lightning.studies.measurements.moments import date_at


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

    @property
    def origin(self) -> int:
        """Time zero is so many seconds after the midnight from which a chart's axis counts."""
        if self.start is None:
            return self.clock_start
        return 3600 * self.start.hour + 60 * self.start.minute + self.start.second
