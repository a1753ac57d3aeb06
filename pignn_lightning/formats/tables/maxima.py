"""The table of the highest pressure that a design may give each junction."""

from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pignn_lightning.formats.tables.conversions import conversion_of
from pignn_lightning.formats.tables.reader import TableReader
from pignn_lightning.formats.tables.subjects import Floats, Subject
from pignn_lightning.network.network import Network


def read_maximum_pressures(reader: TableReader, path: Path, network: Network, unit: float) -> tuple[Floats, list[str]]:
    """Return the maxima in m, from a table in this unit, and notes on the reading.

    Infinity stands for a junction with no maximum.
    """
    count = network.junction_count
    subject = replace(
        Subject.plain("maximum pressures", "junction", network.junction_names, "pressure"),
        defaults=np.full(count, np.inf),
        factors=np.full(count, unit),
        fault=_first_fault,
        words=dict.fromkeys(("", "never", "none"), "inf"),
        convert=partial(conversion_of, network, "pressure"),
    )
    table = reader.read(path, subject)
    return table.values(0, table.rows).min(axis=0), list(table.notes)


def _first_fault(values: Floats) -> tuple[int, int, str] | None:
    wrong = np.argwhere(~(values > -np.inf))
    return (int(wrong[0, 0]), int(wrong[0, 1]), "a finite number") if len(wrong) else None
