"""From the channels of a job's tables to one record."""

from collections import Counter
from dataclasses import replace
from functools import cached_property

import numpy as np

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.dates import moment_after
from pignn_lightning.formats.tables.times import Calendar
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import DAY, HOUR
from pignn_lightning.studies.measurements import alignment
from pignn_lightning.studies.measurements.channels import Channel, named_apart, sensor_of
from pignn_lightning.studies.measurements.cleaning import DISCONNECTED, STUCK, faults_in
from pignn_lightning.studies.measurements.directions import UNSIGNED, directions_of
from pignn_lightning.studies.measurements.moments import clock_seconds, date_at
from pignn_lightning.studies.measurements.offsets import Offsets, with_offsets
from pignn_lightning.studies.measurements.plausibility import check_units
from pignn_lightning.studies.measurements.quantities import INPUTS, KINDS, READINGS, is_register, names_for
from pignn_lightning.studies.measurements.record import Floats, Indices, Known, LeftOut, Mask, Record
from pignn_lightning.studies.measurements.registers import check_not_register, differenced
from pignn_lightning.studies.measurements.row_times import LogPlacement, RowPlacement, place
from pignn_lightning.studies.measurements.settings import ALIGNMENT
from pignn_lightning.studies.measurements.sources import JobTables, Source, read_descriptions, read_sources
from pignn_lightning.wording import agreeing, counted, joined, named, span, stamp

MISSING = "missing"
REPEATED = "a repeated row"
CONFLICTING = "a second, different value for one time"
STRAY = "a date that cannot be right"

_CLOCK_CHANGE = HOUR  # Daylight saving moves the clocks by so many seconds.


def assemble(network: Network, tables: JobTables, calendar: Calendar, keep_empty_rows: bool = False) -> Record:
    """Build the record from the tables of a job."""
    notes = list[str]()
    tags, offsets = read_descriptions(network, tables, notes)
    sources = read_sources(network, tables, tags, notes)
    measured = sum(source.has_readings for source in sources)
    if not measured:
        raise InputError("The tables have no reading of a pressure, a head, a flow or a tank's level.")
    placement = place([source.log for source in sources], measured, calendar)
    wanted = [_sound_rows(places) for places in placement.logs[:measured] if keep_empty_rows]
    assembly = _Assembly(network, placement, notes + placement.notes, [rows for rows in wanted if rows is not None])
    placed = _joined(sources, placement.logs, [tag.name for tag in tags])
    del sources  # The labels of a long export take much memory.
    return assembly.record(placed, offsets)


def _sound_rows(places: LogPlacement) -> Indices | None:
    return places.at if places.at is None or places.strays is None else places.at[~places.strays]


def _joined(
    sources: list[Source], placements: list[LogPlacement], tags: list[str]
) -> list[tuple[Channel, LogPlacement]]:
    """Make one channel of each that several files of one table have, as when there is a file for each month.

    The channels of exports follow the order of the tags.
    """
    joined = dict[tuple[str, str, str, int], tuple[Channel, LogPlacement]]()
    for source, places in zip(sources, placements, strict=True):
        for channel in source.channels:
            key = source.table, channel.name, channel.quantity, channel.index
            joined[key] = _appended(*joined[key], channel, places) if key in joined else (channel, places)
    tables = [source.table for source in sources]
    ranks = {("measurements", name): rank for rank, name in enumerate(tags)}
    order = sorted(joined, key=lambda key: (tables.index(key[0]), ranks.get(key[:2], 0)))
    return [joined[key] for key in order]


def _appended(
    first: Channel, first_places: LogPlacement, second: Channel, places: LogPlacement
) -> tuple[Channel, LogPlacement]:
    same_times = (first_places.cycle, first_places.exact) == (places.cycle, places.exact)
    same_kind = is_register(first.quantity, first.unit) == is_register(second.quantity, second.unit)
    if first_places.at is None or places.at is None or not (same_times and same_kind):
        raise InputError(
            f"{first.source} and {second.source} both have {printable(first.name)}, but in ways that cannot be joined. "
            "Write their times and their units alike, or keep one."
        )
    first_times, first_strays = _own_rows(first, first_places.at, first_places.strays)
    times, strays = _own_rows(second, places.at, places.strays)
    values = np.append(first.values, second.values)
    channel = replace(first, at=np.arange(len(values)), values=values, unsigned=first.unsigned and second.unsigned)
    every_time = np.append(first_times, times)
    strays = np.append(first_strays, strays)
    if first.quantity == "extra demand":  # The times of other hydrants' tests end this one's.
        others = np.union1d(first_places.at, places.at)
        every_time = np.append(every_time, others)
        strays = np.append(strays, np.zeros(len(others), dtype=bool))
    return channel, replace(places, at=every_time, strays=strays)


def _own_rows(channel: Channel, times: Indices, strays: Mask | None) -> tuple[Indices, Mask]:
    """Return the times of a channel's own rows of its log, and which of them are stray."""
    return times[channel.at], np.zeros(len(channel.at), dtype=bool) if strays is None else strays[channel.at]


class _Assembly:
    def __init__(self, network: Network, placement: RowPlacement, notes: list[str], wanted: list[Indices]) -> None:
        """`wanted` has the times or samples that need a row even if it has no reading."""
        self.network = network
        self.placement = placement
        self.notes = notes
        self.wanted = wanted
        self.left_out = Counter[tuple[str, str]]()
        self.periods = dict[tuple[str, str], str]()
        self.conflicts: list[Indices] = []

    def record(self, placed: list[tuple[Channel, LogPlacement]], offsets: Offsets | None) -> Record:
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
        described = [sensor_of(self.network, channel) for channel in sensors]
        if offsets is not None:
            described = with_offsets(self.network, described, offsets, self.notes)
        record = Record(
            sensors=tuple(described),
            readings=readings,
            times=rows if placement.timed else None,
            samples=None if placement.samples is None else placement.samples[rows],
            start=placement.start,
            known={name: each for name, each in known.items() if each is not None},
            extra_demands=extra,
        )
        self._blank_faults(record)
        record = self._on_the_clock(record)
        self._give_directions(record, [column for column, channel in enumerate(sensors) if channel.unsigned])
        record = self._without_blanks(record, rows)
        counts = self.left_out.items()
        left_out = tuple(LeftOut(*key, int(count), self.periods.get(key, "")) for key, count in counts if count)
        return replace(record, left_out=left_out, notes=tuple(dict.fromkeys(self.notes)))

    def _tidied(self, channel: Channel, places: LogPlacement) -> Channel | None:
        """Return the channel at its times or samples, in order, with no gaps or repeats. None if nothing is left."""
        if channel.quantity == "extra demand":
            channel = replace(channel, values=np.nan_to_num(channel.values))
        if places.strays is not None:
            stray = places.strays[channel.at]
            self.left_out[channel.name, STRAY] = int((stray & ~np.isnan(channel.values)).sum())
            channel = channel.keep(~stray)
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
        if len(channel.at) and channel.quantity in ("flow", "demand"):
            channel = self._as_flows(channel, timed=self.placement.timed and places.at is not None)
        if not len(channel.at):
            self.notes.append(f"{channel.source}: {channel.name} has no value at all, and was left out.")
            return None
        return channel

    def _as_flows(self, channel: Channel, timed: bool) -> Channel:
        if not is_register(channel.quantity, channel.unit):
            if timed:
                check_not_register(channel, self.total_demand)
            return channel
        if not timed:
            raise InputError(
                f"{channel.source}: {printable(channel.name)} is in {channel.unit}, which is a volume. A register "
                "gives flows only if its rows have times."
            )
        return differenced(self.network, channel, self.notes)

    @cached_property
    def total_demand(self) -> float:
        """Return the file's highest total demand on its first day, in m³/s."""
        return float(np.abs(self.network.demands_at(np.arange(0, DAY, HOUR))).sum(axis=1).max())

    def _note_conflicts(self) -> None:
        times = np.unique(np.concatenate(self.conflicts))
        start = self.placement.start
        if len(times) and start is not None and start.tzinfo is None and times[-1] - times[0] < _CLOCK_CHANGE:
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
        on_the_clock = clock_seconds(self.placement.start, rows) if self.placement.timed else rows
        for channel, places in inputs:
            if channel.quantity != quantity:
                continue
            values = _on_rows(channel, places, on_the_clock if places.cycle else rows)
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

    def _blank_faults(self, record: Record) -> None:
        for reason, faulty in faults_in(self.network, record):
            present = ~np.isnan(record.readings)
            self._blank(record, reason, faulty)
            if reason not in (STUCK, DISCONNECTED) or record.times is None:
                continue
            for column in np.flatnonzero(faulty.any(axis=0)):
                name = record.sensors[column].name
                rows = present[:, column]
                self.periods[name, reason] = self._periods(record.times[rows], faulty[rows, column])
                if reason == DISCONNECTED:
                    self.notes.append(
                        f"Logger {name} read about zero {self.periods[name, reason]}, as one that is off its hydrant "
                        "does. Those readings were left out."
                    )

    def _blank(self, record: Record, reason: str, faulty: Mask) -> None:
        record.readings[faulty] = np.nan
        for sensor, count in zip(record.sensors, faulty.sum(axis=0).tolist(), strict=True):
            self.left_out[sensor.name, reason] += count

    def _periods(self, elapsed: Indices, faulty: Mask) -> str:
        """Say when each run of faulty readings began and ended."""
        edges = np.flatnonzero(np.diff(faulty, prepend=False, append=False)).reshape(-1, 2)
        return joined(f"from {self._when(elapsed[first])} to {self._when(elapsed[end - 1])}" for first, end in edges)

    def _when(self, elapsed: int) -> str:
        start = self.placement.start
        if start is None:
            return stamp(elapsed, self.network.times.clock_start)
        return f"{moment_after(start, int(elapsed)):%Y-%m-%d %H:%M}"

    def _on_the_clock(self, record: Record) -> Record:
        """Move the rows from the time that has passed to the local clock, which differ after daylight saving."""
        if record.times is None or record.start is None:
            return record
        times = clock_seconds(record.start, record.times)
        moved = np.flatnonzero(np.diff(times - record.times, prepend=0))
        if not len(moved):
            return record
        days = dict.fromkeys(f"{date_at(record.start, times[row]):%Y-%m-%d}" for row in moved)
        tanks = " A tank's level is modelled as if that day had 24 hours." if self.network.tanks else ""
        self.notes.append(
            f"The clocks had changed by {joined(days)}, and the file's patterns and controls follow them.{tanks}"
        )
        record = replace(record, times=times)
        distinct = np.diff(times, prepend=times[0] - 1) > 0  # Readings a second apart may meet in autumn's shared hour.
        return record if distinct.all() else record.take(distinct)

    def _give_directions(self, record: Record, columns: list[int]) -> None:
        """Turn the flows of these sensors the way in which the file has them, or blank them where that is in doubt."""
        if not columns:
            return
        directions = np.ones(record.readings.shape)
        directions[:, columns] = directions_of(self.network, record, columns)
        self._blank(record, UNSIGNED, np.isnan(directions) & ~np.isnan(record.readings))
        record.readings[:] *= directions
        if turned := [record.sensors[column].name for column in columns if (record.readings[:, column] < 0).any()]:
            self.notes.append(
                f"The flows of {named('meter', turned)} have no sign, as is usual in a calibration file, so they were "
                "given the direction that the model has."
            )

    def _without_blanks(self, record: Record, rows: Indices) -> Record:
        """Drop the sensors that have no reading left, and such rows unless they are wanted."""
        present = ~np.isnan(record.readings)
        alive = np.asarray(present.any(axis=0))
        kept = np.asarray(present.any(axis=1)) | bool(self.wanted)
        if dead := [record.sensors[column].name for column in np.flatnonzero(~alive)]:
            if not alive.any():
                names = printable(listing(dead))
                raise InputError(f"No usable reading is left: those of {names} are stuck, at zero or impossible.")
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
    return replace(channel, at=at % places.cycle if places.cycle > DAY else at, values=values)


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
