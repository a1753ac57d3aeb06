"""Where to put pressure loggers, if the user has no table of them."""

import numpy as np
from numpy.random import Generator

from pignn_lightning.measurements.record import Sensor
from pignn_lightning.network.network import Network


def logger_count(network: Network, share: float) -> int:
    return max(1, round(share * network.junction_count))


def random_sensors(network: Network, share: float, rng: Generator) -> tuple[Sensor, ...]:
    """Pressure loggers at a share of the junctions, and at least one."""
    chosen = np.sort(rng.choice(network.junction_count, logger_count(network, share), replace=False))
    return tuple(Sensor.at(network, "pressure", network.node_names[junction]) for junction in chosen)
