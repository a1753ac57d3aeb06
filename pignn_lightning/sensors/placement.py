"""Where to put pressure loggers, if the user has no table of them."""

import numpy as np
from numpy.random import Generator

from pignn_lightning.estimation.placement import best_loggers
from pignn_lightning.estimation.prior import Spreads
from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.measurements.record import Sensor
from pignn_lightning.network.network import Network
from pignn_lightning.sensors.scenarios import Variation, operating_points

_POINTS = 6  # at which the network is linearised
_LEAST_NOISE = 1e-3  # m


def logger_count(network: Network, share: float) -> int:
    return max(1, round(share * network.junction_count))


def random_sensors(network: Network, share: float, rng: Generator) -> tuple[Sensor, ...]:
    """Pressure loggers at a share of the junctions, and at least one."""
    return _loggers(network, rng.choice(network.junction_count, logger_count(network, share), replace=False).tolist())


def informative_sensors(network: Network, share: float, variation: Variation) -> tuple[Sensor, ...]:
    """As many loggers, each in turn where it most lowers the variance of the heads that `estimate` would give.

    That variance comes from demands and roughness. Leaks and closed pipes play no part in the choice.
    """
    points = operating_points(network, 8 * _POINTS, np.random.default_rng(0))
    state = solve_conditions(network, points)
    usable = (state.converged & ~state.unsupplied.any(dim=1)).nonzero()[:_POINTS, 0]
    points = points.take(usable) if len(usable) else Conditions.of(network)
    spreads = Spreads(variation.total_spread, variation.demand_spread, variation.roughness_spread, level=0.0)
    noise = max(variation.pressure_noise, _LEAST_NOISE)
    choices = best_loggers(network, points, spreads, noise, logger_count(network, share))
    return _loggers(network, [choice.junction for choice in choices])


def _loggers(network: Network, junctions: list[int]) -> tuple[Sensor, ...]:
    return tuple(Sensor.at(network, "pressure", network.node_names[junction]) for junction in sorted(junctions))
