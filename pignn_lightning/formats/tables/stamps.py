"""The spellings of a time in one cell. `times` decides what a column of them means."""

import re
import unicodedata
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, date, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from zoneinfo import ZoneInfo

from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.units import size_of, split_unit
from pignn_lightning.network.units import DAY, HOUR

DATE_ORDERS = ("dmy", "mdy", "ymd")
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")

_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
#: These zones are so many hours ahead of UTC. Names that several zones share, such as IST and CST, are left out.
_ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2, "eest": 3}
_ZONES |= {"est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "aest": 10, "aedt": 11}

_DAY = r"\d\d?(?:st|nd|rd|th)?"
_MONTH = r"[a-z]{3,9}\.?"
_YEAR = r"(?:\d{4}|\d\d)"
_MONTH_NAME = rf"(?:{'|'.join([*_MONTHS, 'sept', *(name[:3] for name in _MONTHS)])})\.?"
_YEARLESS = rf"\d\d?/\d\d?|\d\d?\.\d\d?\.|{_DAY}[-/. ]*{_MONTH_NAME}|{_MONTH_NAME}[-/ ]{_DAY}"
_DATES = (
    rf"(?:{_YEARLESS})(?=$|,? (?:at )?\d\d?(?::\d\d| ?[ap]))",  # This comes first, or the hour would pass for a year.
    r"\d{4}[-/.]\d\d?[-/.]\d\d?",
    rf"\d\d?[-/.] ?\d\d?[-/.] ?{_YEAR}",
    rf"{_DAY}[-/. ]*{_MONTH}[-/, ]*{_YEAR}",
    rf"{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}",
    rf"\d{{4}}[-/ ]{_MONTH}[-/ ]\d\d?",
)
_STAMP = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
    rf"(?:(?P<date>{'|'.join(_DATES)})(?:$|[t_:]|,? (?:at )?))?"
    r"(?:(?P<hour>\d{1,6})(?:(?P<mark>[:.h])(?P<minute>[0-5]\d)(?:[:.](?P<second>[0-5]\d(?:[.,]\d+)?))?)?"
    r" ?(?:(?P<half>[ap])\.? ?m\.?|h)?"
    rf" ?(?P<zone>{'|'.join(_ZONES)})? ?(?P<offset>[+-](?:[01]?\d)(?::?[0-5]\d)?)?(?:\[[\w/+-]+\])?)?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[t _]?(\d\d)(\d\d)(\d\d)?)?(z|[+-]\d{4})?")
_LENGTH = re.compile(r"(\d{1,12}(?:[.,]\d*)?|\.\d+) ?([a-z]+),? ?")
_DAYS_AND_CLOCK = re.compile(r"(\d{1,6}) ?d(?:ays?)?,? (\d\d?:.*)")
_NAMED_DAY = re.compile(r"(?:day ?(?P<number>\d{1,5})|(?P<name>[a-z]+)\.?),? (?:at )?(?P<clock>.+)")
_OFFSET = r"[+-][01]?\d(?::?[0-5]\d)?"
_ZONE_ABBREVIATION = re.compile(r"(?!EAST|WEST|LAST)[A-Z]{1,2}[SD]T")


@dataclass(frozen=True)
class Stamp:
    seconds: float  # They count from the date's midnight, on the clock, or from the start.
    date: str = ""  # The date is kept as it is written.
    zone: tzinfo | None = None
    form: str = "h:mm"  # The other forms are "am/pm", "length" as in 90 min, and "date" with no time of day.
    day: float | None = None  # This is the day's number, as in 'day 2'.
    weekday: int | None = None  # Where there is no date, Monday is 0.


@lru_cache(maxsize=2**14)
def stamp_of(cell: str) -> Stamp | None:
    """Parse a cell, or return None if the cell is no time.

    A bare number is none, since only its header can say what it counts.
    """
    text = " ".join(unicodedata.normalize("NFKC", cell).lower().replace("\u2212", "-").split())
    text = {"midnight": "12 am", "noon": "12 pm"}.get(text, text)
    if len(text) > 80:
        return None
    if compact := _COMPACT.fullmatch(text):
        text = "{}-{}-{}".format(*compact.groups())
        if compact[4]:
            text += f" {compact[4]}:{compact[5]}:{compact[6] or '00'}{compact[7] or ''}"
    if (length := _length(text)) is not None:
        return Stamp(length, form="length")
    if on_a_day := _on_a_named_day(text):
        return on_a_day
    if not text or not (match := _STAMP.fullmatch(text)):
        return None
    written = match["date"] or ""
    half = match["half"]
    if match["hour"] is None:
        return Stamp(0, written, form="date") if written else None
    hour = int(match["hour"])
    if not written and not text[0].isdecimal():  # The word only begins as a weekday does.
        return None
    if not (written or half or match["mark"] in (":", "h")) or (half and hour > 12):
        return None
    if half:
        hour = hour % 12 + (12 if half == "p" else 0)
    seconds = HOUR * hour + 60 * int(match["minute"] or 0) + float((match["second"] or "0").replace(",", "."))
    zone = _zone(match["zone"], match["offset"])
    if (written and seconds > DAY) or (zone and not written and match["offset"] and not match["second"]):
        return None  # 06:00-08:00 is a span, not a time with an offset.
    return Stamp(seconds, written, zone, "am/pm" if half else "h:mm")


def _on_a_named_day(text: str) -> Stamp | None:
    """Parse a time such as 'mon 7:00 am' or 'day 2 07:00'."""
    if not (match := _NAMED_DAY.fullmatch(text)) or not (clock := stamp_of(match["clock"])):
        return None
    if clock.date or clock.form == "length" or clock.seconds > DAY or (clock.day, clock.weekday) != (None, None):
        return None
    if match["number"]:
        return replace(clock, day=int(match["number"]))
    return None if (weekday := weekday_of(match["name"])) is None else replace(clock, weekday=weekday)


def _length(text: str) -> float | None:
    """Return the seconds in '90 min', '1h 30m', 'PT15M', or '1 days 06:00:00' as pandas writes it."""
    if (match := _DAYS_AND_CLOCK.fullmatch(text)) and (clock := stamp_of(match[2])):
        return DAY * int(match[1]) + clock.seconds
    if re.fullmatch(r"p(\d+d)?(t\d\w+)?", text):
        text = text[1:].replace("t", "")
    if not text or _LENGTH.sub("", text):
        return None
    parts = [(number, size_of("min" if unit == "m" else unit, "time")) for number, unit in _LENGTH.findall(text)]
    if not all(size for _, size in parts):
        return None
    return sum(float(number.replace(",", ".")) * size for number, size in parts if size)


def _zone(name: str | None, offset: str | None) -> tzinfo | None:
    if offset is None:
        return None if name is None else timezone(timedelta(hours=_ZONES[name]))
    digits = offset[1:].replace(":", "")
    hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
    ahead = timedelta(hours=int(hours), minutes=int(minutes))
    return timezone(-ahead if offset[0] == "-" else ahead)


def zone_named(name: str) -> tzinfo | None:
    """Return the zone of a name such as 'EST', 'UTC+2', '-05:00' or 'Europe/London'."""
    if name and (match := re.fullmatch(rf"({'|'.join(_ZONES)})? ?({_OFFSET})?", name.lower())):
        return _zone(match[1], match[2])
    if re.fullmatch(r"[A-Z]\w+(/[A-Z][\w+-]+)+", name, re.ASCII):
        with suppress(KeyError, ValueError, OSError):
            return ZoneInfo(name)
    return None


def zone_name_in(header: str) -> str | None:
    """Return the zone's name in a header such as 'time (EST)', 'time_utc' or 'Time (UTC+01:00)'.

    It may be one that `zone_named` does not know.
    """
    if _is_zone(bracketed := split_unit(header)[1] or ""):
        return bracketed
    names = "|".join(name for name in _ZONES if name not in ("z", "west", "wet"))
    if match := re.search(rf"(?<![a-z])({names})(?![a-z]) ?({_OFFSET})?", header.lower()):
        return match[0].strip()
    words = re.findall(r"[A-Za-z]+", header)
    return next((word for word in words if word in ("WET", "WEST") or _ZONE_ABBREVIATION.fullmatch(word)), None)


def _is_zone(text: str) -> bool:
    """Tell whether the text names a time zone. 'West' is more likely a pressure zone."""
    return text.lower() not in ("z", "west", "wet") and bool(zone_named(text) or _ZONE_ABBREVIATION.fullmatch(text))


def half_of_day(cell: str) -> int | None:
    """Return 0 for AM and 1 for PM."""
    return {"am": 0, "pm": 1}.get(re.sub(r"[. ]", "", cell.lower()))


def qualifier_of(header: str, cells: list[str]) -> str | None:
    """Return what a column adds to the time beside it, if anything: "half" for AM and PM, or "zone"."""
    filled = set(filter(None, cells))
    name = re.sub(r"[\W_]", "", header.lower())
    if filled and all(half_of_day(cell) is not None for cell in filled):
        return "half"
    if filled and name in ("timezone", "tz"):
        return "zone"
    return "zone" if name in ("", "zone", "offset", "utcoffset") and any(map(_is_zone, filled)) else None


def lacks_year(written: str) -> bool:
    return len(_parts_of(written)) == 2


def _parts_of(written: str) -> list[str]:
    return re.findall(r"\d+|[a-z]{3,}", written)


def stamp_of_number(number: float) -> Stamp | None:
    """Parse a spreadsheet's count of days from 1900, or Unix time in s, ms, µs or ns."""
    first_day, last_day = READING.spreadsheet_days
    first_second, last_second = READING.unix_seconds
    per_second = next((each for each in (1, 1e3, 1e6, 1e9) if first_second < number / each < last_second), None)
    if first_day < number < last_day:
        moment = datetime(1899, 12, 30) + timedelta(seconds=round(number * DAY))
    elif per_second:
        moment = datetime.fromtimestamp(round(number / per_second), UTC)
    else:
        return None
    return Stamp(HOUR * moment.hour + 60 * moment.minute + moment.second, moment.date().isoformat(), moment.tzinfo)


def weekday_of(cell: str) -> int | None:
    name = cell.lower().rstrip(".")
    return next((i for i, day in enumerate(WEEKDAYS) if len(name) >= 3 and day.startswith(name)), None)


@lru_cache(maxsize=2**14)
def day_of(written: str, order: str) -> date | None:
    """Return the day, or None if there is no such day.

    `order` applies only where neither a month's name nor a full year shows it.
    """
    parts = _parts_of(written)
    named = [i for i, part in enumerate(parts) if not part.isdecimal()]
    if len(parts[0]) == 4 and named != [0]:
        order = "ymd"
    elif named:
        order = "mdy" if named == [0] else "dmy"
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    with suppress(ValueError):
        number = [name[: len(month)] for name in _MONTHS].index(month) + 1 if named else int(month)
        full_year = int(year)
        if len(year) != 4:
            full_year += 2000 if full_year < READING.century_pivot else 1900
        earliest, latest = READING.years
        return date(full_year, number, int(day)) if earliest < full_year < latest else None
    return None
