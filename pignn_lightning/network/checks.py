"""What must hold of a network before it can be solved."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pignn_lightning.errors import InputError, listing
from pignn_lightning.network.elements import CLOSED, Curve
from pignn_lightning.network.network import Network


def components(network: Network, links: NDArray[np.bool_]) -> NDArray[np.int32]:
    """Label each node with the part of the network that the given links join it to."""
    size = len(network.node_names)
    graph = coo_array((np.ones(links.sum()), (network.starts[links], network.ends[links])), (size, size))
    return connected_components(graph, directed=False)[1]


def cut_off(network: Network, links: NDArray[np.bool_], sources: Sequence[int] = ()) -> NDArray[np.bool_]:
    """Mark the junctions that the given links join to no reservoir or tank, and to none of the nodes `sources`."""
    labels = components(network, links)
    return ~np.isin(labels[: network.junction_count], [*labels[network.junction_count :], *labels[list(sources)]])


def checked(network: Network) -> Network:
    """Refuse values that are not physical, and junctions that no link could ever supply."""
    if not network.link_names:
        raise InputError(f"{network.name} has no pipe, pump or valve.")
    if not network.reservoirs and not network.tanks:
        raise InputError(f"{network.name} has no reservoir or tank.")

    def require(valid: ArrayLike, names: list[str], what: str, rule: str) -> None:
        wrong = [names[i] for i in np.flatnonzero(~np.asarray(valid, dtype=bool))]
        if wrong:
            raise InputError(f"{network.name}: the {what} {listing(wrong)} must be {rule}.")

    links = network.link_names
    pipes = network.is_pipe
    for values, applies, what in (
        (network.lengths, pipes, "length of pipe"),
        (network.roughness, pipes, "roughness of pipe"),
        (network.diameters, ~network.is_pump, "diameter of link"),
    ):
        require(~applies | (np.isfinite(values) & (values > 0)), links, what, "a positive number")
    for values, names, what in (
        (network.elevations, network.node_names, "elevation of node"),
        (network.minor_losses, links, "minor loss of link"),
        (network.demands, network.node_names, "demand of junction"),
        (network.reservoir_heads, network.reservoir_names, "head of reservoir"),
        (network.tank_levels, network.tank_names, "level of tank"),
        (network.pump_speeds, network.pump_names, "speed of pump"),
        (network.valve_settings, network.valve_names, "setting of valve"),
    ):
        require(np.isfinite(values), names, what, "a finite number")
    finite = [np.isfinite(factors).all() for factors in network.patterns.values()]
    require(finite, list(network.patterns), "factors of pattern", "finite numbers")
    curved = [valve.kind != "GPV" or len(valve.curve) > 1 for valve in network.valves]
    require(curved, network.valve_names, "head-loss curve of valve", "two or more points")
    joined = ~cut_off(network, np.ones(len(links), dtype=bool))
    require(joined, network.node_names, "junction", "joined by links to a reservoir or tank")
    return network


def check_volume_curve(network: str, tank: str, name: str, curve: Curve) -> None:
    """Refuse a curve from which a tank's volume would not give its level."""
    rises = np.diff(curve, axis=0)
    if (rises < 0).any() or not rises.any(axis=0).all():
        raise InputError(f"{network}: the volumes of curve {name}, which tank {tank} uses, must rise with the level.")


def check_supply(network: Network, at_any_time: bool = False) -> Network:
    """Refuse a network whose closed links cut a fixed demand off from every source at time zero.

    With `at_any_time`, a link counts as open if a control, a rule or a speed pattern may open it later.
    A zone with an inflow of its own is left to the solver, since an emitter or a leak may balance it.
    """
    demands = network.demands
    inflows = np.flatnonzero(demands < 0).tolist()
    passable = network.statuses != CLOSED
    if at_any_time:
        passable[[*network.operation.links, *(pump.link for pump in network.pumps if pump.pattern)]] = True
    dry = cut_off(network, passable, inflows) & (demands != 0)
    if dry.any() and not network.pressure_driven:
        names = listing(network.node_names[i] for i in np.flatnonzero(dry))
        raise InputError(f"{network.name}: junction {names} has demand and no open path to a reservoir or tank.")
    return network
