"""Choosing a log's own column of times, where it also has others, such as the bounds of a query or a time of upload."""

import re

import polars as pl

from pignn_lightning.formats.tables.layout import END_WORDS, clean, header_words, is_time
from pignn_lightning.formats.tables.stamps import stamp_of

#: A header of these words alone names the time of the row itself.
PLAIN_TIME_WORDS = {"time", "timestamp", "datetime", "date", "stamp", "utc", "local", "source", "sample", "reading"}
#: A header with a word that begins so names the time at which a reading was passed on, and not that of the reading.
_TRANSFER = re.compile(
    r"upload|download|receiv|receipt|server|insert|ingest|import|export|sent|transm|creat|updat|modif|stored|arriv|poll"
)


def spare_times(headers: list[str], columns: list[pl.Series], readings: bool) -> list[int]:
    """Return the places of the labels that repeat a moment which another label gives better.

    A reading that has a start and an end belongs to its start. The end of a known input is never spare, since a row
    of inputs holds until the next one and the caller must refuse it.
    """
    stamps = [stamp_of(clean(column[0])) for column in columns]
    moments = [place for place, stamp in enumerate(stamps) if stamp and stamp.date and stamp.form != "date"]
    words = [set(header_words(header)) for header in headers]
    ends = [place for place in range(len(headers)) if words[place] & END_WORDS]
    spare = []
    if len(moments) > 1:
        distinct = {place: columns[place].n_unique() for place in moments}

        def merit(place: int) -> tuple[bool, bool, bool, bool, int]:
            is_own = not any(map(_TRANSFER.match, words[place]))
            return distinct[place] > 1, words[place] <= PLAIN_TIME_WORDS, is_own, place not in ends, distinct[place]

        best = max(moments, key=merit)
        spare = [place for place in moments if place != best]
        if not readings and not words[best] <= PLAIN_TIME_WORDS:
            spare = [place for place in spare if place not in ends]
    if readings and any(is_time(header) for place, header in enumerate(headers) if place not in ends + spare):
        spare += ends
    return sorted(set(spare))
