"""Seeded random networks of pipes and reservoirs, from trees to dense grids."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import Delaunay

from pignn_lightning.data.synthetic.elements import SupplyTree, add_elements
from pignn_lightning.network.elements import CLOSED, OPEN, Demand, Reservoir
from pignn_lightning.network.network import Network

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_HEAD = 100.0  # m, at the highest reservoir


def synthetic_network(seed: int | list[int], junctions: tuple[int, int] = (15, 300), elements: float = 0.0) -> Network:
    """A network with a log-uniform number of junctions. `elements` is the chance of pumps, valves and so on."""
    rng = np.random.default_rng(seed)
    count = round(_log_uniform(rng, *junctions))
    sources = min(int(rng.choice([1, 1, 1, 2, 3, 4])) + count // 2000, count)
    places, pairs = _streets(rng, count)
    feeds = rng.choice(count, sources, replace=False)
    places = np.concatenate([places, places[feeds] + 0.4]) * _log_uniform(rng, 30, 800)
    pairs = np.concatenate([pairs, np.stack([count + np.arange(sources), feeds], axis=1)])
    lengths = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1) + 1
    lengths *= rng.lognormal(0, rng.uniform(0, 0.8), len(pairs))
    lengths[rng.random(len(pairs)) < rng.choice([0, 0.03])] = 1.0  # connecting pieces

    demands = _log_uniform(rng, 3e-5, 3e-2) * rng.lognormal(0, rng.uniform(0, 1.5), count)
    demands[1:] *= rng.random(count - 1) >= rng.choice([0, 0.05, 0.3, 0.7])
    layout = _layout(pairs, lengths, demands, sources)
    diameters, loss = _diameters(rng, layout, lengths, pairs, demands.sum())
    demands[1:] *= np.where(rng.random(count - 1) < rng.choice([0, 0, 0, 0.02]), -1, 1)

    # Unequal reservoirs drive water from one to another.
    heads = _HEAD - loss * rng.choice([0, 0.2, 1]) * rng.random(sources) * (np.arange(sources) > 0)
    headloss = str(rng.choice(["H-W", "D-W", "C-M"], p=[0.75, 0.18, 0.07]))
    low, high = {"H-W": (70, 150), "D-W": (1e-6, 1e-3), "C-M": (0.009, 0.016)}[headloss]
    closed = ~layout.in_tree & (rng.random(len(pairs)) < rng.choice([0, 0, 0, 0.1]))
    closed[-sources:] = False
    network = Network(
        name="synthetic",
        node_names=[f"J{i + 1}" for i in range(count)] + [f"R{i + 1}" for i in range(sources)],
        link_names=[f"P{i + 1}" for i in range(len(pairs))],
        elevations=np.concatenate([_HEAD - loss - rng.uniform(15, 45, count), heads]),
        coordinates=places,
        starts=layout.upstream,
        ends=layout.downstream,
        lengths=lengths,
        diameters=diameters,
        roughness=rng.uniform(low, high, len(pairs)),
        minor_losses=rng.choice([0, 0, 0, 5]) * rng.random(len(pairs)) * (rng.random(len(pairs)) < 0.3),
        statuses=np.where(closed, CLOSED, OPEN),
        categories=tuple(Demand(i, float(d)) for i, d in enumerate(demands) if d),
        reservoirs=tuple(Reservoir(count + i, float(head)) for i, head in enumerate(heads)),
        headloss=headloss,
    )
    if rng.random() < elements:
        network = add_elements(rng, network, layout, loss)
    # Users draw pipes in either direction.
    flip = network.is_pipe & (rng.random(len(pairs)) < 0.5)
    flip[list(network.check_valves)] = False
    starts = np.where(flip, network.ends, network.starts)
    ends = np.where(flip, network.starts, network.ends)
    return replace(network, starts=starts, ends=ends)


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _streets(rng: Generator, count: int) -> tuple[Floats, Integers]:
    """A spanning tree of a planar graph, plus a share of its other edges."""
    columns = max(2, round(np.sqrt(count * rng.uniform(1, 3))))
    places = np.stack(np.divmod(np.arange(count), columns), axis=1).astype(float)
    grid = rng.random() < 0.35
    places += rng.normal(0, 0.03 if grid else 0.5, places.shape)
    triangles = Delaunay(places, qhull_options="QJ").simplices
    pairs = np.unique(np.sort(triangles[:, [[0, 1], [1, 2], [2, 0]]].reshape(-1, 2), axis=1), axis=0)
    spans = np.linalg.norm(places[pairs[:, 0]] - places[pairs[:, 1]], axis=1)
    costs = spans * rng.uniform(1, 1.2 if grid else 2, len(pairs))
    tree = minimum_spanning_tree(coo_array((costs, tuple(pairs.T)), shape=(count, count))).tocoo()
    in_tree = np.isin(pairs[:, 0] * count + pairs[:, 1], tree.row.astype(np.int64) * count + tree.col)
    spare = np.flatnonzero(~in_tree)[np.argsort(costs[~in_tree])][: round(0.95 * count)]
    loops = rng.choice([0, 0.05, 0.2, 0.4, 0.6, 1], p=[0.02, 0.15, 0.28, 0.28, 0.17, 0.1])
    chosen = rng.permutation(spare)[: int(np.ceil(loops * len(spare)))]
    twins = rng.choice(np.flatnonzero(in_tree), rng.poisson(0.01 * count) if loops else 0)  # parallel pipes
    return places, pairs[np.concatenate([np.flatnonzero(in_tree), chosen, twins])].astype(np.int64)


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
    """Anything from sized for their flow to unrelated to it, scaled to a drawn loss along the worst path."""
    carried = np.maximum(layout.flows, total * _log_uniform(rng, 1e-3, 1e-1)) / total
    diameters = carried ** rng.uniform(0, 0.5) * rng.lognormal(0, rng.uniform(0, 0.55), len(pairs))
    if rng.random() < 0.5:  # a catalogue of sizes
        diameters = 1.3 ** np.round(np.log(diameters) / np.log(1.3))
    stagnant = ~layout.in_tree & (rng.random(len(pairs)) < rng.choice([0, 0, 0.1]))
    diameters *= np.where(stagnant, rng.choice([0.2, 4], len(pairs)), 1)

    lost = np.zeros(len(layout.parents))
    per_link = 1.5e-3 * lengths * layout.flows**1.852 / diameters**4.871  # Hazen-Williams at C = 120
    np.maximum.at(lost, layout.downstream, per_link)
    for node in layout.order:
        lost[node] += lost[layout.parents[node]]
    loss = _log_uniform(rng, 0.3, 80)
    return diameters * (lost.max() / loss) ** (1 / 4.871), loss
