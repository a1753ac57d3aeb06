"""A channel is one tag, or one element of a table by ID, in SI units. This turns logs into channels."""

import difflib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.gaps import PERCENT, WORD
from pignn_lightning.formats.tables.logs import Column, Log
from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.units import unit_of
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.studies.measurements.quantities import (
    KINDS,
    READINGS,
    dimension_at,
    names_for,
    size_in,
)
from pignn_lightning.studies.measurements.record import Floats, Indices, Quantity, Sensor
from pignn_lightning.studies.measurements.settings import RANGES
from pignn_lightning.studies.measurements.tags import Tag

#: Telemetry writes these numbers in place of a reading.
_PLACEHOLDERS = (-999, -999.9, -999.99, -9999, -9999.9, -9999.99, -99999, -999999, -32768, -32767, 99999, 999999)
_PLACEHOLDERS_BUT_FOR_FLOWS = (999.9, 9999, 9999.9, 32767, 65535)


@dataclass(frozen=True)
class Channel:
    """The values of one tag or column, in SI units, with NaN for a gap.

    Attributes:
        quantity: a key of `quantities.KINDS`.
        index: the element's position among those that can have this quantity.
        source: the name of the table, for messages.
        at: for each value, first its row of the log, and later its time in seconds or its sample.
        unit, size: the unit in which the values were read, and its size in SI units.
        stated: whether the user named that unit.
    """

    name: str
    quantity: str
    index: int
    source: str
    at: Indices
    values: Floats
    unit: str = ""
    size: float = 1.0
    stated: bool = False
    elevation: float | None = None
    noise: float | None = None

    def keep(self, kept: np.ndarray) -> "Channel":
        return replace(self, at=self.at[kept], values=self.values[kept])


def channels_by_id(network: Network, units: Units, log: Log, quantity: str, tags: list[Tag]) -> list[Channel]:
    """Return the channels of a table by ID. A tag that is named after its element describes that element's column."""
    names = names_for(network, quantity)
    described = {tag.index: tag for tag in tags if tag.quantity == quantity and tag.name == names[tag.index]}
    return [
        channel_of(network, units, log.path, column, described.get(index, Tag(names[index], quantity, index)))
        for index, column in log.columns.items()
    ]


def channels_by_tag(
    network: Network, units: Units, log: Log, tags: list[Tag], elsewhere: set[tuple[str, str]], notes: list[str]
) -> list[Channel]:
    """Return the channels of an export, and add to `notes` the tags that only one of the two tables has.

    If each has such a tag, one is likely misspelt.

    `elsewhere` has the names and quantities that tables by ID give.
    """
    absent = [tag for position, tag in enumerate(tags) if position not in log.columns and tag.quantity]
    absent = [tag for tag in absent if (tag.name, tag.quantity) not in elsewhere]
    if absent and (log.unlisted or not log.columns):
        alike = difflib.get_close_matches(absent[0].name, log.unlisted, n=1)
        has = f" It has {listing(repr(printable(name, 40)) for name in log.unlisted)}." if log.unlisted else ""
        hint = f" Did you mean '{printable(alike[0])}'?" if alike else has
        raise InputError(
            f"{absent[0].place}: there is no tag '{printable(absent[0].name)}' in {log.path}.{hint} Correct that row, "
            "or remove it."
        )
    if absent:
        notes.append(f"{log.path} has no readings of the tag {listing(repr(tag.name) for tag in absent)}.")
    if log.unlisted:
        unlisted = listing(f"'{printable(name, 40)}'" for name in log.unlisted)
        notes.append(f"{log.path}: the table of tags has no row for {unlisted}, so those readings were not used.")
    channels = []
    for position, column in sorted(log.columns.items()):
        if (tag := tags[position]).quantity:
            channel = channel_of(network, units, log.path, column, tag)
            channels.append(_not_closed(network, channel) if tag.quantity == "status" else channel)
    return channels


def channel_of(network: Network, units: Units, path: Path, column: Column, tag: Tag) -> Channel:
    quantity = tag.quantity
    dimension = dimension_at(network, tag.quantity, tag.index)
    place = f"{path}, {printable(tag.name)}"
    size, unit = unit_of(units, dimension)
    if stated := tag.unit or column.unit:
        unit = stated
        size = size_in(network, stated, quantity, dimension, place)
    if tag.unit and column.unit:
        size_in_log = size_in(network, column.unit, quantity, dimension, place)
        if not np.isclose(size, size_in_log, READING.unit_tolerance):
            raise InputError(f"{place} is in '{printable(column.unit, 20)}', but {tag.place} says '{tag.unit}'.")
    placeholders = _PLACEHOLDERS if dimension == "flow" else _PLACEHOLDERS + _PLACEHOLDERS_BUT_FOR_FLOWS
    missing = np.isin(column.values, placeholders) | (np.abs(column.values) > RANGES.max_written)
    written = np.where(missing, np.nan, column.values)
    values = written * size * tag.factor
    worded = column.forms == WORD
    percent = column.forms == PERCENT
    values[worded] = written[worded] if quantity in ("status", "speed") else np.nan
    if percent.any():
        if dimension != "number":
            size_in(network, "%", quantity, dimension, place)
        values[percent] = written[percent] / 100 if quantity == "speed" else written[percent]
    noise = None
    if tag.accuracy is not None and quantity in READINGS:
        noise = tag.accuracy * size * abs(tag.factor)
        if tag.accuracy_unit == "%":
            present = values[~np.isnan(values)]
            noise = tag.accuracy / 100 * float(np.abs(present).mean()) if len(present) else None
        elif tag.accuracy_unit:
            noise = tag.accuracy * size_in(network, tag.accuracy_unit, quantity, dimension, tag.place)
    common = tag.name, quantity, tag.index, str(path), column.rows, values
    return Channel(*common, unit, size, bool(stated), tag.elevation, noise or None)


def _not_closed(network: Network, channel: Channel) -> Channel:
    """Read a valve's 'open' as active.

    Telemetry calls a valve open whenever water can pass, so one that regulates goes on doing so.
    """
    if not any(valve.link == channel.index for valve in network.valves) or network.statuses[channel.index] == OPEN:
        return channel
    return replace(channel, values=np.where(channel.values == OPEN, ACTIVE, channel.values))


def at_fixed_heads(network: Network, channel: Channel) -> Channel | None:
    """Reinterpret a reading at a fixed head.

    A head or a pressure at a tank gives its level, and at a reservoir it is a known input.

    None for the pressure that EPANET reports at a reservoir, which is always zero.
    """
    if channel.quantity not in ("pressure", "head") or channel.index < network.junction_count:
        return channel
    name = network.node_names[channel.index]
    bottom = network.elevations[channel.index]
    datum = 0.0
    if channel.quantity == "pressure":
        datum = bottom if channel.elevation is None else channel.elevation
    if name in network.tank_names:
        levels = channel.values + (datum - bottom)
        return replace(channel, quantity="level", index=network.tank_names.index(name), values=levels, elevation=None)
    if channel.quantity == "pressure" and channel.elevation is None:
        return None
    index = network.reservoir_names.index(name)
    return replace(channel, quantity="reservoir head", index=index, values=channel.values + datum)


def check_input(network: Network, channel: Channel, log: Log) -> None:
    """Refuse a status, a speed or a setting that the link cannot have. `channel.at` holds rows of the log."""
    values = channel.values
    rule = ""
    wrong = np.zeros(len(channel.values), dtype=bool)
    if channel.quantity == "status":
        is_valve = any(valve.link == channel.index for valve in network.valves)
        wrong = ~np.isin(values, (CLOSED, OPEN, ACTIVE) if is_valve else (CLOSED, OPEN))
        rule = "0 (closed or off), 1 (open or on) or, for a valve, 2 (active)"
    elif channel.quantity == "speed":
        wrong = (values < 0) | (values > READING.max_pump_speed)
        rule = "a relative speed, with 1 for the rated one. For percent, give the unit %"
    elif channel.quantity == "setting" and network.valves[channel.index].kind not in ("PRV", "PSV"):
        wrong = values < 0
        rule = "zero or positive"
    wrong &= ~np.isnan(values)
    if wrong.any():
        position = wrong.argmax()
        raise InputError(
            f"{log.path}, row {log.row_numbers[channel.at[position]]}: the {channel.quantity} of "
            f"{KINDS[channel.quantity].element} {printable(names_for(network, channel.quantity)[channel.index])} is "
            f"{values[position] / channel.size:g}, but must be {rule}."
        )


def named_apart(channels: Sequence[Channel]) -> list[Channel]:
    """Give each channel a name of its own.

    A node and a link may have the same ID, and a node may have both a pressure and a head.
    """
    readings = Counter(channel.name for channel in channels if channel.quantity in READINGS)
    everything = Counter(channel.name for channel in channels)
    seen = Counter[str]()
    apart = []
    for channel in channels:
        shared = (readings if channel.quantity in READINGS else everything)[channel.name] > 1
        name = f"{channel.name} ({channel.quantity})" if shared else channel.name
        seen[name] += 1
        apart.append(replace(channel, name=name if seen[name] == 1 else f"{name} {seen[name]}"))
    return apart


def sensor_of(network: Network, channel: Channel) -> Sensor:
    element = names_for(network, channel.quantity)[channel.index]
    sensor = replace(
        Sensor.at(network, cast(Quantity, channel.quantity), element), name=channel.name, noise=channel.noise
    )
    if channel.elevation is not None and channel.quantity in ("pressure", "level"):
        return replace(sensor, datum=channel.elevation)
    return sensor
