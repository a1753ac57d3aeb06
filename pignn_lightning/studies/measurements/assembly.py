"""From the tables of a job to one record. Files and data frames take the same way."""

from collections import Counter
from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.logs import Log
from pignn_lightning.formats.tables.subjects import Subject
from pignn_lightning.formats.tables.times import Calendar
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.studies.measurements import alignment
from pignn_lightning.studies.measurements.channels import (
    Channel,
    at_fixed_heads,
    channels_by_id,
    channels_by_tag,
    check_input,
    named_apart,
    sensor_of,
)
from pignn_lightning.studies.measurements.cleaning import faults_in
from pignn_lightning.studies.measurements.plausibility import check_units
from pignn_lightning.studies.measurements.quantities import INPUTS, KINDS, READINGS, names_for, subject_of
from pignn_lightning.studies.measurements.record import Floats, Indices, Known, LeftOut, Record
from pignn_lightning.studies.measurements.row_times import LogPlacement, RowPlacement, place
from pignn_lightning.studies.measurements.settings import ALIGNMENT
from pignn_lightning.studies.measurements.tags import Tag, TagTable
from pignn_lightning.wording import agreeing, counted, named, span

MISSING = "missing"
REPEATED = "a repeated row"
CONFLICTING = "a second, different value for one time"

#: A function that reads the log of a table, given the table's name and what it is about.
Read = Callable[[str, Subject], Log]


def assemble(
    network: Network,
    units: Units,
    given: Collection[str],
    read: Read,
    tag_table: TagTable,
    calendar: Calendar,
    keep_empty_rows: bool = False,
) -> Record:
    """Build the record. `given` has the names of the job's tables, as in `quantities.TABLES`."""
    notes = list(tag_table.notes)
    sources = _sources(network, units, given, read, tag_table.tags, notes)
    sources.sort(key=lambda source: not _has_readings(source[1]))
    measured = sum(_has_readings(channels) for _, channels in sources)
    if not measured:
        raise InputError("The tables have no reading of a pressure, a head, a flow or a tank's level.")
    placement = place([log for log, _ in sources], measured, calendar)
    placed = [(c, places) for (_, channels), places in zip(sources, placement.logs, strict=True) for c in channels]
    del sources  # The labels of a long export take much memory.
    every = [places.at for places in placement.logs[:measured] if places.at is not None and keep_empty_rows]
    return _Assembly(network, placement, notes + placement.notes, every).record(placed)


def _has_readings(channels: list[Channel]) -> bool:
    return any(channel.quantity in READINGS for channel in channels)


def _sources(
    network: Network, units: Units, given: Collection[str], read: Read, tags: list[Tag], notes: list[str]
) -> list[tuple[Log, list[Channel]]]:
    sources = []
    by_id = set[tuple[str, str]]()
    for quantity, kind in KINDS.items():
        if kind.table in given:
            if not names_for(network, quantity):
                raise InputError(f"A table of {kind.plural} was given, but the network has no {kind.element}.")
            log = read(kind.table, subject_of(network, quantity))
            sources.append((log, channels_by_id(network, units, log, quantity, tags)))
            by_id |= {(channel.name, quantity) for channel in sources[-1][1]}
    tags = [tag for tag in tags if (tag.name, tag.quantity) not in by_id or "measurements" in given]
    if "measurements" in given:
        if twice := [name for name, count in Counter(tag.name for tag in tags).items() if count > 1]:
            raise InputError(f"The table of tags gives '{printable(twice[0])}' two meanings. Add a column 'tag'.")
        expected = "Expected a column for each tag and a row for each time, or the columns 'time', 'tag' and 'value'."
        subject = replace(
            Subject.plain("measurements", "tag", [tag.name for tag in tags]), timed=True, expected=expected
        )
        log = read("measurements", subject)
        sources.append((log, channels_by_tag(network, units, log, tags, by_id, notes)))
    elif tags:
        notes.append(f"No table has readings of {named('the tag', (tag.name for tag in tags))}.")
    for log, channels in sources:
        notes += log.notes
        for channel in channels:
            check_input(network, channel, log)
        moved = [at_fixed_heads(network, channel) for channel in channels]
        if idle := [channel.name for channel, found in zip(channels, moved, strict=True) if found is None]:
            notes.append(f"{log.path}: the pressure at {named('reservoir', idle)} was not used. Give its head instead.")
        channels[:] = filter(None, moved)
    return sources


class _Assembly:
    def __init__(self, network: Network, placement: RowPlacement, notes: list[str], wanted: list[Indices]) -> None:
        """`wanted` has the times or samples that need a row even if it has no reading."""
        self.network = network
        self.placement = placement
        self.notes = notes
        self.wanted = wanted
        self.left_out = Counter[tuple[str, str]]()
        self.conflicts: list[Indices] = []

    def record(self, placed: list[tuple[Channel, LogPlacement]]) -> Record:
        sensors = list[Channel]()
        inputs = list[tuple[Channel, LogPlacement]]()
        channels = named_apart([channel for channel, _ in placed])
        for channel, (_, places) in zip(channels, placed, strict=True):
            if (tidy := self._tidied(channel, places)) is None:
                continue
            if channel.quantity in READINGS:
                sensors.append(tidy)
            else:
                inputs.append((tidy, places))
        placed.clear()
        channels.clear()
        if not sensors:
            raise InputError("The tables have no reading: every cell for a sensor is empty, or marks a gap.")
        self._note_conflicts()
        self.notes += check_units(self.network, sensors + [channel for channel, _ in inputs])
        rows, readings = self._readings(sensors)
        known = {kind.table: self._known(quantity, inputs, rows) for quantity, kind in INPUTS.items()}
        placement = self.placement
        extra = known.pop("extra_demands")
        record = Record(
            sensors=tuple(sensor_of(self.network, channel) for channel in sensors),
            readings=readings,
            times=rows if placement.timed else None,
            samples=None if placement.samples is None else placement.samples[rows],
            start=placement.start,
            known={name: each for name, each in known.items() if each is not None},
            extra_demands=extra,
        )
        record = self._cleaned(record, rows)
        left_out = tuple(LeftOut(*key, int(count)) for key, count in self.left_out.items() if count)
        return replace(record, left_out=left_out, notes=tuple(dict.fromkeys(self.notes)))

    def _tidied(self, channel: Channel, places: LogPlacement) -> Channel | None:
        """Return the channel at its times or samples, in order, with no gaps or repeats. None if nothing is left."""
        if channel.quantity == "extra demand":
            channel = replace(channel, values=np.nan_to_num(channel.values))
        blanks = int(np.isnan(channel.values).sum())
        if places.at is not None:
            channel = replace(channel, at=places.at[channel.at])
            if channel.quantity == "extra demand" and not places.exact:
                channel = _ended_by_next_test(channel, places)
        if not self.placement.timed:
            channel = channel.keep(channel.at >= 0)
        channel, repeats, conflicts = alignment.without_repeats(channel)
        if len(conflicts) and not self.placement.timed:
            samples = self.placement.samples
            label = f" for sample '{printable(samples[conflicts[0]])}'" if samples is not None else ""
            raise InputError(
                f"{channel.source}: {printable(channel.name)} has two different values{label}. Give each sample a name "
                "of its own."
            )
        self.conflicts.append(conflicts)
        self.left_out[channel.name, REPEATED] = repeats
        self.left_out[channel.name, CONFLICTING] = len(conflicts)
        if channel.quantity in READINGS or not len(channel.at):
            self.left_out[channel.name, MISSING] = blanks
        if not len(channel.at):
            self.notes.append(f"{channel.source}: {channel.name} has no value at all, and was left out.")
            return None
        return channel

    def _note_conflicts(self) -> None:
        times = np.unique(np.concatenate(self.conflicts))
        start = self.placement.start
        if len(times) and start is not None and start.tzinfo is None and times[-1] - times[0] < 3600:
            self.notes.append(
                "Some times within one hour come twice, with different values, and the first of each was kept. If the "
                "clocks went back then, give --time-zone."
            )

    def _readings(self, channels: list[Channel]) -> tuple[Indices, Floats]:
        """Return the times or the samples that have any reading, and the readings [rows, sensors]."""
        if self.placement.timed:
            rows, places = alignment.common_rows(channels)
        else:
            places = [channel.at for channel in channels]
            rows = np.unique(np.concatenate(places))
        if self.wanted and all(np.array_equal(at, channel.at) for at, channel in zip(places, channels, strict=True)):
            rows = np.unique(np.concatenate([rows, *self.wanted]))
        readings = np.full((len(rows), len(channels)), np.nan)
        moves = list[int]()
        for column, (channel, at) in enumerate(zip(channels, places, strict=True)):
            readings[np.searchsorted(rows, at), column] = channel.values
            moves.append(int(np.abs(at - channel.at).max()))
            if self.placement.timed and (interval := alignment.interval_of(channel.at)):
                steps = np.diff(channel.at)
                ends = (at[0] - rows[0]) // interval + (rows[-1] - at[-1]) // interval
                due = (np.round(steps / interval) - 1).clip(min=0).sum() + ends
                self.left_out[channel.name, MISSING] = int(min(due, len(rows) - len(at)))
        if moved := sum(map(bool, moves)):
            self.notes.append(
                f"The readings of {counted(moved, 'sensor')} were moved by up to {span(max(moves))}, to share their "
                "times with the others."
            )
        if self.placement.timed and (interval := alignment.interval_of(rows)):
            self._note_breaks(np.diff(rows), interval)
        return rows, readings

    def _note_breaks(self, steps: Indices, interval: float) -> None:
        breaks = steps[steps > ALIGNMENT.min_gap_intervals * interval]
        if len(breaks):
            longest = "It lasts" if len(breaks) == 1 else "The longest lasts"
            self.notes.append(
                f"The record has {counted(len(breaks), 'gap')} in which no sensor has a reading. {longest} "
                f"{span(int(breaks.max()))}."
            )

    def _known(self, quantity: str, inputs: list[tuple[Channel, LogPlacement]], rows: Indices) -> Known | None:
        columns = dict[int, Floats]()
        outdated = list[Channel]()
        for channel, places in inputs:
            if channel.quantity != quantity:
                continue
            values = _on_rows(channel, places, rows)
            if _is_outdated(channel, places, rows) and np.isfinite(values[-1]):
                outdated.append(channel)
            if quantity == "extra demand":
                self._note_open_hydrant(channel, places, rows)
                values = np.nan_to_num(values)
            if (earlier := columns.get(channel.index)) is not None:  # Several meters may serve one junction.
                values = earlier + values if "demand" in quantity else np.where(np.isnan(earlier), values, earlier)
            columns[channel.index] = values
        if not columns:
            return None
        order = sorted(columns)
        kind = KINDS[quantity]
        if outdated:
            self._note_outdated(outdated, rows)
        known = Known(np.array(order, dtype=np.int64), np.stack([columns[index] for index in order], axis=1))
        unknown = np.isnan(known.values)
        source = next(c.source for c, _ in inputs if c.quantity == quantity)
        if unknown.all() or (quantity == "extra demand" and not known.values.any()):
            self.notes.append(f"{source} has no {kind.plural} for any row of the readings. Check its times.")
        elif unknown.any():
            names = [names_for(self.network, quantity)[index] for index in known.columns[unknown.any(axis=0)]]
            self.notes.append(
                f"{source}: in {unknown.any(axis=1).sum():,} of the {counted(len(rows), 'row')} of readings, the "
                f"{quantity} of {named(kind.element, names)} is not known, so the model's own was used."
            )
        return known

    def _note_outdated(self, channels: list[Channel], rows: Indices) -> None:
        kind = KINDS[channels[0].quantity]
        ids = names_for(self.network, channels[0].quantity)
        whose = named(kind.element, (ids[channel.index] for channel in channels))
        age = span(int(rows[-1] - min(channel.at[-1] for channel in channels)))
        self.notes.append(
            f"{channels[0].source}: the {kind.plural} of {whose} end up to {age} before the readings do, and the last "
            "value was held until then. Check the times."
        )

    def _note_open_hydrant(self, channel: Channel, places: LogPlacement, rows: Indices) -> None:
        if places.at is None or places.exact or not channel.values[-1]:
            return
        later = int((rows > channel.at[-1]).sum())
        if later and alignment.interval_of(channel.at) is None:
            self.notes.append(
                f"{channel.source}: the extra demand at {channel.name} never returns to 0, so it holds for the "
                f"{counted(later, 'later row')} of readings. Add a row with 0 at the end of the test."
            )

    def _cleaned(self, record: Record, rows: Indices) -> Record:
        for reason, faulty in faults_in(self.network, record):
            record.readings[faulty] = np.nan
            for sensor, count in zip(record.sensors, faulty.sum(axis=0).tolist(), strict=True):
                self.left_out[sensor.name, reason] += count
        present = ~np.isnan(record.readings)
        alive = np.asarray(present.any(axis=0))
        kept = np.asarray(present.any(axis=1)) | bool(self.wanted)
        if dead := [record.sensors[column].name for column in np.flatnonzero(~alive)]:
            if not alive.any():
                names = printable(listing(dead))
                raise InputError(f"No usable reading is left: those of {names} are stuck on one value, or impossible.")
            were = agreeing(len(dead), "it was", "they were")
            self.notes.append(f"No reading of {named('sensor', dead)} is usable, so {were} left out.")
            record = record.with_sensors(np.flatnonzero(alive).tolist())
        if not self.placement.timed and record.samples is None and rows[kept][-1] >= kept.sum():
            # Samples without names keep their numbers, though some rows are dropped.
            record = replace(record, samples=(rows + 1).astype(str).astype(object))
        return record if kept.all() else record.take(kept)


def _ended_by_next_test(channel: Channel, places: LogPlacement) -> Channel:
    """Shut each hydrant at the next test.

    A list of tests may name each hydrant only while it flows. Its times of day are those of the first day.
    """
    at = channel.at
    values = channel.values
    if places.at is not None and values.all() and not alignment.interval_of(np.unique(at)):
        others = np.setdiff1d(places.at, at)
        at = np.append(at, others)
        values = np.append(values, np.zeros(len(others)))
    return replace(channel, at=at % places.cycle if places.cycle else at, values=values)


def _is_outdated(channel: Channel, places: LogPlacement, rows: Indices) -> bool:
    """Tell whether a series of demands or heads stops over a day early.

    A status or a setting may well stand for so long.
    """
    is_series = places.at is not None and not places.exact and not places.cycle and len(channel.at) > 1
    ends_early = rows[-1] - channel.at[-1] > ALIGNMENT.max_input_age
    return is_series and channel.quantity in ("demand", "reservoir head") and ends_early


def _on_rows(channel: Channel, places: LogPlacement, rows: Indices) -> Floats:
    if places.at is None:
        return np.full(len(rows), channel.values[0])
    if places.exact:
        closest = alignment.nearest(channel.at, rows)
        return np.where(channel.at[closest] == rows, channel.values[closest], np.nan)
    if places.cycle and channel.quantity != "extra demand":
        channel = alignment.repeated_every(channel, places.cycle, rows)
    return alignment.known_at(channel, rows)
