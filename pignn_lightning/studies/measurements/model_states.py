"""The range of states that a file can give, against which readings are checked."""

import warnings
from functools import cached_property

import numpy as np

from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.hydraulics.solver import solve_conditions
from pignn_lightning.network.elements import OPEN
from pignn_lightning.network.network import Network
from pignn_lightning.network.units import DAY, HOUR
from pignn_lightning.simulation.simulator import simulate
from pignn_lightning.studies.measurements.record import Floats
from pignn_lightning.studies.measurements.settings import UNIT_CHECK


class ModelStates:
    """The file's steady states at time zero, under a range of demands, with the reservoirs' heads that are known."""

    def __init__(self, network: Network, heads: dict[int, float]) -> None:
        self.network = network
        self.heads = [heads.get(reservoir, own) for reservoir, own in enumerate(network.reservoir_heads)]
        self.demands = network.demands_at(np.arange(0, DAY, HOUR)).mean(axis=0)
        self.total = float(np.abs(self.demands).sum())

    @cached_property
    def states(self) -> tuple[Floats, Floats]:
        """Return the heads and flows [states, elements] under the settings' `loads`, and then their `extremes`."""
        network = self.network
        loads = np.append(UNIT_CHECK.loads, [load for load, _ in UNIT_CHECK.extremes])
        levels = np.tile(network.tank_levels, (len(loads), 1))
        statuses = np.tile(network.statuses, (len(loads), 1))
        for row, (_, share) in enumerate(UNIT_CHECK.extremes, start=len(UNIT_CHECK.loads)):
            levels[row] = [tank.maximum - (1 - share) * (tank.maximum - tank.minimum) for tank in network.tanks]
            statuses[row, network.is_pump & (share > 0.5)] = OPEN
        given = {"reservoir_heads": self.heads, "tank_levels": levels, "statuses": statuses}
        conditions = Conditions.of(network, demands=loads[:, None] * self.demands, **given)
        state = solve_conditions(self.network, conditions, UNIT_CHECK.tolerance)
        solved = state.converged.numpy()[:, None]
        return np.where(solved, state.heads.numpy(), np.nan), np.where(solved, state.flows.numpy(), np.nan)

    def heads_through_time(self, nodes: list[int]) -> Floats:
        """Return the heads [times, nodes] of a run of the file, whose controls may reach states that no load gives."""
        network = self.network
        names = sorted({network.node_names[node] for node in nodes})
        duration = min(max(network.times.duration, DAY), UNIT_CHECK.max_run)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A run that fails still shows the states before that.
            run = simulate(network, duration=duration, nodes=names, links=[], quantities=["heads"])
        return run.frame("heads")[[network.node_names[node] for node in nodes]].to_numpy()

    @property
    def changes_through_time(self) -> bool:
        network = self.network
        return bool(network.tanks or network.controlled_links or any(pump.pattern for pump in network.pumps))
