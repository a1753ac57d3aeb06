"""The reader of times."""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pignn_lightning import InputError
from pignn_lightning.formats.tables.time_columns import TimeColumns
from pignn_lightning.formats.tables.times import Calendar, read_times
from pignn_lightning.network.elements import Times

BERLIN = ZoneInfo("Europe/Berlin")


def columns_of(text, **more):
    """The header and the rows are separated by bars, and columns by semicolons."""
    header, *rows = (row.split(";") for row in text.split("|"))
    return TimeColumns(
        "t.csv", header, [list(each) for each in zip(*rows, strict=True)], range(2, len(rows) + 2), **more
    )


def hours(text, clock_start=0, **options):
    calendar = Calendar(Times(duration=86400, clock_start=3600 * clock_start), **options)
    return (read_times([columns_of(text)], calendar).tables[0].seconds / 3600).tolist()


@pytest.mark.parametrize(
    "text",
    [
        "hour|0|0.25|13.5",
        "Hour of day|0|0,25|1.35E+01",
        "time|0|.25|13.5",
        "time|0|900|48600",
        "time_s|0|900|48600",
        "Time [min]|0|15|810",
        "minutes|0|15|810",
        "days|0|0.01041667|0.5625",
        "time|0|15 min|13h 30m",
        "time|PT0S|PT15M|PT13H30M",
        "time|0 days 00:00:00|0 days 00:15:00|0 days 13:30:00",
        "time|0:00|00:15:00|13:29:59.999",
        "Time (hh:mm)|0h00|0h15|13h30",
        "time|0000|0015|1330",
        "time|12 AM|12:15 a.m.|1:30\u202fPM",
        "hour;minute|0;0|0;15|13;30",
        "time|2024-05-01|2024-05-01T00:15|2024/5/1 1:30:00 PM",
        "time|2024-05-01T00:00Z|2024-05-01 05:45+05:30|2024-05-01 09:30:00 -0400",
        "time|01.05.2024 00:00|01.05.2024 00:15|01.05.24 13.30",
        "time|01/05/2024 00:00|01/05/2024 00:15|01/05/2024 13:30",
        "time|1 May 2024|01-May-24 00:15|Wednesday, May 1st, 2024 at 1:30 PM",
        "time|20240501T000000|202405010015|20240501 1330",
        "timestamp|45413|45413.010417|45413.5625",
        "timestamp|1714521600|1714522500|1714570200",
        "time|1714521600000|1714522500000|1714570200000",
        "date;hour|2024-05-01;0|2024-05-01;0.25|2024-05-01;13.5",
        "time;date|0:00;2024-05-01 00:00:00|0:15;2024-05-01 00:00:00|1:30 PM;2024-05-01 00:00:00",
    ],
)
def test_spellings(text):
    assert hours(text) == [0, 0.25, 13.5]


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("time|0:00|6 AM|23:00", {"clock_start": 6}, [-6, 0, 17]),
        ("elapsed|0:00|6:00", {"clock_start": 6}, [0, 6]),
        ("time|0:00|30:00", {"clock_start": 6}, [0, 30]),
        ("hour|0|7", {"clock_start": 6}, [0, 7]),
        ("time|2024-05-02 07:00|2024-05-01 05:00", {"clock_start": 6}, [25, -1]),
        ("time|0:00|12:00|0:00|12:00", {}, [0, 12, 24, 36]),
        ("time|12:00:00|1900-01-01 06:00:00", {}, [12, 30]),
        ("day|1|2", {}, [0, 24]),
        ("days|1|2", {}, [24, 48]),
        ("day;hour|1;0|1;6|2;6", {}, [0, 6, 30]),
        ("day;time|Sat;06:00|Mon;07:00", {}, [6, 55]),
        ("days;hours|1;6|2;0", {"clock_start": 6}, [30, 48]),
        ("day;hour|1;7|2;9", {"clock_start": 6}, [1, 27]),
        ("day;elapsed hours|1;7|2;9", {"clock_start": 6}, [7, 33]),
        ("time|Day 1 07:00|Day 2 09:00", {"clock_start": 6}, [1, 27]),
        ("hour of day|7|12", {"clock_start": 6}, [1, 6]),
        ("day;hour|Monday;7|Tuesday;9", {"clock_start": 6}, [1, 27]),
        ("day;time|Tuesday;9:00|Monday;7:00", {"clock_start": 6}, [27, 1]),
        ("day;time|Mon;0:00|Sat;0:00", {}, [0, 120]),
        ("day;time|Monday;7:00", {"clock_start": 6, "start": "2024-05-12"}, [25]),
        ("time|Mon 7:00 AM|Tue 9:00 AM", {"clock_start": 6}, [1, 27]),
        ("time|5/13 7:00 AM|5/14 9:00 AM", {"clock_start": 6}, [1, 27]),
        ("time|13 May 07:00|May 14 09:00", {}, [7, 33]),
        ("time|13 May 24 07:00|14 May 24", {}, [7, 24]),
        ("time|2/28 0:00|3/1 0:00", {"start": "2024-02-28"}, [0, 48]),
        ("time|2/28 0:00|2/29 0:00|3/1 0:00", {}, [0, 24, 48]),
        ("date;time|5/13/2024;7:00 AM|;1:00 PM|5/14/2024;2:00 AM", {}, [7, 13, 26]),
        ("time;AM/PM|12:30;AM|7:00;am|12:00;PM|1:00;p.m.", {}, [0.5, 7, 12, 13]),
        ("hour;minute;AM/PM|7;30;AM|1;15;PM", {"clock_start": 6}, [1.5, 7.25]),
        ("time (EST)|2024-01-13 07:00", {"zone": UTC}, [12]),
        ("time (Europe/Berlin)|2024-07-13 07:00", {"zone": UTC}, [5]),
        ("date;time;zone|2024-05-13;11:00;UTC", {"zone": BERLIN}, [13]),
        ("time|11:00 UTC|23:00 UTC", {"zone": BERLIN, "start": "2024-05-13"}, [13, 1]),
        ("time|11:00 UTC", {"start": "2024-05-13T06:00-04:00"}, [1]),
        ("time|07:00 EST", {"zone": UTC}, [12]),
        ("date;hour|2024-05-01;23|2024-05-02;25", {}, [23, 25]),
        ("date;hour|2024-05-01;23|2024-05-01;24|2024-05-02;1", {}, [23, 24, 25]),
        ("time|2024-05-03 00:00", {"start": "2024-05-01 18:00"}, [30]),
        ("time|2024-05-03 00:00", {"start": "2024-05-01", "clock_start": 6}, [42]),
        ("time|2024-05-01 12:00+02:00", {"start": "2024-05-01T00:00Z"}, [10]),
        ("time (UTC)|2024-05-01 12:00", {"zone": BERLIN}, [14]),
        ("date|12/01/2024|13/01/2024", {}, [0, 24]),
        ("date|1/12/2024|1/13/2024", {}, [0, 24]),
        ("date|01/02/24|02/02/24", {"order": "dmy"}, [0, 24]),
        ("date|01/02/24|02/02/24", {"order": "mdy"}, [0, 31 * 24]),
        ("date|24-05-01|24-05-02", {"order": "ymd"}, [0, 24]),
        ("time|2024-03-31 01:00|2024-03-31 03:00", {"zone": BERLIN}, [1, 2]),
        ("time|2024-03-31 01:00 CET|2024-03-31 03:00 CEST", {}, [1, 2]),
        ("date;hour|27.10.2024;1|27.10.2024;2|27.10.2024;2|27.10.2024;3", {"zone": BERLIN}, [1, 2, 3, 4]),
        ("date;hour|27.10.2024;3|27.10.2024;2|27.10.2024;2|27.10.2024;1", {"zone": BERLIN}, [4, 3, 2, 1]),
    ],
)
def test_meanings(text, options, expected):
    assert hours(text, **options) == expected


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("date|01/02/2024|02/02/2024", {}, "row 2.*day or the month first. Give --date-order dmy or --date-order mdy"),
        ("date|24-05-01|24-05-02", {}, "--date-order ymd"),
        ("date|2024-02-05", {"start": "01/02/2024"}, "--start.*--date-order"),
        ("date|13/01/2024|01/14/2024", {}, "row 3.*not a date with the day first"),
        ("date|2024-02-30", {}, "'2024-02-30' is not a date"),
        ("date|2024-02-05", {"start": "6:00"}, "--start.*needs a date"),
        ("time|0|15|30|45", {}, "Name it 'hours', 'minutes' or 'seconds'"),
        ("time (min)|15:00", {}, "h:mm:ss"),
        ("seconds|0|5,400", {}, "thousands separator"),
        ("hour|0|-1", {}, "row 3.*zero or positive"),
        ("hour|0|", {}, "row 3.*missing"),
        ("hour|0|1e300", {}, "68 years"),
        ("time|0:00|0:75", {}, "row 3, column 'time': '0:75' is not a time"),
        ("time|06:00-08:00", {}, "not a time"),
        ("time|Month 06:00", {}, "not a time"),
        ("time|Mon 06:00|07:00", {}, "row 3.*Name the day in every row"),
        ("time|Mon 06:00", {"start": "01/02/2024"}, "weekday.*Give --start"),
        ("time (CST)|2024-01-13 07:00", {}, "'CST' is not a time zone that has one meaning"),
        ("time;zone|7:00;IST", {}, "row 2, column 'zone'.*one meaning"),
        ("time|11:00 UTC", {"zone": BERLIN}, "daylight saving is in doubt. Give --start"),
        ("time|11:00 UTC|12:00 EST", {}, "row 3.*Give --time-zone"),
        ("time;AM/PM|13:00;AM", {}, "not a time of day"),
        ("time;AM/PM|7:00;AM|1:00;", {}, "row 3.*needs AM or PM"),
        ("time|12/31 7:00|1/1 7:00", {}, "New Year"),
        ("time|2/28 7:00|3/1 7:00", {}, "no year.*--start"),
        ("time|5/13 7:00", {"zone": BERLIN}, "no year.*--start"),
        ("time|5/13 7:00", {"start": "5/13"}, "--start.*with its year"),
        ("date;time|5/13/2024;23:00|;01:00", {}, "row 3.*a date of its own"),
        ("time|13:00 PM", {}, "not a time"),
        ("time|1:00 PM|3:00", {}, "row 3.*needs AM or PM"),
        ("time|6|7 PM", {}, "needs AM or PM"),
        ("time|2024-05-01 00:00|01:00", {}, "row 3.*has no date"),
        ("time|2024-05-01 00:00Z|2024-05-01 01:00", {}, "row 3.*--time-zone"),
        ("time|2024-03-31 02:30", {"zone": BERLIN}, "does not exist in Europe/Berlin"),
    ],
)
def test_refusals(text, options, cause):
    with pytest.raises(InputError, match=cause):
        hours(text, **options)


def test_tables_share_time_zero():
    timeline = read_times([columns_of("date|2024-05-03"), columns_of("time|2024-05-02 06:00")], Calendar())
    assert [each.seconds.tolist() for each in timeline.tables] == [[86400], [21600]]
    assert timeline.start == datetime(2024, 5, 2) and "00:00 on 2024-05-02. Give --start" in timeline.notes[0]


@given(
    st.lists(st.integers(0, 400 * 1440), min_size=1, max_size=8),
    st.sampled_from(["%Y-%m-%dT%H:%M%z", "%d/%m/%Y %I:%M %p %z", "%a %d %b %Y %H:%M:%S %Z", "%B %d, %Y %H:%M %z"]),
)
def test_any_moments_in_any_order_through_daylight_saving(minutes, spelling):
    start = datetime(2024, 1, 1, tzinfo=UTC)
    cells = [(start + timedelta(minutes=each)).astimezone(BERLIN).strftime(spelling) for each in minutes]
    found = hours("|".join(["time", *cells]), start=start.isoformat(), order="dmy")
    np.testing.assert_allclose(found, np.array(minutes) / 60)


@pytest.mark.parametrize(
    ("name", "spelling"),
    [("batadal", "%d/%m/%y %H"), ("battledim-flows", "%Y-%m-%d %H:%M:%S"), ("bwfl-pressures", "%Y-%m-%d %H:%M:%S")],
)
def test_telemetry(name, spelling):
    paths = [Path(folder, f"{name}.csv") for folder in os.environ.get("PIGNN_NETWORK_PATH", "").split(os.pathsep)]
    if (path := next(filter(Path.is_file, paths), None)) is None:
        pytest.skip(f"{name}.csv is not in PIGNN_NETWORK_PATH")
    cells = pd.read_csv(path, sep=None, engine="python", dtype=str).iloc[:, 0]
    timeline = read_times([TimeColumns(name, [cells.name], [cells.tolist()])], Calendar(order="dmy"))
    theirs = pd.to_datetime(cells, format=spelling)
    assert timeline.start == theirs.min().normalize()
    np.testing.assert_array_equal(timeline.tables[0].seconds, (theirs - timeline.start).dt.total_seconds())
