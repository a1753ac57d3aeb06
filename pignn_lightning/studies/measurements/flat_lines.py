"""The flat line test: a reading that stands still while other sensors move, for far longer than its past makes likely.

A run is a stretch of equal readings. Its length counts the rows in which most other sensors change.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.record import Floats, Indices, Mask, Record, Sensor
from pignn_lightning.studies.measurements.settings import FLAT_LINES


def flat_lines_in(network: Network, record: Record, times: Indices) -> Mask:
    """Mark the readings [rows, sensors] of sensors that were stuck."""
    changes = np.zeros(len(times), dtype=np.int64)
    readers = np.zeros(len(times), dtype=np.int64)
    for _, _, rows, values in record.series():
        changes[rows[1:]] += np.diff(values) != 0
        readers[rows[1:]] += 1
    stuck = np.zeros(record.readings.shape, dtype=bool)
    held_values = _HeldValues(network)
    for column, sensor, rows, values in record.series():
        changed = np.diff(values, prepend=values[:1]) != 0
        others = readers[rows] - 1
        moving = 2 * (changes[rows] - changed) >= others  # With no other sensor, every row counts.
        held = held_values.of(sensor, values)
        for run in _stuck_runs(times[rows], values, moving, held, sensor):
            stuck[rows[run], column] = True
    return stuck


def _stuck_runs(times: Indices, values: Floats, moving: Mask, held: Mask, sensor: Sensor) -> Iterator[slice]:
    settings = FLAT_LINES
    if len(times) <= settings.min_length:
        return
    changed = np.diff(values, prepend=values[0]) != 0
    firsts = np.append(0, np.flatnonzero(changed))
    ends = np.append(firsts[1:], len(times))
    lengths = np.add.reduceat((moving & ~changed).astype(np.int64), firsts)
    lengths[held[firsts]] = 0
    earliest = np.searchsorted(times[firsts], times[firsts] - settings.history)
    for run in np.flatnonzero(lengths >= settings.min_length).tolist():
        duration = times[ends[run] - 1] - times[firsts[run]]
        past = lengths[earliest[run] : run]
        if len(past) < settings.min_earlier_runs:
            # A head cannot stand for most of a day while the rest move, but a customer's flow or a tank's level can.
            stuck = sensor.is_logger and duration >= settings.min_duration_without_history
        else:
            # This is the probability that the sensor repeats a reading, by Laplace's rule of succession.
            repeat = (past.sum() + 1) / (past.sum() + len(past) + 2)
            recent = values[firsts[max(run - settings.reversal_window, 0) : run + 1]]
            unlikely = repeat ** lengths[run] < settings.max_probability
            unprecedented = lengths[run] > settings.min_length_ratio * past.max()
            stuck = unlikely and unprecedented and duration >= _min_duration(repeat, recent)
        if stuck:
            lengths[run] = 0
            yield slice(firsts[run], ends[run])


def _min_duration(repeat_probability: float, recent: Floats) -> float:
    """Return the seconds that a run must last. `recent` has the value of each of the runs before it."""
    if repeat_probability > FLAT_LINES.coarse_repeat_probability:
        return FLAT_LINES.min_duration_coarse
    reversals = np.diff(np.sign(np.diff(recent))) != 0
    noisy = reversals.mean() > FLAT_LINES.noisy_reversal_share
    return FLAT_LINES.min_duration_noisy if noisy else FLAT_LINES.min_duration_smooth


class _HeldValues:
    """The values that the network itself can hold, so that a working sensor may keep them for any length of time."""

    def __init__(self, network: Network) -> None:
        self.network = network
        self.tanks = {tank.node: tank for tank in network.tanks}
        self.heads = [reservoir.head for reservoir in network.reservoirs]
        self.heads += [network.elevations[t.node] + level for t in network.tanks for level in (t.minimum, t.maximum)]
        self.fixed = np.zeros(len(network.node_names), dtype=bool)
        self.fixed[[reservoir.node for reservoir in network.reservoirs]] = True
        for valve in network.valves:
            if valve.kind in ("PRV", "PSV"):
                node = (network.ends if valve.kind == "PRV" else network.starts)[valve.link]
                self.fixed[node] = True
                self.heads.append(network.elevations[node] + valve.setting)
        starts = network.starts[network.is_pipe]
        ends = network.ends[network.is_pipe]
        self.beside_fixed = np.zeros_like(self.fixed)  # A node one pipe away from a fixed head may never move either.
        self.beside_fixed[starts[self.fixed[ends]]] = True
        self.beside_fixed[ends[self.fixed[starts]]] = True
        regulators = [valve.link for valve in network.valves if valve.kind == "FCV"]
        self.regulated = {*network.starts[regulators].tolist(), *network.ends[regulators].tolist()}
        self.flows = [valve.setting for valve in network.valves if valve.kind == "FCV"]

    def of(self, sensor: Sensor, values: Floats) -> Mask:
        settings = FLAT_LINES
        if sensor.on_link:
            if {self.network.starts[sensor.index], self.network.ends[sensor.index]} & self.regulated:
                return np.ones(len(values), dtype=bool)
            sizes = np.abs(values)
            return (sizes <= settings.zero_flow_tolerance) | _near(sizes, self.flows, settings.set_flow_tolerance)
        if sensor.quantity == "level":
            tank = self.tanks[sensor.index]
            margin = settings.level_band * (tank.maximum - tank.minimum)
            return (values >= tank.maximum - margin) | (values <= tank.minimum + margin)
        fixed = self.fixed[sensor.index] | (self.beside_fixed[sensor.index] & (values == values[:1]))
        at_fixed_head = _near(values + sensor.datum, self.heads, settings.fixed_head_tolerance)
        return (fixed | at_fixed_head) & (values != 0)


def _near(values: Floats, targets: Sequence[float], tolerance: float) -> Mask:
    near = np.zeros(len(values), dtype=bool)
    for target in targets:
        near |= np.abs(values - target) <= tolerance
    return near
