"""Finding the readings that a sensor's own fault explains: a stuck value, or a spike.

Each test compares a reading with those near it in time, and leaves alone what the hydraulics can explain.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import maximum_filter1d, median_filter

from pignn_lightning.network.network import Network
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.measurements.record import Floats, Indices, Record, Sensor

Mask = NDArray[np.bool_]
Run = tuple[int, int]  # the first reading of one value, and the first after it

STUCK, SPIKE, IMPOSSIBLE = "stuck on one value", "a spike", "physically impossible"

_LOWEST, _HIGHEST = -300.0, 1000.0  # m of pressure; a simulated network may have some that is negative
_FEWEST_STUCK = 6  # rows in which other sensors move
_CHANCE = 1e-7  # that a working sensor repeats itself so often
_SPIKE_FLOORS = {"pressure": 2.0, "head": 2.0, "level": 0.5}  # m
_SPIKE, _WITNESS = 6.0, 2.5  # times a sensor's usual change from one reading to the next
_FEWEST_FOR_SPIKES = 12  # readings
_REMEMBERED = 3  # days; a value that the sensor has kept for a while in that time is no spike


def faults_in(network: Network, record: Record) -> Iterator[tuple[str, Mask]]:
    """Each reason, with the readings [rows, sensors] that it rules out. The caller blanks them before the next."""
    yield IMPOSSIBLE, _impossible(network, record)
    if record.times is not None:
        yield STUCK, _stuck(network, record, record.times)
        yield SPIKE, _spikes(network, record, record.times)


def _impossible(network: Network, record: Record) -> Mask:
    wrong = np.zeros(record.readings.shape, dtype=bool)
    tanks = {tank.node: tank for tank in network.tanks}
    for column, sensor in enumerate(record.sensors):
        if sensor.quantity == "flow":
            continue
        above = record.readings[:, column] + sensor.datum - network.elevations[sensor.index]
        low = _LOWEST
        high = _HIGHEST
        if sensor.quantity == "level":
            low = -1.0
            high = 1.5 * tanks[sensor.index].maximum + 1
        wrong[:, column] = (above < low) | (above > high)
    return wrong


def _series(record: Record) -> Iterator[tuple[int, Sensor, Indices, Floats]]:
    """Each sensor's column, the rows in which it has a reading, and those readings."""
    for column, sensor in enumerate(record.sensors):
        values = np.ascontiguousarray(record.readings[:, column])
        rows = np.flatnonzero(~np.isnan(values))
        yield column, sensor, rows, values[rows]


def _stuck(network: Network, record: Record, times: Indices) -> Mask:
    """A value that stands while other sensors move, for much longer than this sensor's past makes likely."""
    changes = np.zeros(len(times), dtype=np.int64)
    readers = np.zeros(len(times), dtype=np.int64)
    for _, _, rows, values in _series(record):
        changes[rows[1:]] += np.diff(values) != 0
        readers[rows[1:]] += 1
    stuck = np.zeros(record.readings.shape, dtype=bool)
    steady = _Steady(network)
    for column, sensor, rows, values in _series(record):
        changed = np.diff(values, prepend=values[:1]) != 0
        others = readers[rows] - 1
        moving = 2 * (changes[rows] - changed) >= others  # with no other sensor, every row counts
        for first, end in _suspect_runs(times[rows], values, moving, steady.of(sensor, values), sensor):
            stuck[rows[first:end], column] = True
    return stuck


def _suspect_runs(times: Indices, values: Floats, moving: Mask, steady: Mask, sensor: Sensor) -> Iterator[Run]:
    if len(times) <= _FEWEST_STUCK:
        return
    changed = np.diff(values, prepend=values[0]) != 0
    firsts = np.append(0, np.flatnonzero(changed))
    ends = np.append(firsts[1:], len(times))
    lengths = np.add.reduceat((moving & ~changed).astype(np.int64), firsts)  # in rows where the others move
    lengths[steady[firsts]] = 0
    week_before = np.searchsorted(times[firsts], times[firsts] - 7 * DAY)
    for run in np.flatnonzero(lengths >= _FEWEST_STUCK).tolist():
        lasts = times[ends[run] - 1] - times[firsts[run]]
        past = lengths[week_before[run] : run]
        if len(past) < 3:
            # A head cannot stand for most of a day while the rest move, but a customer's flow or a tank's level can.
            stuck = sensor.quantity in ("pressure", "head") and lasts >= 0.75 * DAY
        else:
            repeats = (past.sum() + 1) / (past.sum() + len(past) + 2)  # the chance that it repeats a reading
            turns = np.diff(np.sign(np.diff(values[firsts[max(run - 48, 0) : run + 1]]))) != 0
            shortest = DAY / 2 if repeats > 0.25 else 3600 if turns.mean() > 0.3 else DAY / 4
            stuck = repeats ** lengths[run] < _CHANCE and lengths[run] > 3 * past.max() and lasts >= shortest
        if stuck:
            lengths[run] = 0
            yield firsts[run], ends[run]


class _Steady:
    """The values that a working sensor may keep for any length of time."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.tanks = {tank.node: tank for tank in network.tanks}
        self.heads = [reservoir.head for reservoir in network.reservoirs]
        self.heads += [network.elevations[t.node] + level for t in network.tanks for level in (t.minimum, t.maximum)]
        held = np.zeros(len(network.node_names), dtype=bool)
        held[[reservoir.node for reservoir in network.reservoirs]] = True
        for valve in network.valves:
            if valve.kind in ("PRV", "PSV"):
                node = (network.ends if valve.kind == "PRV" else network.starts)[valve.link]
                held[node] = True
                self.heads.append(network.elevations[node] + valve.setting)
        starts = network.starts[network.is_pipe]
        ends = network.ends[network.is_pipe]
        self.held, self.beside = held, np.zeros_like(held)  # those one pipe away may never move either
        self.beside[starts[held[ends]]] = self.beside[ends[held[starts]]] = True
        regulators = [valve.link for valve in network.valves if valve.kind == "FCV"]
        self.regulated = {*network.starts[regulators].tolist(), *network.ends[regulators].tolist()}
        self.flows = [valve.setting for valve in network.valves if valve.kind == "FCV"]

    def of(self, sensor: Sensor, values: Floats) -> Mask:
        if sensor.quantity == "flow":
            if {self.network.starts[sensor.index], self.network.ends[sensor.index]} & self.regulated:
                return np.ones(len(values), dtype=bool)
            return _near(np.abs(values), [0.0], 1e-5) | _near(np.abs(values), self.flows, 1e-4)
        if sensor.quantity == "level":
            tank = self.tanks[sensor.index]
            margin = 0.05 * (tank.maximum - tank.minimum)
            return (values >= tank.maximum - margin) | (values <= tank.minimum + margin)
        held = self.held[sensor.index] | (self.beside[sensor.index] & (values == values[:1]))
        return (held | _near(values + sensor.datum, self.heads, 0.06)) & (values != 0)


def _near(values: Floats, targets: Sequence[float], tolerance: float) -> Mask:
    near = np.zeros(len(values), dtype=bool)
    for target in targets:
        near |= np.abs(values - target) <= tolerance
    return near


def _spikes(network: Network, record: Record, times: Indices) -> Mask:
    """One or two readings far from the two before and the two after, which nothing else bears out."""
    spikes, odd = (np.zeros(record.readings.shape, dtype=bool) for _ in range(2))
    switched = _switches(record)
    switchable = {*(pump.link for pump in network.pumps), *(valve.link for valve in network.valves)}
    switchable |= {*network.controlled_links, *network.check_valves}
    tanks = {tank.node for tank in network.tanks}
    for column, sensor, rows, values in _series(record):
        if len(values) < _FEWEST_FOR_SPIKES:
            continue
        usual = median_filter(values, 5, mode="mirror")
        steps = np.diff(times[rows])
        block = max(24, round(DAY / np.median(steps)))
        away = np.abs(values - usual)
        change = _lately(np.abs(np.diff(values, prepend=values[1])), block, 0.8)
        floor = _SPIKE_FLOORS.get(sensor.quantity) or np.maximum(0.5 * _lately(np.abs(values), block, 0.9), 1e-3)
        odd[rows, column] = away > np.maximum(_WITNESS * change, 0.05 * floor)
        far = away > np.maximum(_SPIKE * change, floor)
        far &= (values > _extreme(usual, block) + floor / 2) | (-values > _extreme(-usual, block) + floor / 2)
        far[2:-2] &= times[rows[4:]] - times[rows[:-4]] <= 8 * np.median(steps)
        far[-2:] = False  # these may be the start of a lasting change
        if sensor.quantity == "flow":
            beside_tank = {network.starts[sensor.index], network.ends[sensor.index]} & tanks
            if sensor.index in switchable or beside_tank:  # a short stop, or a short run that is not absurd
                highest = np.maximum.accumulate(np.abs(usual))
                starts = (np.abs(usual) <= 0.05 * np.abs(values)) & ((np.abs(values) <= 2 * highest) | (highest < 1e-5))
                switching = far & ((np.abs(values) <= 0.05 * np.abs(usual)) | starts)
                switched[rows[switching]] = True
        spikes[rows, column] = far
    needed = np.where((~np.isnan(record.readings)).sum(axis=1) > 10, 2, 1)
    return spikes & (~switched & (odd.sum(axis=1) <= needed))[:, None]


def _lately(values: Floats, block: int, share: float) -> Floats:
    """For each value, that quantile of the block before its own. The first block has only itself."""
    count = max(len(values) // block, 1)
    quantiles = np.quantile(values[: count * block].reshape(count, -1), share, axis=1)
    return quantiles[np.clip(np.arange(len(values)) // block - 1, 0, count - 1)]


def _extreme(values: Floats, block: int) -> Floats:
    """The greatest of the values so far, within a few blocks."""
    size = _REMEMBERED * block
    return maximum_filter1d(values, size, mode="nearest", origin=(size - 1) // 2)


def _switches(record: Record) -> Mask:
    """The rows in which a hydrant is open, or a known input leaves its value for a row or two."""
    switched = np.zeros(len(record), dtype=bool)
    if record.extra_demands is not None:
        switched |= record.extra_demands.values.any(axis=1)
    for name, known in record.known.items():
        values = np.nansum(known.values, axis=1, keepdims=True) if name == "demands" else known.values
        for column in np.nan_to_num(values).T:
            usual = median_filter(column, 5, mode="mirror")
            margin = {"demands": 0.25 * np.abs(usual), "reservoir_heads": 1.0}.get(name, 0.05 * np.abs(usual))
            switched |= np.abs(column - usual) > margin
    return switched
