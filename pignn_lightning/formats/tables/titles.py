"""The units and time zones that loggers write in words: in a column's title, or in the lines above their table."""

import re

from pignn_lightning.formats.tables.grids import Row
from pignn_lightning.formats.tables.layout import clean, header_words, is_unit_of_value
from pignn_lightning.formats.tables.units import size_of, split_unit

#: A title with one of these words says what a column holds, and not where its logger is.
QUANTITY_WORDS = {"pressure", "press", "head", "flow", "level", "depth"}
_VALUE_WORDS = QUANTITY_WORDS | {"flowrate", "demand", "value", "reading", "volume", "total", "mean", "average", "avg"}
#: These patterns give the last two words, as in 'flow_m3_h', and then the last word, as in 'Flow, m3/h'.
_ENDINGS = (r"[\s,_]([^\s,_]+)(?:_| per )([^\s,_]+)$", r"[\s,_]([^\s,_]+)$")
UNIT_KEY = r"((engineering|eng\.?|flow|pressure|level) ?)?units?|uom"
ZONE_KEY = r"time ?zone"


def unit_in_title(title: str) -> str | None:
    """Return the unit in a title such as 'Flow m3/h' or 'Absolute pressure (bar)', or None."""
    words = set(header_words(title))
    if words.isdisjoint(_VALUE_WORDS):
        return None
    endings = ["/".join(match.groups()) for ending in _ENDINGS if (match := re.search(ending, title))]
    endings = [ending for ending in endings if ending.lower() != "in" and (len(ending) > 1 or ending == "m")]
    unit = next(filter(is_unit_of_value, [split_unit(title)[1] or "", *endings]), None)
    if unit and not words.isdisjoint(("abs", "absolute")) and size_of(f"{unit} abs", "absolute pressure"):
        return f"{unit} abs"
    return unit


def stated_above(rows: list[Row], key: str) -> str | None:
    """Return the one value that lines such as 'Units: m3/h' or 'Units,m3/h' give for a key, which is a pattern."""
    lines = (" ".join(filter(None, map(clean, cells))) for _, cells in rows)
    matches = (re.fullmatch(rf"[#\s]*(?:{key})\s*[:= ]\s*(?P<value>.+)", line, re.IGNORECASE) for line in lines)
    values = {match["value"] for match in matches if match}
    return values.pop() if len(values) == 1 else None


def suits(unit: str, dimension: str) -> bool:
    """Tell whether values of this dimension can have the unit. A flow may be logged as a volume."""
    also = {"pressure": "absolute pressure", "flow": "volume"}.get(dimension, dimension)
    return is_unit_of_value(unit) and bool(size_of(unit, dimension) or size_of(unit, also))
