"""What a network gives at the sensors, by which a calibration is judged. No logger's reading helps it."""

from dataclasses import replace

import numpy as np

from pignn_lightning.calibration.switches import level_controls, triggered_links
from pignn_lightning.hydraulics.conditions import array_of
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.measurements.inputs import RowInputs
from pignn_lightning.measurements.operation import observed_course
from pignn_lightning.measurements.record import Floats, Known, Record
from pignn_lightning.measurements.sensing import modelled, noise_of
from pignn_lightning.network.elements import CLOSED
from pignn_lightning.network.network import Network

_AT_ONCE = 500_000  # rows times links
_NEAR = 3.0  # times a gauge's noise


def scored_readings(network: Network, record: Record) -> Floats:
    """[rows, sensors], with NaN in a row that is not solved."""
    inputs, parts = RowInputs.of(network, _with_companions(network, _at_limits(network, record))), []
    size = max(_AT_ONCE // len(network.link_names), 1)
    for first in range(0, len(record), size):
        state = solve_conditions(network, inputs.conditions(slice(first, first + size)))
        parts.append(np.where(array_of(state.converged)[:, None], modelled(record.sensors, state), np.nan))
    return np.concatenate(parts)


def _at_limits(network: Network, record: Record) -> Record:
    """A tank that is full or empty shuts its links, but half of its gauge's readings fall a little short of that.

    So it is taken to be at a limit if it reads within the noise of it, and either did in the row before or has moved
    fast enough to be there.
    """
    if record.times is None:
        return record
    tanks, readings = {tank.node: tank for tank in network.tanks}, record.readings.copy()
    for sensor, values, noise in zip(record.sensors, readings.T, noise_of(record), strict=True):
        if sensor.quantity != "flow" and sensor.index in tanks:
            tank, bottom = tanks[sensor.index], network.elevations[sensor.index] - sensor.datum
            for side, limit in ((1, bottom + tank.maximum), (-1, bottom + tank.minimum)):
                room = np.append([np.nan, np.nan], side * (limit - values))
                is_near = room < _NEAR * noise
                values[is_near[2:] & (is_near[1:-1] | (2 * room[1:-1] < room[:-2]))] = limit
    return replace(record, readings=readings)


def _with_companions(network: Network, record: Record) -> Record:
    """A link that the same levels switch as one whose state is measured, such as a pump's bypass, follows that one."""
    observed, triggered = observed_course(network, record), triggered_links(network)
    states = dict(zip(observed.links.tolist(), observed.statuses.T, strict=True))
    closes = {each.action.link: each.trigger for each in level_controls(network) if each.action.status == CLOSED}
    measured = {triggered[link][0]: link for link in triggered if link in closes and np.isfinite(states[link]).any()}
    given = record.known.get("statuses", Known(np.zeros(0, np.int64), np.zeros((len(record), 0))))
    columns = dict(zip(given.columns.tolist(), given.values.T, strict=True))
    for link, (triggers, opening) in triggered.items():
        if link in closes and triggers in measured and np.isnan(states[link]).all():
            leader = measured[triggers]
            is_closed = (states[leader] == CLOSED) == (closes[leader] == closes[link])
            columns[link] = np.where(np.isnan(states[leader]), np.nan, np.where(is_closed, CLOSED, opening.status))
    if not columns:
        return record
    statuses = Known(np.array(list(columns)), np.column_stack(list(columns.values())))
    return replace(record, known={**record.known, "statuses": statuses})
