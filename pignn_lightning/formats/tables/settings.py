"""The thresholds by which a table is interpreted where it does not say what it means.

Each was chosen by judgement, and not tuned, unless its comment gives another origin.
"""

from dataclasses import dataclass

from pignn_lightning.network.units import DAY, HOUR


@dataclass(frozen=True)
class ReadingSettings:
    #: The header must be among this many first rows that are not blank.
    head_rows: int = 50
    #: A column of IDs must be among this many first columns.
    id_columns: int = 8
    #: This many first rows of a log show whether a column holds times.
    time_rows: int = 200
    #: Whole numbers below this, under a header that names no time, only count the rows.
    max_counter: int = 10
    #: Two units are the same if their sizes differ by less than this share, as with a specific gravity near 1.
    unit_tolerance: float = 0.02
    #: A pump's speed is at most this many times the rated one. More is taken for percent, hertz or revolutions.
    max_pump_speed: float = 5
    #: A time may miss its pattern period by this many seconds. It is derived: 0.333 hours is 1.2 s short.
    period_tolerance: float = 2
    #: Dates in the right order of day and month leave no break of more than this many seconds in a log.
    max_log_break: float = 6 * HOUR
    #: Rows are apart from the rest of a log if more than this many seconds lie between them. It is under a year.
    stray_gap: float = 300 * DAY
    #: Rows with a mistyped year are at most this share of a log, or else at a single time.
    max_stray_share: float = 0.1
    #: No record has a break of more than this many seconds, which is ten years. A clock that was reset makes one.
    max_record_gap: float = 3650 * DAY
    #: Numbers with no unit are hours if two of them are closer than this.
    max_hour_step: float = 5
    #: Numbers with no unit are seconds if they are too large for hours, and no two are closer than this.
    min_second_step: float = 300
    #: Weekdays with no date run on through a weekend if no two in a row are more than this many days apart.
    max_weekday_step: int = 3
    #: Numbers between these are a spreadsheet's days, which are the years 1968 to 2105.
    spreadsheet_days: tuple[float, float] = (25_000, 75_000)
    #: Numbers between these, or a power of 1,000 times as large, are Unix times, which are the years 1985 to 2128.
    unix_seconds: tuple[float, float] = (5e8, 5e9)
    #: A year of two digits below this is in the 21st century, as in POSIX.
    century_pivot: int = 69
    #: Dates with no year may run through New Year if they have early and late months, and none of the middle ones.
    early_months: tuple[int, ...] = (1, 2)
    late_months: tuple[int, ...] = (11, 12)
    middle_months: tuple[int, ...] = (5, 6, 7, 8)
    #: A year was mistyped if another would put the row within this many seconds of the log. It allows for a leap day.
    stray_margin: float = 2 * DAY
    #: A date lies between these years.
    years: tuple[int, int] = (1800, 2500)


READING = ReadingSettings()
