"""A network's sensors: those of the user's table or list, or pressure loggers that are placed for them."""

from functools import cache, partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from pignn_lightning.errors import InputError, printable
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.hydraulics.state import State
from pignn_lightning.network.network import Network
from pignn_lightning.sensors.scenarios import Variation, operating_points
from pignn_lightning.sensors.settings import PLACEMENT
from pignn_lightning.studies.estimation.placement import best_loggers
from pignn_lightning.studies.estimation.prior import PriorDeviations
from pignn_lightning.studies.measurements.record import Sensor
from pignn_lightning.studies.measurements.sensing import modelled
from pignn_lightning.studies.measurements.sensor_lists import read_sensors


def placed_sensors(
    network: Network, variation: Variation, sensors: str | list[str], share: float, seed: int
) -> tuple[Sensor, ...]:
    """Return a network's sensors. `sensors` is "random", "informative", the path of a table, or a list of junctions."""
    if isinstance(sensors, list):
        unknown = [name for name in sensors if name not in network.junction_names]
        if unknown:
            raise InputError(f"sensors names '{printable(unknown[0])}', which is not a junction of {network.name}.")
        return _loggers(network, list({network.junction_names.index(name) for name in sensors}))
    if sensors == "informative":
        return informative_sensors(network, share, variation)
    if sensors == "random":
        return random_sensors(network, share, np.random.default_rng(seed))
    states = cache(partial(_file_states, network))  # solved only if an accuracy is a share of the reading
    return read_sensors(network, Path(sensors).expanduser(), lambda sensor: _mean_size(states(), sensor))


def _file_states(network: Network) -> State:
    return solve_conditions(network, operating_points(network, PLACEMENT.mean_points, np.random.default_rng(0)))


def _mean_size(state: State, sensor: Sensor) -> float:
    """Return a sensor's mean reading in the file's states, rounded so that a run resumed elsewhere has the same
    sensors.
    """
    usable = (state.converged & ~state.unsupplied.any(dim=1)).numpy()
    sizes = np.abs(modelled([sensor], state)[usable])
    return float(f"{sizes.mean():.3g}") if usable.any() else 0.0


def logger_count(network: Network, share: float) -> int:
    return max(1, round(share * network.junction_count))


def random_sensors(network: Network, share: float, rng: Generator) -> tuple[Sensor, ...]:
    """Return pressure loggers at a share of the junctions, and at least one."""
    return _loggers(network, rng.choice(network.junction_count, logger_count(network, share), replace=False).tolist())


def informative_sensors(network: Network, share: float, variation: Variation) -> tuple[Sensor, ...]:
    """Return loggers at a share of the junctions, each in turn where it most lowers the variance of `estimate`'s heads.

    That variance comes from demands and roughness. Leaks and closed pipes play no part in the choice.
    """
    points = operating_points(
        network, PLACEMENT.draws_per_linearisation * PLACEMENT.linearisations, np.random.default_rng(0)
    )
    state = solve_conditions(network, points)
    usable = (state.converged & ~state.unsupplied.any(dim=1)).nonzero()[: PLACEMENT.linearisations, 0]
    points = points.take(usable) if len(usable) else Conditions.of(network)
    spreads = PriorDeviations(variation.total_spread, variation.demand_spread, variation.roughness_spread, level=0.0)
    noise = max(variation.pressure_noise, PLACEMENT.least_noise)
    choices = best_loggers(network, points, spreads, noise, logger_count(network, share))
    return _loggers(network, [choice.junction for choice in choices])


def _loggers(network: Network, junctions: list[int]) -> tuple[Sensor, ...]:
    return tuple(Sensor.at(network, "pressure", network.node_names[junction]) for junction in sorted(junctions))
