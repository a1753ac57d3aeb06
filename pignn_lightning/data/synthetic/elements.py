"""Putting pumps, valves, tanks, emitters and pressure-dependent demand into a synthetic network."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pignn_lightning.network.elements import ACTIVE, OPEN, PressureDemand, Pump, Reservoir, Tank, Valve
from pignn_lightning.network.network import Network

_WATER_WEIGHT = 9802.0  # N/m³


@dataclass(frozen=True)
class SupplyTree:
    """The tree of shortest paths from the reservoirs. Every link points away from them."""

    upstream: NDArray[np.int64]  # [links]
    downstream: NDArray[np.int64]
    in_tree: NDArray[np.bool_]
    flows: NDArray[np.float64]  # if only the tree carried water
    order: NDArray[np.int64]  # junctions, nearest first
    parents: NDArray[np.int32]  # [nodes]


def add_elements(rng: Generator, network: Network, layout: SupplyTree, loss: float) -> Network:
    """`loss` is the head lost on the worst path. About one such network in 200 cannot meet every demand."""
    network = _change_sources(rng, network, layout, loss)
    network = _add_valves(rng, network, layout, loss)
    junctions = network.junction_count
    demand = float(np.abs(network.demands).mean())
    if rng.random() < 0.2:
        chosen = rng.choice(junctions, 1 + junctions // 15, replace=False).tolist()
        exponent = float(rng.choice([0.5, 0.5, 1.0]))
        emitters = {node: demand * rng.uniform(0.2, 2) / 30**exponent for node in chosen}
        network = replace(network, emitters=emitters, emitter_exponent=exponent)
    if rng.random() < 0.15:
        law = PressureDemand(rng.uniform(0, 10), rng.uniform(20, 50), 0.5)
        network = replace(network, pressure_driven=True, pressure_demand=law)
    return network


def _pump(rng: Generator, link: int, flow: float, gain: float) -> Pump:
    shapes = (
        ((1, 1),),
        ((0, rng.uniform(1.15, 1.5)), (1, 1), (2, rng.uniform(0.1, 0.4))),
        ((0, 1.3), (0.6, 1.17), (1, 1), (1.5, 0.65), (2, 0.2)),
        (),
    )
    curve = tuple((x * flow, y * gain) for x, y in shapes[rng.integers(len(shapes))])
    return Pump(link, curve, 0.0 if curve else _WATER_WEIGHT * flow * gain, float(rng.choice([1, 1, 0.9, 1.1])))


def _without_pipes(network: Network, links: list[int]) -> Network:
    """Clear what only a pipe has, from links that have just become something else."""
    keep = ~np.isin(np.arange(len(network.link_names)), links)
    return replace(
        network,
        lengths=network.lengths * keep,
        roughness=network.roughness * keep,
        diameters=network.diameters * ~network.is_pump,
        minor_losses=network.minor_losses * ~network.is_pump,
    )


def _change_sources(rng: Generator, network: Network, layout: SupplyTree, loss: float) -> Network:
    """Lower some reservoirs behind a pump, and turn others into tanks. The first always supplies."""
    reservoirs = []
    tanks = []
    pumps = []
    elevations = network.elevations.copy()
    total = float(np.abs(network.demands).sum())
    for number, reservoir in enumerate(network.reservoirs):
        link = int(np.flatnonzero(network.starts == reservoir.node)[0])
        choice = rng.random()
        if choice < 0.45:
            gain = max(loss, 10) * rng.uniform(0.7, 3)
            pumps.append(_pump(rng, link, max(layout.flows[link], 0.2 * total) * rng.uniform(0.8, 1.5), gain))
            elevations[reservoir.node] -= gain
            reservoirs.append(Reservoir(reservoir.node, reservoir.head - gain))
        elif choice < 0.85 and number > 0:
            level = float(rng.choice([1, 3, 3, 3, 3, 6]))  # now and then empty or full
            elevations[reservoir.node] -= level
            tanks.append(Tank(reservoir.node, level, 1.0, 6.0, 15.0))
        else:
            reservoirs.append(reservoir)
    network = replace(
        network, reservoirs=tuple(reservoirs), tanks=tuple(tanks), pumps=tuple(pumps), elevations=elevations
    )
    return _without_pipes(network, [pump.link for pump in pumps])


def _add_valves(rng: Generator, network: Network, layout: SupplyTree, loss: float) -> Network:
    """Valves share no node, as EPANET demands. Those that may stop a flow go only where there is a way round."""
    inner = (network.starts < network.junction_count) & (network.statuses == OPEN)
    valves = []
    checks = []
    used: set[int] = set()
    statuses = network.statuses.copy()
    top = float(network.elevations[: network.junction_count].max()) + 15 + loss
    for kind in rng.choice(["PRV", "PRV", "PRV", "CV", "CV", "PSV", "FCV", "TCV", "PBV", "GPV"], rng.integers(0, 5)):
        main = inner & layout.in_tree & (layout.flows > 0)
        fitting = inner & ~layout.in_tree if kind in ("CV", "PSV", "FCV") else main
        if kind == "PRV" and len(network.reservoirs) + len(network.tanks) > 1:
            fitting = main & (rng.random(len(main)) < 0.5) | inner & ~layout.in_tree & (rng.random(len(main)) < 0.1)
        links = [int(k) for k in np.flatnonzero(fitting) if not used & {network.starts[k], network.ends[k]}]
        if not links:
            continue
        odds = layout.flows[links] + 1e-3 * layout.flows.max()
        link = int(rng.choice(links, p=odds / odds.sum()))
        start = network.starts[link]
        end = network.ends[link]
        used |= {start, end}
        if kind == "CV":
            checks.append(link)
            continue
        flow = float(layout.flows[link] or np.abs(network.demands).mean())
        head = top - loss * rng.uniform(0, 1)
        setting = {
            "PRV": head - network.elevations[end],
            "PSV": head - network.elevations[start],
            "FCV": flow * rng.uniform(0.2, 3),
            "TCV": rng.uniform(1, 100),
            "PBV": loss * rng.uniform(0.005, 0.05),
        }.get(kind, 0.0)
        curve = ((0.0, 0.0), (flow, 0.03 * loss), (3 * flow, 0.2 * loss)) if kind == "GPV" else ()
        valves.append(Valve(link, str(kind), float(setting), curve))
        statuses[link] = OPEN if kind == "GPV" else ACTIVE
    valves.sort(key=lambda valve: valve.link)
    minor_losses = network.minor_losses.copy()
    minor_losses[[valve.link for valve in valves if valve.kind == "PBV"]] = 0
    network = replace(
        network,
        valves=tuple(valves),
        check_valves=tuple(checks),
        statuses=statuses,
        minor_losses=minor_losses,
    )
    return _without_pipes(network, [valve.link for valve in valves])
