"""Seeded random networks of pipes and reservoirs, from trees to dense grids."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import Delaunay

from pignn_lightning.data.synthetic.elements import SupplyTree, add_elements
from pignn_lightning.data.synthetic.settings import PIPES, STREETS
from pignn_lightning.network.elements import CLOSED, OPEN, Demand, Reservoir
from pignn_lightning.network.network import Network

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

# Pipes are sized by the Hazen-Williams formula in SI units, at a C of about 120, whichever formula they then get.
_SIZING_RESISTANCE = 1.5e-3
_FLOW_EXPONENT = 1.852
_DIAMETER_EXPONENT = 4.871


def synthetic_network(
    seed: int | list[int], junctions: tuple[int, int] = STREETS.junctions, elements: float = 0.0
) -> Network:
    """Return a network with a log-uniform number of junctions. `elements` is the chance of pumps, valves and so on."""
    rng = np.random.default_rng(seed)
    count = round(_log_uniform(rng, *junctions))
    sources = min(int(rng.choice(STREETS.sources)) + count // STREETS.junctions_per_source, count)
    places, pairs = _streets(rng, count)
    feeds = rng.choice(count, sources, replace=False)
    places = np.concatenate([places, places[feeds] + STREETS.source_offset]) * _log_uniform(rng, *STREETS.block)
    pairs = np.concatenate([pairs, np.stack([count + np.arange(sources), feeds], axis=1)])
    lengths = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1) + PIPES.least_length
    lengths *= _factors(rng, PIPES.length_spread, len(pairs))
    lengths[_marked(rng, PIPES.connecting_shares, len(pairs))] = PIPES.least_length

    median = _log_uniform(rng, *PIPES.demand)
    demands = median * _factors(rng, PIPES.demand_spread, count)
    demands[1:] *= ~_marked(rng, PIPES.idle_shares, count - 1)
    layout = _layout(pairs, lengths, demands, sources)
    diameters, loss = _diameters(rng, layout, lengths, pairs, demands.sum())
    demands[1:] *= np.where(_marked(rng, PIPES.inflow_shares, count - 1), -1, 1)

    # Unequal reservoirs drive water from one to another.
    difference = loss * rng.choice(PIPES.head_differences)
    heads = PIPES.head - difference * rng.random(sources) * (np.arange(sources) > 0)
    headloss = str(rng.choice(PIPES.formulas, p=PIPES.formula_chances))
    low, high = PIPES.roughness[PIPES.formulas.index(headloss)]
    closed = ~layout.in_tree & _marked(rng, PIPES.closed_shares, len(pairs))
    closed[-sources:] = False
    pressures = rng.uniform(*PIPES.pressure, count)
    roughness = rng.uniform(low, high, len(pairs))
    largest_minor_loss = rng.choice(PIPES.largest_minor_losses)
    minor_losses = largest_minor_loss * rng.random(len(pairs))
    minor_losses *= rng.random(len(pairs)) < PIPES.minor_loss_chance
    network = Network(
        name="synthetic",
        node_names=[f"J{i + 1}" for i in range(count)] + [f"R{i + 1}" for i in range(sources)],
        link_names=[f"P{i + 1}" for i in range(len(pairs))],
        elevations=np.concatenate([PIPES.head - loss - pressures, heads]),
        coordinates=places,
        starts=layout.upstream,
        ends=layout.downstream,
        lengths=lengths,
        diameters=diameters,
        roughness=roughness,
        minor_losses=minor_losses,
        statuses=np.where(closed, CLOSED, OPEN),
        categories=tuple(Demand(i, float(d)) for i, d in enumerate(demands) if d),
        reservoirs=tuple(Reservoir(count + i, float(head)) for i, head in enumerate(heads)),
        headloss=headloss,
    )
    if rng.random() < elements:
        network = add_elements(rng, network, layout, loss)
    # Users draw pipes in either direction.
    flip = network.is_pipe & (rng.random(len(pairs)) < PIPES.reversed_chance)
    flip[list(network.check_valves)] = False
    starts = np.where(flip, network.ends, network.starts)
    ends = np.where(flip, network.starts, network.ends)
    return replace(network, starts=starts, ends=ends)


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _factors(rng: Generator, spreads: tuple[float, float], count: int) -> Floats:
    """Draw a spread from a range, and then log-normal factors with that spread."""
    spread = rng.uniform(*spreads)
    return rng.lognormal(0, spread, count)


def _marked(rng: Generator, shares: tuple[float, ...], count: int) -> NDArray[np.bool_]:
    """Mark about a share of so many things. The share is one of those given."""
    draws = rng.random(count)
    return draws < rng.choice(shares)


def _streets(rng: Generator, count: int) -> tuple[Floats, Integers]:
    """Return a spanning tree of a planar graph, plus a share of its other edges."""
    columns = max(2, round(np.sqrt(count * rng.uniform(*STREETS.aspect))))
    places = np.stack(np.divmod(np.arange(count), columns), axis=1).astype(float)
    grid = rng.random() < STREETS.grid_chance
    places += rng.normal(0, STREETS.grid_jitter if grid else STREETS.jitter, places.shape)
    triangles = Delaunay(places, qhull_options="QJ").simplices
    pairs = np.unique(np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1), axis=0)
    spans = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)
    cost_range = STREETS.grid_cost if grid else STREETS.cost
    costs = spans * rng.uniform(*cost_range, len(pairs))
    tree = minimum_spanning_tree(coo_array((costs, tuple(pairs.T)), shape=(count, count))).tocoo()
    in_tree = np.isin(pairs[:, 0] * count + pairs[:, 1], tree.row.astype(np.int64) * count + tree.col)
    spare = np.flatnonzero(~in_tree)[np.argsort(costs[~in_tree])][: round(STREETS.spare_edges * count)]
    loops = rng.choice(STREETS.loop_shares, p=STREETS.loop_chances)
    chosen = rng.permutation(spare)[: int(np.ceil(loops * len(spare)))]
    doubled = rng.poisson(STREETS.parallel_pipes * count) if loops else 0
    parallel = rng.choice(np.flatnonzero(in_tree), doubled)
    return places, pairs[np.concatenate([np.flatnonzero(in_tree), chosen, parallel])].astype(np.int64)


def _layout(pairs: Integers, lengths: Floats, demands: Floats, sources: int) -> SupplyTree:
    """Send each demand along its shortest path from a reservoir."""
    size = len(demands) + sources
    graph = coo_array((lengths, tuple(pairs.T)), shape=(size, size))
    distances, parents, _ = dijkstra(
        graph, directed=False, indices=np.arange(len(demands), size), min_only=True, return_predecessors=True
    )
    swap = distances[pairs[:, 0]] > distances[pairs[:, 1]]
    upstream, downstream = np.where(swap[:, None], pairs[:, ::-1], pairs).T
    served = np.concatenate([demands, np.zeros(sources)])
    order = np.argsort(distances)[sources:]
    for node in order[::-1]:
        served[parents[node]] += served[node]
    in_tree = parents[downstream] == upstream
    return SupplyTree(upstream.copy(), downstream.copy(), in_tree, served[downstream] * in_tree, order, parents)


def _diameters(
    rng: Generator, layout: SupplyTree, lengths: Floats, pairs: Integers, total: float
) -> tuple[Floats, float]:
    """Return diameters, from sized for their flow to unrelated to it, scaled to a drawn loss along the worst path."""
    carried = np.maximum(layout.flows, total * _log_uniform(rng, *PIPES.least_design_flow)) / total
    diameters = carried ** rng.uniform(*PIPES.sizing_power)
    diameters *= _factors(rng, PIPES.diameter_spread, len(pairs))
    if rng.random() < PIPES.catalogue_chance:
        diameters = PIPES.catalogue_ratio ** np.round(np.log(diameters) / np.log(PIPES.catalogue_ratio))
    stagnant = ~layout.in_tree & _marked(rng, PIPES.odd_shares, len(pairs))
    diameters *= np.where(stagnant, rng.choice(PIPES.odd_factors, len(pairs)), 1)

    lost = np.zeros(len(layout.parents))
    per_link = _SIZING_RESISTANCE * lengths * layout.flows**_FLOW_EXPONENT / diameters**_DIAMETER_EXPONENT
    np.maximum.at(lost, layout.downstream, per_link)
    for node in layout.order:
        lost[node] += lost[layout.parents[node]]
    loss = _log_uniform(rng, *PIPES.loss)
    return diameters * (lost.max() / loss) ** (1 / _DIAMETER_EXPONENT), loss
