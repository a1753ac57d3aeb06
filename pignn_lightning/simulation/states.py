"""The inputs of a steady state, as a run through time leaves them."""

from pignn_lightning.hydraulics.conditions import Conditions
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.moment import peak_time, states_at, with_reports
from pignn_lightning.simulation.scenarios import Scenarios

__all__ = ["peak_time", "state_at", "states_at", "with_reports"]


def state_at(network: Network, time: int) -> Conditions:
    """A file with no duration keeps its own levels and statuses; only its patterns move on."""
    if time and network.times.duration:
        return states_at(network, Scenarios.of(network), time)
    return Conditions.of(
        network, demands=network.demands_at([time]), reservoir_heads=network.reservoir_heads_at([time])
    )
