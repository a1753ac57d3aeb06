"""A month of hourly readings on other networks, with one sudden leak or with none."""

from pathlib import Path

import numpy as np

from experiments.leaking.town import Hole
from experiments.leaking.years import NORMAL_DAYS, Imitation, imitate
from pignn_lightning import Network, solve
from pignn_lightning.network.operation import DAY
from pignn_lightning.studies.measurements.record import Record, Sensor

DAYS, SHARE = 28, 0.04  # the leak is this share of the mean demand


def month(path: Path, seed: int, leaking: bool = True) -> Imitation:
    """Loggers stand at a random twentieth of the junctions, and at ten or more.

    Each tank's level is read, and so is the flow of each pump and of each link at a reservoir.
    """
    network = Network.from_inp(path)
    rng = np.random.default_rng(seed)
    count = network.junction_count
    pressures = solve(network).pressures[0].numpy()
    sensors = [
        Sensor.at(network, "pressure", network.node_names[i]) for i in rng.permutation(count)[: max(count // 20, 10)]
    ]
    reservoirs = [reservoir.node for reservoir in network.reservoirs]
    metered = network.is_pump | np.isin(network.starts, reservoirs) | np.isin(network.ends, reservoirs)
    sensors += [Sensor.at(network, "flow", network.link_names[link]) for link in np.flatnonzero(metered)]
    sensors += [Sensor.at(network, "level", name) for name in network.tank_names]
    at_pipes = np.minimum(pressures[network.starts], pressures[network.ends])
    pipe = rng.choice(np.flatnonzero(network.is_pipe & (at_pipes > 15)))
    flow = SHARE * network.demands_at(np.arange(0, 7 * DAY, 3600)).sum(axis=1).mean()
    start = rng.uniform(NORMAL_DAYS + 1, DAYS - 4) * DAY
    diameter = np.sqrt(flow / np.sqrt(at_pipes[pipe]) / Hole("", 1.0, 0, 0).coefficient(0))
    holes = [Hole(network.link_names[pipe], diameter, start, start)] if leaking else []
    return imitate(path, sensors, holes, DAYS, 3600, rng)


def loggers_alone(record: Record) -> Record:
    return record.with_sensors(record.positions("pressure", "head"))
