"""The samples that a job runs: the rows of the user's tables, or else the file's own times."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from itertools import count, islice
from pathlib import Path
from typing import Any

import numpy as np

from pignn_lightning.commands.invocation import Invocation
from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.reader import SampleTable, TableReader
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.hydraulics.conditions import Conditions, statuses_when_set
from pignn_lightning.network.network import Network
from pignn_lightning.network.pump_speeds import speeds_when_opened
from pignn_lightning.simulation.settings import MOST_TIMES, Stepping

Block = tuple[list[str], Conditions]  # labels, and their samples


@dataclass
class FileTimes:
    """The samples are the file's hydraulic steps and report times, if its states do not depend on the ones before."""

    network: Network
    label_header: str = "time_s"
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        network = self.network
        times = self.network.times
        duration = times.duration
        if duration and (network.tanks or network.controlled_links):
            duration = 0
            self.notes.append("Only time zero is solved. For tanks and controls through time, run `pignn simulate`.")
        if duration // times.step > MOST_TIMES:
            raise InputError(f"{network.name} has more than {MOST_TIMES:,} time steps.")
        changes = np.arange(-times.pattern_start % times.pattern_step, duration, times.pattern_step)
        reports = Stepping.of(network, duration).times
        self.times = np.unique(np.concatenate([np.arange(0, duration, times.step), changes, reports, [duration]]))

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


def read_tables(
    job: Invocation, reader: TableReader, paths: dict[str, Path], notes: list[str]
) -> dict[str, SampleTable]:
    """Read tables of inputs by the network's elements, and add what they leave out to `notes`."""
    tables = {}
    for quantity, path in paths.items():
        subject = Subject.of(job.network, quantity, job.units)
        table = reader.read(path, subject)
        tables[quantity] = table
        notes += table.notes
        if missing := [subject.names[i] for i in np.flatnonzero(~table.given)]:
            kept = "the factor 1" if quantity == "demand_factors" else f"the file's {subject.what} at time zero"
            share = f"{len(missing)} of {len(subject.names)} {subject.kind}s"
            notes.append(f"{path} leaves out {share} ({listing(missing)}); they keep {kept}.")
    return tables


#: A table's path, its number of samples and, if it has any, a way to go through its labels.
Labelled = tuple[Path, int, Callable[[], Iterator[str]] | None]


def aligned(tables: list[Labelled]) -> tuple[int, Iterator[str]]:
    """Check that the tables agree, and return their number of samples and the samples' labels."""
    rows = max([1, *(size for _, size, _ in tables)])
    if any(size not in (1, rows) for _, size, _ in tables):
        counts = ", ".join(f"{path} has {size}" for path, size, _ in tables)
        raise InputError(f"The tables need the same number of rows, or a single one: {counts}.")
    named = [(path, labels) for path, size, labels in tables if labels and size == rows]
    if not named:
        return rows, map(str, count(1))
    first_path, first_labels = named[0]
    for path, labels in named[1:]:
        for number, expected, label in zip(count(1), first_labels(), labels()):
            if rows > 1 and label != expected:
                raise InputError(
                    f"Sample {number} is '{printable(expected)}' in {first_path} but "
                    f"'{printable(label)}' in {path}. Tables must list the same samples in the same order."
                )
    return rows, first_labels()


def labelled(table: SampleTable) -> Labelled:
    return table.path, table.rows, table.labels if table.label_headers else None


class TableRows:
    """Row i of every table is sample i. What no table gives is the file's at time zero."""

    label_header = "sample"

    def __init__(self, job: Invocation, reader: TableReader, paths: dict[str, Path]) -> None:
        self.network = job.network
        self.notes = list[str]()
        self.tables = read_tables(job, reader, paths, self.notes)
        self.rows, self.labels = aligned([labelled(table) for table in self.tables.values()])

    def __len__(self) -> int:
        return self.rows

    def blocks(self, size: int) -> Iterator[Block]:
        for first in range(0, self.rows, size):
            rows = min(size, self.rows - first)
            given = {quantity: table.values(first, rows) for quantity, table in self.tables.items()}
            if given.keys() & {"pump_speeds", "valve_settings"}:
                self._reconcile(given)
            yield list(islice(self.labels, rows)), Conditions.of(self.network, **given)

    def _reconcile(self, given: dict[str, Any]) -> None:
        """A table names its links, so each speed or setting in it counts as set. A status that is given wins."""
        network = self.network
        named = {quantity: table.given for quantity, table in self.tables.items()}
        statuses = statuses_when_set(network, named)
        given["statuses"] = (
            np.where(named["statuses"], given["statuses"], statuses) if "statuses" in given else statuses
        )
        if "pump_speeds" in given:
            given["pump_speeds"] = speeds_when_opened(given["pump_speeds"], ~named["pump_speeds"])
