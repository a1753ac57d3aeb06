"""Sensors on their own, with no readings: a table of tags, or a list of the junctions that have pressure loggers."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from pignn_lightning.errors import InputError
from pignn_lightning.formats.tables.grids import open_grid
from pignn_lightning.formats.tables.lists import read_ids
from pignn_lightning.formats.tables.logs import Column
from pignn_lightning.network.network import Network
from pignn_lightning.studies.measurements.channels import Channel, at_fixed_heads, channel_of, named_apart, sensor_of
from pignn_lightning.studies.measurements.quantities import READINGS
from pignn_lightning.studies.measurements.record import Sensor
from pignn_lightning.studies.measurements.tags import Tag, read_tags, tags_fit

#: This gives the mean size of a sensor's readings, in SI units.
MeanSize = Callable[[Sensor], float]


def read_sensors(network: Network, path: Path, mean_size: MeanSize | None = None) -> tuple[Sensor, ...]:
    """Read sensors in the units of the network's file. Tags of known inputs are passed over.

    An accuracy in percent refers to `mean_size`, and is passed over without it.
    """
    with open_grid(path, tags_fit, None, None, "sensors") as grid:
        (is_list,) = tags_fit(grid.head)
        tags = [] if is_list else read_tags(path, grid, network, network.units, None).tags
    if is_list:
        names = dict.fromkeys(read_ids(path, "node", network.junction_names, None, None))
        sensors = [Sensor.at(network, "pressure", name) for name in names]
    else:
        channels = filter(None, (_channel(network, path, tag, mean_size) for tag in tags if tag.quantity))
        sensors = [sensor_of(network, each) for each in named_apart(list(channels)) if each.quantity in READINGS]
    if not sensors:
        raise InputError(f"{path} lists no sensor of a pressure, a head, a flow or a tank's level.")
    return tuple(sensors)


def _channel(network: Network, path: Path, tag: Tag, mean_size: MeanSize | None) -> Channel | None:
    empty = Column(np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int16), None)
    channel = at_fixed_heads(network, channel_of(network, network.units, path, empty, tag))
    if channel and channel.quantity in READINGS and mean_size and tag.accuracy and tag.accuracy_unit == "%":
        noise = tag.accuracy / 100 * mean_size(sensor_of(network, channel))
        return replace(channel, noise=noise or None)
    return channel
