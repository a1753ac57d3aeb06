"""Zones: the parts of a network that its flow meters enclose, whose inflow is therefore known."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.network.checks import components
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.record import Floats, Indices, Record


@dataclass(frozen=True)
class Zones:
    """Every junction is in one zone. Zones end at flow meters, reservoirs, tanks and links that are always closed."""

    of_junction: Indices  # [junctions]: the number of its zone
    signs: Floats  # [zones, sensors]: 1 for a meter whose positive flow enters the zone, −1 if it leaves, and else 0
    metered: NDArray[np.bool_]  # [zones]: whether all of its water passes a meter

    def __len__(self) -> int:
        return len(self.metered)

    def inflows(self, readings: Floats) -> Floats:
        """Return, as [rows, zones], the net inflow.

        It is NaN if the zone is not metered, or one of its meters has no reading.
        """
        missing = np.isnan(readings) @ (self.signs != 0).T
        return np.where(missing | ~self.metered, np.nan, np.nan_to_num(readings) @ self.signs.T)

    def totals(self, values: Floats) -> Floats:
        """Return, as [rows, zones], the sums of `values`, which are [rows, junctions]."""
        return values @ (self.of_junction[:, None] == np.arange(len(self)))


def zones_of(network: Network, record: Record) -> Zones:
    junctions = network.junction_count
    meters = record.positions("flow")
    meter_of = {record.sensors[position].index: position for position in meters[::-1].tolist()}  # the first on a link
    unmetered = network.statuses != CLOSED
    unmetered[list(network.operation.links)] = True
    unmetered[[pump.link for pump in network.pumps]] = True
    if "valve_settings" in record.known:
        unmetered[[network.valves[column].link for column in record.known["valve_settings"].columns]] = True
    if "statuses" in record.known:
        statuses = record.known["statuses"]
        as_in_file = np.isnan(statuses.values) & unmetered[statuses.columns]
        unmetered[statuses.columns] = (as_in_file | (statuses.values > CLOSED)).any(axis=0)
    unmetered[list(meter_of)] = False
    inner = (network.starts < junctions) & (network.ends < junctions)
    _, of_junction = np.unique(components(network, unmetered & inner)[:junctions], return_inverse=True)
    signs = np.zeros((of_junction.max(initial=-1) + 1, len(record.sensors)))
    for link, position in meter_of.items():
        for node, sign in ((network.ends[link], 1), (network.starts[link], -1)):
            if node < junctions:
                signs[of_junction[node], position] += sign
    beside_sources = np.minimum(network.starts, network.ends)[unmetered & ~inner]
    metered = np.count_nonzero(signs, axis=1) > 0
    metered[of_junction[beside_sources[beside_sources < junctions]]] = False
    return Zones(of_junction, signs, metered)
