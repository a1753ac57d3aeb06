"""Reading the tables of a job into logs and their channels. Files and data frames take the same way."""

from collections import Counter
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pignn_lightning.errors import InputError, printable
from pignn_lightning.formats.tables.grids import Grid, Judge, Row
from pignn_lightning.formats.tables.logs import Log
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.studies.measurements.channels import (
    Channel,
    at_fixed_heads,
    channels_by_id,
    channels_by_tag,
    check_input,
    check_tags,
)
from pignn_lightning.studies.measurements.offsets import Offsets, offsets_fit, read_offsets
from pignn_lightning.studies.measurements.quantities import (
    INPUTS,
    KINDS,
    READINGS,
    names_for,
    subject_of,
    subject_of_tags,
)
from pignn_lightning.studies.measurements.tags import Tag, read_tags, tags_fit
from pignn_lightning.wording import named


@dataclass(frozen=True)
class JobTables:
    """The tables that a job was given, and how to read them.

    Attributes:
        names: their names, as in `quantities.TABLES`.
        logs: given such a name and what the table is about, this reads a log from each of its files or data frames.
        grid: given the name "sensors" or "offsets" and a judge of its rows, this opens that table.
    """

    names: Collection[str]
    logs: Callable[[str, Subject], list[Log]]
    grid: Callable[[str, Judge], AbstractContextManager[tuple[Path, Grid]]]
    units: Units
    decimal: str | None = None


class Source(NamedTuple):
    table: str  # This is its name, as in `quantities.TABLES`.
    log: Log
    channels: list[Channel]

    @property
    def has_readings(self) -> bool:
        return any(channel.quantity in READINGS for channel in self.channels)


def read_descriptions(network: Network, tables: JobTables, notes: list[str]) -> tuple[list[Tag], Offsets | None]:
    """Read the tags and the offsets. The table of sensors that `calibrate` writes may stand for either."""

    def either(head: list[Row]) -> tuple[bool]:
        return min(tags_fit(head), offsets_fit(head))

    tags = list[Tag]()
    offsets = None
    if "sensors" in tables.names:
        with tables.grid("sensors", either) as (path, grid):
            if offsets_fit(grid.head)[0]:
                tags, tag_notes = read_tags(path, grid, network, tables.units, tables.decimal)
                notes += tag_notes
            else:
                offsets = read_offsets(path, grid, network, tables.units, tables.decimal)
    if offsets is not None and "measurements" in tables.names:
        tags = offsets.tags
        notes.append(
            f"{offsets.path} does not have the tags' own units, elevations or factors, nor the known inputs. If there "
            "are any, give it as the offsets (--offsets), beside the table of tags."
        )
    if "offsets" in tables.names:
        with tables.grid("offsets", offsets_fit) as (path, grid):
            offsets = read_offsets(path, grid, network, tables.units, tables.decimal)
    return tags, offsets


def read_sources(network: Network, tables: JobTables, tags: list[Tag], notes: list[str]) -> list[Source]:
    """Read every log, with those that have readings first."""
    sources = []
    by_id = set[tuple[str, str]]()
    for quantity, kind in KINDS.items():
        if kind.table not in tables.names:
            continue
        if not names_for(network, quantity):
            raise InputError(f"A table of {kind.plural} was given, but the network has no {kind.element}.")
        for log in tables.logs(kind.table, subject_of(network, quantity)):
            channels = channels_by_id(network, tables.units, log, quantity, tags)
            sources.append(Source(kind.table, log, channels))
            by_id |= {(channel.name, quantity) for channel in channels}
    if "measurements" in tables.names:
        if twice := [name for name, count in Counter(tag.name for tag in tags).items() if count > 1]:
            raise InputError(f"The table of tags gives '{printable(twice[0])}' two meanings. Add a column 'tag'.")
        only_readings = not any(tag.quantity in INPUTS for tag in tags)
        logs = tables.logs("measurements", subject_of_tags([tag.name for tag in tags], only_readings))
        notes += check_tags(logs, tags, by_id)
        sources += [Source("measurements", log, channels_by_tag(network, tables.units, log, tags)) for log in logs]
    elif unread := [tag.name for tag in tags if (tag.name, tag.quantity) not in by_id]:
        notes.append(f"No table has readings of {named('the tag', unread)}.")
    for _, log, channels in sources:
        notes += log.notes
        for channel in channels:
            check_input(network, channel, log)
        moved = [at_fixed_heads(network, channel) for channel in channels]
        if idle := [channel.name for channel, found in zip(channels, moved, strict=True) if found is None]:
            notes.append(f"{log.path}: the pressure at {named('reservoir', idle)} was not used. Give its head instead.")
        channels[:] = filter(None, moved)
    return sorted(sources, key=lambda source: not source.has_readings)
