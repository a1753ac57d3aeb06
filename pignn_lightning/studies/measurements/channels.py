"""A channel is one tag, or one element of a table by ID, in SI units. This turns logs into channels."""

import difflib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import cast

import numpy as np

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.conversions import Conversion, controlled_node, conversion_of, dimension_at
from pignn_lightning.formats.tables.gaps import BOOLEAN, PERCENT, WORD
from pignn_lightning.formats.tables.logs import Column, Log
from pignn_lightning.formats.tables.numbers import BARE_CELL
from pignn_lightning.formats.tables.settings import READING
from pignn_lightning.formats.tables.units import is_above_datum, is_percent, unit_of
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import Units
from pignn_lightning.studies.measurements.quantities import (
    KINDS,
    READINGS,
    is_register,
    names_for,
    unit_conversion,
)
from pignn_lightning.studies.measurements.record import Floats, Indices, Quantity, Sensor
from pignn_lightning.studies.measurements.settings import RANGES
from pignn_lightning.studies.measurements.tags import Tag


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
        unsigned: whether the values are flows without their direction.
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
    tag: Tag | None = None
    unsigned: bool = False

    def keep(self, kept: np.ndarray) -> "Channel":
        return replace(self, at=self.at[kept], values=self.values[kept])


def channels_by_id(network: Network, units: Units, log: Log, quantity: str, tags: list[Tag]) -> list[Channel]:
    """Return the channels of a table by ID. A tag that is named after its element describes that element's column."""
    names = names_for(network, quantity)
    described = {tag.index: tag for tag in tags if tag.quantity == quantity and tag.name == names[tag.index]}
    return [
        _from_log(network, units, log, column, described.get(index, Tag(names[index], quantity, index)))
        for index, column in log.columns.items()
    ]


def _from_log(network: Network, units: Units, log: Log, column: Column, tag: Tag) -> Channel:
    """Return a column's channel. The flows of a calibration file need have no sign, since EPANET compares sizes."""
    channel = channel_of(network, units, log.path, column, tag)
    is_meter = channel.quantity == "flow" and not is_register("flow", channel.unit)
    signed = tag.factor < 0 or bool((channel.values < 0).any())
    return replace(channel, unsigned=log.epanet_format and is_meter and not signed)


def check_tags(logs: list[Log], tags: list[Tag], elsewhere: set[tuple[str, str]]) -> list[str]:
    """Return notes on the tags that only the exports or only the table of tags has.

    If each has such a tag, one is likely misspelt. `elsewhere` has the names and quantities that tables by ID give.
    """
    found = {position for log in logs for position in log.columns}
    unlisted = list(dict.fromkeys(name for log in logs for name in log.unlisted))
    source = listing(str(log.path) for log in logs)
    absent = [tag for position, tag in enumerate(tags) if position not in found and tag.quantity]
    absent = [tag for tag in absent if (tag.name, tag.quantity) not in elsewhere]
    if absent and (unlisted or not found):
        alike = difflib.get_close_matches(absent[0].name, unlisted, n=1)
        has = f" It has {listing(repr(printable(name, 40)) for name in unlisted)}." if unlisted else ""
        hint = f" Did you mean '{printable(alike[0])}'?" if alike else has
        raise InputError(
            f"{absent[0].place}: there is no tag '{printable(absent[0].name)}' in {source}.{hint} Correct that row, "
            "or remove it."
        )
    notes = []
    if absent:
        notes.append(f"{source} has no readings of the tag {listing(repr(tag.name) for tag in absent)}.")
    for log in logs:
        if log.unlisted:
            names = listing(f"'{printable(name, 40)}'" for name in log.unlisted)
            notes.append(f"{log.path}: the table of tags has no row for {names}, so those readings were not used.")
    return notes


def channels_by_tag(network: Network, units: Units, log: Log, tags: list[Tag]) -> list[Channel]:
    """Return the channels of a telemetry export."""
    channels = []
    for position, column in sorted(log.columns.items()):
        tag = tags[position]
        if tag.quantity:
            channel = _from_log(network, units, log, column, tag)
            channels.append(_not_closed(network, channel) if tag.quantity == "status" else channel)
    return channels


def channel_of(network: Network, units: Units, path: Path, column: Column, tag: Tag) -> Channel:
    place = f"{path}, {printable(tag.name)}"
    stated = tag.unit or column.unit
    if tag.quantity == "pressure" and any(is_above_datum(unit or "") for unit in (tag.unit, column.unit)):
        tag = replace(tag, quantity="head", elevation=None)
    quantity = tag.quantity
    dimension = dimension_at(network, quantity, tag.index)
    size, unit = unit_of(units, dimension)
    shift = 0.0
    if stated:
        unit = stated
        size, shift = _stated_conversion(network, column, tag, place)
    if column.bare_row and not tag.unit and (shift or not np.isclose(size, unit_of(units, dimension).size)):
        raise InputError(f"{place}, row {column.bare_row}: {BARE_CELL}")
    if quantity in ("level", "setting") and any(is_above_datum(each or "") for each in (tag.unit, column.unit)):
        tag = replace(tag, elevation=None)
    if quantity == "setting" and tag.elevation is not None:
        node = controlled_node(network, tag.index)
        shift += 0.0 if node is None else tag.elevation - network.elevations[node]
    largest = RANGES.max_register if is_register(quantity, unit) else RANGES.max_written
    written = _without_placeholders(column.values, dimension, largest)
    values = written * size * tag.factor + shift
    is_state = quantity in ("status", "speed")
    if not is_state and (column.forms == BOOLEAN).any():
        raise InputError(f"{place}: a cell says true or false, which is not a {quantity}. Give a number, or a blank.")
    worded = np.isin(column.forms, (WORD, BOOLEAN))
    values[worded] = written[worded] if is_state else np.nan
    percent = column.forms == PERCENT
    if percent.any() and not is_percent(unit):
        values[percent] = written[percent] * unit_conversion(network, quantity, tag.index, "%", place).size
    return Channel(
        name=tag.name,
        quantity=quantity,
        index=tag.index,
        source=str(path),
        at=column.rows,
        values=values,
        unit=unit,
        size=size,
        stated=bool(stated),
        elevation=tag.elevation,
        noise=_noise(network, tag, size, values) if not is_register(quantity, unit) else None,
        tag=tag,
    )


def _stated_conversion(network: Network, column: Column, tag: Tag, place: str) -> Conversion:
    """Return the conversion from the unit that the tag or the log names. If both do, they must agree.

    The tag may add that a log's unit is absolute, or counts from the datum.
    """
    named = [unit_conversion(network, tag.quantity, tag.index, unit, place) for unit in (tag.unit, column.unit) if unit]
    first = named[0]
    last = named[-1]
    same_size = np.isclose(first.size, last.size, READING.unit_tolerance)
    same_kind = len({is_register(tag.quantity, unit) for unit in (tag.unit, column.unit) if unit}) == 1
    if not (same_size and same_kind):
        raise InputError(f"{place} is in '{printable(column.unit or '', 20)}', but {tag.place} says '{tag.unit}'.")
    return Conversion(first.size, first.shift or last.shift)


def _without_placeholders(values: Floats, dimension: str, largest: float) -> Floats:
    placeholders = RANGES.placeholders + (() if dimension == "flow" else RANGES.placeholders_but_for_flows)
    missing = np.isin(values, placeholders) | (np.abs(values) > largest)
    return np.where(missing, np.nan, values)


def _noise(network: Network, tag: Tag, size: float, values: Floats) -> float | None:
    """Return a reading's standard deviation in SI units, if the tag gives its accuracy."""
    if tag.accuracy is None or tag.quantity not in READINGS:
        return None
    if tag.accuracy_unit == "%":
        present = values[~np.isnan(values)]
        return tag.accuracy / 100 * float(np.abs(present).mean()) if present.any() else None
    if tag.accuracy_unit:
        return tag.accuracy * conversion_of(network, tag.quantity, tag.index, tag.accuracy_unit, tag.place).size
    return tag.accuracy * size * abs(tag.factor)


def with_noise_of_flows(network: Network, channel: Channel, interval: float) -> Channel:
    """Give the flows from a register their noise. An accuracy with no unit is that of the register itself."""
    size = np.sqrt(2) * channel.size / interval  # A flow is the difference of two independent readings.
    return replace(channel, noise=_noise(network, channel.tag, size, channel.values) if channel.tag else None)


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
