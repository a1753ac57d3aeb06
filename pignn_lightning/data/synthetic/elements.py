"""Putting pumps, valves, tanks, emitters and pressure-dependent demand into a synthetic network."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pignn_lightning.data.synthetic.settings import ELEMENTS
from pignn_lightning.network.elements import ACTIVE, OPEN, PressureDemand, Pump, Reservoir, Tank, Valve
from pignn_lightning.network.network import Network

_WATER_WEIGHT = 9802.0  # N/m³


@dataclass(frozen=True)
class SupplyTree:
    """This is the tree of shortest paths from the reservoirs. Every link points away from them."""

    upstream: NDArray[np.int64]  # [links]: the end of each link that is nearer a reservoir
    downstream: NDArray[np.int64]
    in_tree: NDArray[np.bool_]
    flows: NDArray[np.float64]  # Each link would have this flow if only the tree carried water.
    order: NDArray[np.int64]  # junctions, nearest first
    parents: NDArray[np.int32]  # [nodes]


def add_elements(rng: Generator, network: Network, layout: SupplyTree, loss: float) -> Network:
    """Add the elements. `loss` is the head lost on the worst path. About one network in 200 then fails a demand."""
    network = _change_sources(rng, network, layout, loss)
    network = _add_valves(rng, network, layout, loss)
    junctions = network.junction_count
    demand = float(np.abs(network.demands).mean())
    if rng.random() < ELEMENTS.emitter_chance:
        chosen = rng.choice(junctions, 1 + junctions // ELEMENTS.junctions_per_emitter, replace=False).tolist()
        exponent = float(rng.choice(ELEMENTS.emitter_exponents))
        unit = ELEMENTS.emitter_pressure**exponent
        emitters = {node: demand * rng.uniform(*ELEMENTS.emitter_flow) / unit for node in chosen}
        network = replace(network, emitters=emitters, emitter_exponent=exponent)
    if rng.random() < ELEMENTS.pressure_driven_chance:
        minimum = rng.uniform(*ELEMENTS.minimum_pressure)
        required = rng.uniform(*ELEMENTS.required_pressure)
        law = PressureDemand(minimum, required, ELEMENTS.pressure_exponent)
        network = replace(network, pressure_driven=True, pressure_demand=law)
    return network


def _pump(rng: Generator, link: int, flow: float, gain: float) -> Pump:
    shutoff = rng.uniform(*ELEMENTS.shutoff_head)
    runout = rng.uniform(*ELEMENTS.runout_head)
    shapes = (
        ((1, 1),),
        ((0, shutoff), (1, 1), (2, runout)),
        ELEMENTS.long_curve,
        (),
    )
    curve = tuple((x * flow, y * gain) for x, y in shapes[rng.integers(len(shapes))])
    power = 0.0 if curve else _WATER_WEIGHT * flow * gain
    return Pump(link, curve, power, float(rng.choice(ELEMENTS.speeds)))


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
        if choice < ELEMENTS.pump_chance:
            gain = max(loss, ELEMENTS.least_lift) * rng.uniform(*ELEMENTS.lift)
            flow = max(layout.flows[link], ELEMENTS.least_pump_flow * total) * rng.uniform(*ELEMENTS.pump_flow)
            pumps.append(_pump(rng, link, flow, gain))
            elevations[reservoir.node] -= gain
            reservoirs.append(Reservoir(reservoir.node, reservoir.head - gain))
        elif choice < ELEMENTS.pump_or_tank_chance and number > 0:
            level = float(rng.choice(ELEMENTS.tank_levels))
            elevations[reservoir.node] -= level
            tanks.append(Tank(reservoir.node, level, *ELEMENTS.tank_limits, ELEMENTS.tank_diameter))
        else:
            reservoirs.append(reservoir)
    network = replace(
        network, reservoirs=tuple(reservoirs), tanks=tuple(tanks), pumps=tuple(pumps), elevations=elevations
    )
    return _without_pipes(network, [pump.link for pump in pumps])


def _add_valves(rng: Generator, network: Network, layout: SupplyTree, loss: float) -> Network:
    """Add valves that share no node, as EPANET demands. One that may stop a flow goes where there is a way round."""
    inner = (network.starts < network.junction_count) & (network.statuses == OPEN)
    valves = []
    checks = []
    used: set[int] = set()
    statuses = network.statuses.copy()
    top = float(network.elevations[: network.junction_count].max()) + ELEMENTS.least_pressure + loss
    count = rng.integers(0, ELEMENTS.most_valves + 1)
    for kind in rng.choice(ELEMENTS.valve_kinds, count):
        main = inner & layout.in_tree & (layout.flows > 0)
        fitting = inner & ~layout.in_tree if kind in ("CV", "PSV", "FCV") else main
        if kind == "PRV" and len(network.reservoirs) + len(network.tanks) > 1:
            fitting = main & (rng.random(len(main)) < ELEMENTS.main_prv_chance)
            fitting |= inner & ~layout.in_tree & (rng.random(len(main)) < ELEMENTS.loop_prv_chance)
        links = [int(k) for k in np.flatnonzero(fitting) if not used & {network.starts[k], network.ends[k]}]
        if not links:
            continue
        odds = layout.flows[links] + ELEMENTS.least_odds * layout.flows.max()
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
            "FCV": flow * rng.uniform(*ELEMENTS.fcv_flow),
            "TCV": rng.uniform(*ELEMENTS.tcv_coefficient),
            "PBV": loss * rng.uniform(*ELEMENTS.pbv_loss),
        }.get(kind, 0.0)
        curve = tuple((x * flow, y * loss) for x, y in ELEMENTS.gpv_curve) if kind == "GPV" else ()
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
