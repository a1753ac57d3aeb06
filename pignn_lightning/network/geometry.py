"""Where to draw a network's nodes and links."""

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from pignn_lightning.network.network import Network

_PIVOTS = 30  # A graph with no coordinates is drawn from each node's distances to this many others.


def _has_coordinates(network: Network) -> bool:
    known = np.isfinite(network.coordinates.sum(axis=1))
    return bool(known.mean() >= 0.5 and np.ptp(network.coordinates[known], axis=0).any())


def positions(network: Network) -> NDArray[np.float64]:
    """Return the file's coordinates. A few missing ones go beside a neighbour; with none, the graph is laid out."""
    places = network.coordinates.copy()
    known = np.isfinite(places.sum(axis=1))
    if _has_coordinates(network):
        sources = np.concatenate([network.starts, network.ends])
        targets = np.concatenate([network.ends, network.starts])
        reach = known[sources] & ~known[targets]
        while reach.any():
            places[targets[reach]] = places[sources[reach]] + 0.01 * np.ptp(places[known], axis=0)
            known[targets[reach]] = True
            reach = known[sources] & ~known[targets]
        return np.where(known[:, None], places, places[known].mean(axis=0))
    # This is pivot multidimensional scaling (Brandes and Pich, 2006), which stays cheap on large networks.
    size = len(places)
    graph = coo_array((np.ones(len(network.starts)), (network.starts, network.ends)), shape=(size, size))
    pivots = np.linspace(0, size - 1, min(size, _PIVOTS)).astype(int)
    squares = np.minimum(shortest_path(graph.tocsr(), directed=False, unweighted=True, indices=pivots), size) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    _, strengths, axes = np.linalg.svd(centred, full_matrices=False)
    return axes[:2].T * np.sqrt(strengths[:2])


def paths(network: Network, places: NDArray[np.float64]) -> list[NDArray[np.float64]]:
    """Return the points of each link, from its start through its vertices to its end.

    `places` are the nodes' positions.
    """
    lines = list(np.stack([places[network.starts], places[network.ends]], axis=1))
    if not _has_coordinates(network):
        return lines
    for link, bends in network.vertices.items():
        line = np.array([lines[link][0], *bends, lines[link][1]])
        lines[link] = line[np.isfinite(line).all(axis=1)]
    return lines
