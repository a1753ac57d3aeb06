"""Numbers, names and times as people read them."""

import math
from collections.abc import Iterable

_UNITS_OF_TIME = (("day", 86400), ("hour", 3600), ("minute", 60), ("second", 1))


def figure(value: float, digits: int = 4) -> str:
    """Return a number to so many significant digits, or whole if it has more than that."""
    if not math.isfinite(value):
        return "no solution" if math.isnan(value) else "unlimited"
    return f"{value:,.0f}" if abs(value) >= 10 ** (digits - 1) else f"{value + 0.0:.{digits}g}"


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 pipe" or "1,200 pipes"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def joined(parts: Iterable[str], most: int = 5) -> str:
    """Return a list in words, such as "A, B and C", or "A, B and 7 more"."""
    parts = list(parts)
    if len(parts) > most:
        parts = [*parts[:most], f"{len(parts) - most:,} more"]
    return f"{', '.join(parts[:-1])} and {parts[-1]}" if len(parts) > 1 else "".join(parts)


def named(noun: str, names: Iterable[str]) -> str:
    """Return names with their noun, such as "junction A" or "junctions A and B"."""
    names = list(names)
    return f"{noun} {names[0]}" if len(names) == 1 else f"{noun}s {joined(names)}"


def agreeing(count: int, singular: str, plural: str) -> str:
    """Return the form of a verb that agrees with a subject of this number."""
    return singular if count == 1 else plural


def sentence(clause: str) -> str:
    return f"{clause[:1].upper()}{clause[1:]}."


def span(seconds: int) -> str:
    """Return a duration in words, such as "2 days and 6 hours"."""
    parts = []
    left = int(seconds)
    for unit, size in _UNITS_OF_TIME:
        count, left = divmod(left, size)
        if count:
            parts.append(counted(count, unit))
    return joined(parts) or "0 hours"


def _day_and_clock(seconds: float, clock_start: int) -> tuple[int, str]:
    days, left = divmod(int(seconds) + clock_start, 86400)
    return days + 1, f"{left // 3600:02}:{left // 60 % 60:02}"


def stamp(seconds: float, clock_start: int) -> str:
    """Return a time of a run for a table, such as "day 3, 23:00".

    The run begins on day 1, `clock_start` after midnight.
    """
    return "day {}, {}".format(*_day_and_clock(seconds, clock_start))


def moment(seconds: float, clock_start: int) -> str:
    """Return a time of a run for a sentence, such as "on day 3 at 23:00".

    Where the clock differs from the time run, it has both.
    """
    text = "on day {} at {}".format(*_day_and_clock(seconds, clock_start))
    if not clock_start:
        return text
    return f"{text} ({span(int(seconds))} into the run)" if seconds else f"{text} (the start of the run)"
