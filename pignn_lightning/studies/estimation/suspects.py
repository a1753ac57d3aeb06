"""The likeliest faults of each row, and of a whole record, as data frames in SI units."""

from typing import Any

import numpy as np
import pandas as pd

from pignn_lightning.network.network import Network
from pignn_lightning.studies.estimation.bad_data import Marks
from pignn_lightning.studies.estimation.model_averaging import FaultChances
from pignn_lightning.studies.measurements.record import Floats

LEAK = "leak"
CLOSURE = "closure"

_LISTED = 5  # So many pipes are listed for each row and kind of fault.


class Suspects:
    """The likeliest faults of a record's usable rows, which are added a block at a time."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.count = 0  # It counts the rows.
        self._sums = FaultChances(*np.zeros((3, 1, len(network.link_names))))  # Flows are weighted by chances.
        self._lists = [_likeliest(network, self._sums, 0)]

    def add(self, first_row: int, chances: FaultChances, usable: Marks) -> None:
        rows = np.flatnonzero(usable)
        found = FaultChances(*(part[rows] for part in chances))
        listed = _likeliest(self.network, found, _LISTED)
        self._lists.append(listed.assign(row=first_row + rows[listed.row.to_numpy()]))
        self.count += len(rows)
        for total, values in zip(self._sums, found._replace(leak_flows=found.leaks * found.leak_flows), strict=True):
            total += values.sum(axis=0)

    def by_row(self, header: str, labels: Any) -> pd.DataFrame:
        """Return the listed faults of every row. `labels` has a label for each row of the record."""
        frame = pd.concat(self._lists, ignore_index=True)
        frame.insert(0, header, pd.Index(labels)[frame.pop("row").to_numpy()], allow_duplicates=True)
        return frame

    def confident_rows(self, kind: str, least: float) -> pd.Series:
        """Count for each pipe the rows that give it this `kind` of fault with a chance over `least`, the most first."""
        frame = pd.concat(self._lists, ignore_index=True)
        return frame["pipe"][(frame.fault == kind) & (frame.chance > least)].value_counts()

    @property
    def means(self) -> FaultChances:
        """Return the mean chances over the rows, as one row."""
        leaks, flows, closures = self._sums
        count = max(self.count, 1)
        return FaultChances(leaks / count, flows / np.where(leaks > 0, leaks, 1.0), closures / count)

    def overall(self, listed: int) -> pd.DataFrame:
        """Return so many pipes for each kind of fault, by their mean chance."""
        return _likeliest(self.network, self.means, listed).drop(columns="row")


def _likeliest(network: Network, found: FaultChances, listed: int) -> pd.DataFrame:
    """List each row's leaks and then its closures, from the likeliest down. A pipe with no chance is left out."""
    chances: Floats = np.stack([found.leaks, found.closures], axis=1)
    ranked = np.argsort(-chances, axis=2, kind="stable")[:, :, :listed]
    rows, kinds, ranks = np.nonzero(np.take_along_axis(chances, ranked, axis=2) > 0)
    links = ranked[rows, kinds, ranks]
    return pd.DataFrame(
        {
            "row": rows,
            "fault": pd.Series(np.array([LEAK, CLOSURE])[kinds], dtype=object),
            "pipe": pd.Series([network.link_names[link] for link in links], dtype=object),
            "chance": chances[rows, kinds, links].clip(max=1.0),
            "chance_anywhere": chances.sum(axis=2)[rows, kinds].clip(max=1.0),
            "leak_flow": np.where(kinds == 0, found.leak_flows[rows, links], np.nan),
        }
    )
