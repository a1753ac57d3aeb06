"""Finding the rows of logs whose date cannot be right: a logger's clock was reset, or a year was mistyped."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.logs import Log
from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.subjects import Floats
from pignn_lightning.network.operation import DAY
from pignn_lightning.wording import agreeing, named

_YEAR = 365.25 * DAY


def stray_rows(
    logs: Sequence[Log], seconds: Sequence[Floats], start: datetime | None, notes: list[str]
) -> list[NDArray[np.bool_]]:
    """Mark such rows in each log, and add a note that names them.

    The times fall into groups that are most of a year apart. Beside the largest group, a smaller one is stray if it is
    decades away, or if it is small and another year would put it among the others.
    """
    strays = [np.zeros(len(each), dtype=bool) for each in seconds]
    times = np.unique(np.concatenate([[], *seconds]))
    groups = np.split(times, np.flatnonzero(np.diff(times) > READING.stray_gap) + 1)
    main = max(groups[::-1], key=len)
    for group in groups:
        if group is main:
            continue
        distance = max(group[0] - main[-1], main[0] - group[-1])
        far = distance > READING.max_record_gap
        if not (far or (start is not None and _is_mistyped(group, main))):
            continue
        rows = [(each >= group[0]) & (each <= group[-1]) for each in seconds]
        if start is None or len(group) == len(main):
            log, chosen = next((log, chosen) for log, chosen in zip(logs, rows, strict=True) if chosen.any())
            raise InputError(f"{_about(log, chosen)} years from the other rows. Correct the dates, or remove the rows.")
        for stray, chosen in zip(strays, rows, strict=True):
            stray |= chosen
    for log, stray in zip(logs, strays, strict=True):
        if stray.any():
            were = agreeing(int(stray.sum()), "was", "were")
            notes.append(f"{_about(log, stray)} a year or more from the other rows, and {were} left out.")
    return strays


def _is_mistyped(group: Floats, main: Floats) -> bool:
    few = len(group) < len(main) and len(group) <= max(1, READING.max_stray_share * len(main))
    margin = READING.stray_margin
    return few and bool(((group - main[0] + margin) % _YEAR <= main[-1] - main[0] + 2 * margin).all())


def _about(log: Log, chosen: NDArray[np.bool_]) -> str:
    rows = np.flatnonzero(chosen)
    written = " ".join(column[int(rows[0])] for column in log.labels)
    which = named("row", map(str, log.row_numbers[rows]))
    return f"{log.path}: {which} ('{printable(written, 40)}') {agreeing(len(rows), 'is', 'are')}"
