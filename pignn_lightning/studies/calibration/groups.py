"""What shares a parameter: groups of pipes, zones of junctions, periods of the day, and links in series."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components, dijkstra

from pignn_lightning.errors import InputError, listing, printable
from pignn_lightning.formats.tables.units import roughness_unit
from pignn_lightning.network.checks import components
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import DAY, HOUR
from pignn_lightning.studies.calibration.settings import GROUPING
from pignn_lightning.studies.measurements.record import Floats, Indices, Record
from pignn_lightning.studies.measurements.zones import zones_of

_SYMBOLS = {"H-W": "C", "C-M": "n", "D-W": "roughness"}


@dataclass(frozen=True)
class Partition:
    """Named sets of links or of junctions."""

    names: list[str]
    of: Indices  # for each element, the number of its set, or −1 if it is in none

    @classmethod
    def labelled(cls, labels: Mapping[int, str], size: int) -> Partition:
        numbers = {name: number for number, name in enumerate(dict.fromkeys(labels.values()))}
        of = np.full(size, -1)
        of[list(labels)] = [numbers[name] for name in labels.values()]
        return cls(list(numbers), of)

    def members(self, name: str) -> Indices:
        return np.flatnonzero(self.of == self.names.index(name))

    def by_id(self, ids: list[str]) -> dict[str, str]:
        return {name: self.names[number] for name, number in zip(ids, self.of, strict=True) if number >= 0}


def pipe_groups(network: Network, given: Mapping[str, str]) -> Partition:
    """Return the groups of pipes.

    A pipe's group is the user's, or else its tag, or else that of the pipes of like roughness and diameter.
    """
    is_pipe = network.is_pipe
    pipes = np.flatnonzero(is_pipe)
    chosen = _by_number(given, {network.link_names[pipe]: pipe for pipe in pipes.tolist()}, "groups", "pipe", network)
    tags = {link: tag for link, tag in network.link_tags.items() if is_pipe[link]}
    labels = tags | chosen
    units = network.units
    rest = np.setdiff1d(pipes, list(labels))
    roughness = network.roughness[rest]
    diameters = network.diameters[rest]
    kinds = np.stack([_roughness_classes(roughness), np.searchsorted(GROUPING.diameter_bands, diameters)], axis=1)
    scale = 1 / roughness_unit(units, network.headloss).size
    for kind in np.unique(kinds, axis=0):
        alike = (kinds == kind).all(axis=1)
        size = f"{_span(diameters[alike] / units.diameter)} {units.names()['diameter']}"
        name = f"{_SYMBOLS[network.headloss]} {_span(roughness[alike] * scale)}, {size}"
        labels |= dict.fromkeys(rest[alike].tolist(), name)
    return Partition.labelled(labels, len(network.link_names))


def _roughness_classes(roughness: Floats) -> Indices:
    """Divide the pipes into classes of roughness.

    Each value is a class, unless there are many, as in a file that was calibrated before.
    """
    values = np.unique(roughness)
    if len(values) > GROUPING.most_roughnesses:
        values = np.quantile(roughness, GROUPING.roughness_quantiles)
    return np.searchsorted(values, roughness)


def _span(values: Floats) -> str:
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in (values.min(), values.max())))


def demand_zones(network: Network, record: Record, given: Mapping[str, str]) -> Partition:
    """Return the zones of demand.

    A junction's zone is the user's, or else ends at meters, tanks, pumps and regulating valves.

    Only customers are in a zone: a junction with no demand is not, and nor is one that supplies water.
    """
    numbers = {name: number for number, name in enumerate(network.junction_names)}
    labels = _by_number(given, numbers, "zones", "junction", network)
    bases = network.base_demands[1]
    sizes = np.where((bases < 0).sum(axis=1) == 0, bases.sum(axis=1), 0.0)
    rest = np.setdiff1d(np.flatnonzero(sizes), list(labels))
    passable = _is_passive(network)
    keys = np.stack([zones_of(network, record).of_junction[rest], components(network, passable)[rest]], axis=1)
    parts = [rest[(keys == key).all(axis=1)] for key in np.unique(keys, axis=0)]
    parts.sort(key=lambda part: -sizes[part].sum())
    for rank, part in enumerate(parts):
        name = f"around {network.node_names[part[sizes[part].argmax()]]}"
        if rank >= GROUPING.most_zones or len(parts) == 1:
            name = "the rest" if labels else "all"
        labels |= dict.fromkeys(part.tolist(), name)
    return Partition.labelled({key: name for key, name in labels.items() if sizes[key]}, network.junction_count)


def _is_passive(network: Network) -> NDArray[np.bool_]:
    """Mark the links that neither pump nor regulate."""
    passive = ~network.is_pump
    passive[[valve.link for valve in network.valves if valve.kind in ("PRV", "PSV", "FCV")]] = False
    return passive


def logger_distances(network: Network, record: Record) -> Floats:
    """Return the distance [sensors, nodes] from each logger along open pipes, within its pressure zone, in m.

    It is infinite for any other sensor, and for a logger with no reading.
    """
    loggers = np.flatnonzero(is_logger(network, record) & np.isfinite(record.readings).any(axis=0))
    links = _is_passive(network) & (network.statuses != CLOSED)
    lengths = network.lengths[links].clip(min=GROUPING.least_length)  # A valve has no length.
    graph = coo_array((lengths, (network.starts[links], network.ends[links])), (len(network.node_names),) * 2)
    distances = np.full((len(record.sensors), len(network.node_names)), np.inf)
    distances[loggers] = dijkstra(graph.tocsr(), directed=False, indices=[record.sensors[i].index for i in loggers])
    return distances


def nearest_loggers(network: Network, record: Record) -> Indices:
    """Return for each logger the nearest one at another node. It is −1 if there is none, and for any other sensor."""
    nodes = [
        sensor.index if logs else 0 for sensor, logs in zip(record.sensors, is_logger(network, record), strict=True)
    ]
    distances = logger_distances(network, record)[:, nodes]
    distances[distances == 0] = np.inf
    return np.where(np.isfinite(distances.min(axis=0)) & is_logger(network, record), distances.argmin(axis=0), -1)


def is_logger(network: Network, record: Record) -> NDArray[np.bool_]:
    """Mark the sensors that read a pressure or head anywhere but in a tank."""
    tanks = {tank.node for tank in network.tanks}
    return np.array([each.reads_head and each.index not in tanks for each in record.sensors], dtype=bool)


def emitter_zones(network: Network, record: Record) -> Partition:
    """Return the junctions that have emitters, by the zones that meters enclose."""
    of_junction = zones_of(network, record).of_junction
    largest = dict[int, int]()
    for junction in sorted(network.emitters, key=lambda each: -network.emitters[each]):
        largest.setdefault(of_junction[junction], junction)
    labels = {each: f"around {network.node_names[largest[of_junction[each]]]}" for each in network.emitters}
    return Partition.labelled(labels if len(largest) > 1 else dict.fromkeys(labels, "all"), network.junction_count)


def _by_number(
    given: Mapping[str, str], numbers: dict[str, int], table: str, kind: str, network: Network
) -> dict[int, str]:
    unknown = [printable(name) for name in given if name not in numbers]
    if unknown:
        raise InputError(f"The {table} name {listing(unknown)}, but {network.name} has no such {kind}.")
    return {numbers[name]: label for name, label in given.items()}


@dataclass(frozen=True)
class Periods:
    """The parts of a day that each have a demand factor: whole pattern steps, which last an hour or little more."""

    count: int  # There is one period if no pattern of the file can repeat daily, or if the rows have no times.
    steps: int  # Each period has this many pattern steps.
    of_row: Indices

    @classmethod
    def of(cls, network: Network, record: Record) -> Periods:
        step = network.times.pattern_step
        if record.times is None or DAY % step or step == DAY:
            return cls(1, 1, np.zeros(len(record), dtype=np.int64))
        steps = next(count for count in range(math.ceil(HOUR / step), DAY + 1) if DAY % (count * step) == 0)
        return cls(DAY // (steps * step), steps, (record.times + network.times.pattern_start) % DAY // (steps * step))

    def clock_times(self, network: Network) -> list[str]:
        """Return the time by the clock at which each period starts."""
        times = network.times
        starts = (np.arange(self.count) * (DAY // self.count) - times.pattern_start + times.clock_start) % DAY
        return [f"{start // HOUR:02d}:{start % HOUR // 60:02d}" for start in starts]


def series_of(network: Network, record: Record | None = None) -> Indices:
    """Return, as [links], a label that links share if they are joined through junctions at which nothing else meets.

    A logger of the `record` ends a series too, since it tells the links on its two sides apart.
    """
    links = np.tile(np.arange(len(network.link_names)), 2)
    nodes = np.concatenate([network.starts, network.ends])
    passed = (np.bincount(nodes)[nodes] == 2) & (nodes < network.junction_count)
    if record is not None:
        passed &= ~np.isin(nodes, [sensor.index for sensor in record.sensors if not sensor.on_link])
    shape = len(network.link_names), len(network.node_names)
    touches = coo_array((np.ones(passed.sum()), (links[passed], nodes[passed])), shape).tocsr()
    return connected_components(touches @ touches.T, directed=False)[1].astype(np.int64)
