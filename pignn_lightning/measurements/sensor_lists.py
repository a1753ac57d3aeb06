"""Sensors on their own, with no readings: a table of tags, or a list of the junctions that have pressure loggers."""

from pathlib import Path

import numpy as np

from pignn_lightning.errors import InputError
from pignn_lightning.measurements.channels import at_fixed_heads, channel_of, named_apart, sensor_of
from pignn_lightning.measurements.quantities import READINGS
from pignn_lightning.measurements.record import Sensor
from pignn_lightning.measurements.tags import read_tags, tags_fit
from pignn_lightning.network.network import Network
from pignn_lightning.tables.grids import open_grid
from pignn_lightning.tables.lists import read_ids
from pignn_lightning.tables.logs import Column


def read_sensors(network: Network, path: Path) -> tuple[Sensor, ...]:
    """In the units of the network's file. Tags of known inputs are passed over."""
    with open_grid(path, tags_fit, None, None, "sensors") as grid:
        (is_list,) = tags_fit(grid.head)
        tags = [] if is_list else read_tags(path, grid, network, network.units, None).tags
    if is_list:
        names = dict.fromkeys(read_ids(path, "node", network.junction_names, None, None))
        sensors = [Sensor.at(network, "pressure", name) for name in names]
    else:
        empty = Column(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int8), None)
        channels = [channel_of(network, network.units, path, empty, tag) for tag in tags if tag.quantity]
        placed = filter(None, (at_fixed_heads(network, channel) for channel in channels))
        sensors = [sensor_of(network, each) for each in named_apart(list(placed)) if each.quantity in READINGS]
    if not sensors:
        raise InputError(f"{path} lists no sensor of a pressure, a head, a flow or a tank's level.")
    return tuple(sensors)
