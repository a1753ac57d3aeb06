"""The samples that a job runs: the rows of the user's tables, or else the file's own times."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.hydraulics.conditions import COLUMNS, Conditions, column_names
from pignn_lightning.network.elements import ACTIVE, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.prediction.tables import Table, TableReader

MAX_TIMES = 10_000_000

Block = tuple[list[str], Conditions]  # labels, and their samples


def si_factors(network: Network, quantity: str, units: Units | None) -> NDArray[np.float64]:
    """For each column of an input, what turns the file's unit into SI. No units means SI already."""
    ones = np.ones(len(column_names(network, quantity)))
    if units is None:
        return ones
    factors: dict[str, Any] = {
        "demands": units.flow,
        "diameters": units.diameter,
        "roughness": 1e-3 * units.length if network.headloss == "D-W" else 1.0,
        "reservoir_heads": units.length,
        "tank_levels": units.length,
        "valve_settings": np.array([units.setting(valve.kind) for valve in network.valves]),
    }
    return ones * factors.get(quantity, 1.0)


@dataclass
class FileTimes:
    """Every hydraulic time step of the file, if its states do not depend on the ones before."""

    network: Network
    label_header: str = "time_s"
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        network, times = self.network, self.network.times
        duration = times.duration
        if duration and (network.tanks or network.controlled_links):
            duration = 0
            self.notes.append("Only time zero is solved: stepping tanks and controls through time is not supported.")
        if duration // times.step > MAX_TIMES:
            raise InputError(f"{network.name} has more than {MAX_TIMES:,} time steps.")
        changes = np.arange(-times.pattern_start % times.pattern_step, duration, times.pattern_step)
        self.times = np.unique(np.concatenate([np.arange(0, duration, times.step), changes, [duration]]))

    def __len__(self) -> int:
        return len(self.times)

    def blocks(self, size: int) -> Iterator[Block]:
        network = self.network
        for first in range(0, len(self), size):
            times = self.times[first : first + size]
            given = {
                "demands": network.demands_at(times),
                "reservoir_heads": network.reservoir_heads_at(times),
            }
            if len(self) > 1 and any(pump.pattern for pump in network.pumps):
                speeds = [network.pattern_at(p.pattern, times) * (1 if p.pattern else p.speed) for p in network.pumps]
                given["pump_speeds"] = np.stack(speeds, axis=1)
            yield [str(time) for time in times], Conditions.of(network, **given)


class TableRows:
    """Row i of every table is sample i. What no table gives is the file's at time zero."""

    label_header = "sample"

    def __init__(self, reader: TableReader, paths: dict[str, Path], units: Units | None) -> None:
        self.network = network = reader.network
        self.tables: dict[str, Table] = {}
        self.notes: list[str] = []
        for quantity, path in paths.items():
            names, kind, what = column_names(network, quantity), COLUMNS[quantity], quantity.replace("_", " ")
            if not names:
                raise InputError(f"{path} gives {what}, but {network.name} has no {kind}.")
            self.tables[quantity] = table = reader.read(path, quantity, si_factors(network, quantity, units))
            self.notes += table.notes
            if missing := [names[i] for i in np.flatnonzero(~table.given)]:
                self.notes.append(
                    f"{path} leaves out {len(missing)} of {len(names)} {kind}s ({listing(missing)}); "
                    f"they keep the file's {what} at time zero."
                )
        self.rows = max(table.rows for table in self.tables.values())
        self.labelled = [table for table in self.tables.values() if table.labelled and table.rows == self.rows]
        self._check_aligned()

    def _check_aligned(self) -> None:
        if any(table.rows not in (1, self.rows) for table in self.tables.values()):
            counts = ", ".join(f"{table.path} has {table.rows}" for table in self.tables.values())
            raise InputError(f"The tables need the same number of rows, or a single one: {counts}.")
        for other in self.labelled[1:] if self.rows > 1 else ():
            pairs = zip(count(1), self.labelled[0].labels(), other.labels())
            if wrong := next((pair for pair in pairs if pair[1] != pair[2]), None):
                raise InputError(
                    f"Sample {wrong[0]} is '{printable(wrong[1])}' in {self.labelled[0].path} but "
                    f"'{printable(wrong[2])}' in {other.path}. Tables must list the same samples in the same order."
                )

    def __len__(self) -> int:
        return self.rows

    def blocks(self, size: int) -> Iterator[Block]:
        labels = self.labelled[0].labels() if self.labelled else map(str, count(1))
        for first in range(0, self.rows, size):
            rows = min(size, self.rows - first)
            given = {quantity: table.values(first, rows) for quantity, table in self.tables.items()}
            if "statuses" in given:
                self._reconcile(given, rows)
            yield list(islice(labels, rows)), Conditions.of(self.network, **given)

    def _reconcile(self, given: dict[str, Any], rows: int) -> None:
        """Apply `Conditions.of`'s rules link by link, since a table may name a link's status or its setting."""
        network, named = self.network, self.tables["statuses"].given
        statuses = given["statuses"] = np.array(np.broadcast_to(given["statuses"], (rows, len(named))))
        for quantity, links, on in (
            ("pump_speeds", [pump.link for pump in network.pumps], OPEN),
            ("valve_settings", [valve.link for valve in network.valves], ACTIVE),
        ):
            for column, link in enumerate(links if quantity in given else ()):
                values = given[quantity][:, column]
                if not named[link]:
                    changed = ~np.isclose(values, getattr(network, quantity)[column], rtol=1e-6, atol=0)
                    statuses[:, link] = np.where(changed, on, statuses[:, link])
                elif on == OPEN and not self.tables[quantity].given[column]:
                    values[values == 0] = 1.0
