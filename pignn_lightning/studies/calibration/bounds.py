"""The range of each value: what real networks have, unless the user's limits say otherwise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pignn_lightning.errors import InputError, printable
from pignn_lightning.network.elements import ACTIVE, CLOSED, OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.studies.calibration.boundaries import Boundaries
from pignn_lightning.studies.calibration.groups import Partition, emitter_zones, is_logger
from pignn_lightning.studies.calibration.settings import EVERY, LIMITED, RANGES, Limit
from pignn_lightning.studies.measurements.record import Floats, Indices, Record
from pignn_lightning.studies.measurements.tank_limits import level_range


@dataclass(frozen=True)
class Bounds:
    """The file's value and the range of each element of one kind. Where `low` equals `high`, nothing is fitted."""

    file: Floats
    low: Floats
    high: Floats

    @classmethod
    def of(cls, file: Floats, free: NDArray[np.bool_], low: Floats | float, high: Floats | float) -> Bounds:
        return cls(file, np.where(free, low, file), np.where(free, high, file))

    @property
    def free(self) -> NDArray[np.bool_]:
        return self.low < self.high

    def limit(self, places: Indices, limit: Limit) -> None:
        """Apply a user's limit. Where it gives only one bound, the other gives way to it."""
        if limit.keeps_file:
            self.low[places] = self.high[places] = self.file[places]
        if limit.low is not None:
            self.low[places] = limit.low
            self.high[places] = self.high[places].clip(min=limit.low)
        if limit.high is not None:
            self.low[places] = self.low[places].clip(max=limit.high)
            self.high[places] = limit.high


def file_losses(network: Network) -> Floats:
    """Return, as [links], the loss coefficient in force, which for an active TCV is its setting and if closed is
    infinite.
    """
    losses = network.minor_losses.copy()
    for valve in network.valves:
        if valve.kind == "TCV" and network.statuses[valve.link] == ACTIVE:
            losses[valve.link] = valve.setting
    return np.where(network.statuses == CLOSED, np.inf, losses)


def _may_be_faulty(network: Network, record: Record) -> NDArray[np.bool_]:
    """Mark the pipes, TCVs, and other valves that are fixed open, unless a control or the record sets them."""
    chosen = network.is_pipe
    for valve in network.valves:
        chosen[valve.link] = valve.kind == "TCV" or (valve.kind != "GPV" and network.statuses[valve.link] == OPEN)
    chosen[list(network.operation.links)] = False
    known = record.known.get("statuses")
    if known:
        chosen[known.columns] = False
    known = record.known.get("valve_settings")
    if known:
        chosen[[network.valves[column].link for column in known.columns]] = False
    return chosen


def ranges_of(
    network: Network,
    record: Record,
    groups: Partition,
    zones: Partition,
    boundaries: Boundaries,
    periods: int,
    limits: tuple[Limit, ...],
) -> dict[str, Bounds]:
    """Return the bounds of all parameters, by the kinds of `LIMITED` and "schedule".

    The values of "pattern" go zone by zone, and those of "schedule" boundary by boundary.
    """
    low, high = RANGES.roughness[network.headloss]
    highs = np.minimum(high, network.diameters * RANGES.roughness_share) if network.headloss == "D-W" else high
    roughness = network.roughness
    patterns = np.ones(len(zones.names) * periods)
    lows = np.minimum(low, roughness / RANGES.room)
    highs = np.maximum(highs, roughness * RANGES.room)
    loggers = is_logger(network, record)
    gauges = np.array([sensor.reads_head for sensor in record.sensors]) & ~loggers & (record.times is not None)
    losses = file_losses(network)
    least, most = level_range(network)
    open_losses = np.where(np.isinf(losses), network.minor_losses, losses)
    heads, settings = np.split(boundaries.means, [boundaries.reservoirs])
    emitters = emitter_zones(network, record)
    factors = np.ones(len(emitters.names))
    ranges = {
        "roughness": Bounds.of(roughness, network.is_pipe, lows, highs),
        "demand": Bounds.of(np.ones(network.junction_count), zones.of >= 0, *RANGES.demand),
        "pattern": Bounds.of(patterns, np.full(len(patterns), periods > 1), *RANGES.pattern),
        "offset": Bounds.of(np.zeros(len(loggers)), loggers | gauges, -np.inf, np.inf),
        "loss": Bounds.of(losses, _may_be_faulty(network, record), open_losses, np.inf),
        "level": Bounds.of(network.tank_levels, np.full(len(least), record.times is not None), least, most),
        "head": Bounds.of(heads, np.isfinite(heads), -np.inf, np.inf),
        "setting": Bounds.of(settings, np.isfinite(settings), -np.inf, np.inf),
        "emitter": Bounds.of(factors, factors > 0, *RANGES.emitter),
    }
    usable = {kind: each.free for kind, each in ranges.items()}
    hours = Partition(zones.names, np.repeat(np.arange(len(zones.names)), periods))
    names = {
        "roughness": (network.link_names, groups),
        "demand": (network.junction_names, zones),
        "pattern": ([], hours),
        "offset": ([sensor.name for sensor in record.sensors], _loggers_by_node(record, loggers | gauges)),
        "loss": (network.link_names, None),
        "level": (network.tank_names, None),
        "head": (boundaries.names[: boundaries.reservoirs], None),
        "setting": (boundaries.names[boundaries.reservoirs :], None),
        "emitter": (emitters.names, None),
    }
    unnamed = {"loss": np.isinf(losses), "offset": gauges}  # Bounds on all elements do not open a link or move a gauge.
    for limit in limits:
        places = _places(limit, *names[limit.parameter], usable[limit.parameter])
        if limit.element == EVERY and not limit.keeps_file and limit.parameter in unnamed:
            places = places[~unnamed[limit.parameter][places]]
        ranges[limit.parameter].limit(places, limit)
    _check(network, ranges, least, most)
    scheduled = np.append(ranges["head"].free, ranges["setting"].free) & (periods > 1)
    scheduled &= ~(boundaries.known | boundaries.controlled)
    ranges["schedule"] = Bounds.of(np.zeros(len(boundaries) * periods), np.repeat(scheduled, periods), -np.inf, np.inf)
    return ranges


def _loggers_by_node(record: Record, loggers: NDArray[np.bool_]) -> Partition:
    labels = {number: record.sensors[number].element for number in np.flatnonzero(loggers).tolist()}
    return Partition.labelled(labels, len(loggers))


def _places(limit: Limit, ids: list[str], sets: Partition | None, usable: NDArray[np.bool_]) -> Indices:
    """Return the elements that a limit applies to. An ID comes before a set of the same name."""
    element = limit.element
    what = f"A limit on the {limit.parameter} names '{printable(limit.element)}'"
    if element == EVERY:
        return np.flatnonzero(usable)
    if element in ids:
        places = np.array([ids.index(element)])
    elif sets is not None and element in sets.names:
        places = sets.members(element)
    else:
        raise InputError(f"{what}, which is not {LIMITED[limit.parameter]} here.")
    if not (usable[places].any() or limit.keeps_file):
        raise InputError(f"{what}, which has no {limit.parameter} that can be fitted.")
    return places[usable[places]]


def _check(network: Network, ranges: dict[str, Bounds], least: Floats, most: Floats) -> None:
    level = ranges["level"]
    for tank in np.flatnonzero((level.high < least) | (level.low > most)):
        raise InputError(f"The limit on the level of tank {network.tank_names[tank]} is outside that tank's range.")
    level.low[:] = level.low.clip(least, most)
    level.high[:] = level.high.clip(least, most)
    for link in network.check_valves:
        if ranges["loss"].low[link] == np.inf:
            raise InputError(f"Pipe {network.link_names[link]} has a check valve, so EPANET cannot fix it closed.")
