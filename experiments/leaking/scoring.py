"""Which alarms found which leaks."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from experiments.leaking.town import Hole
from pignn_lightning.network.network import Network

REACH = 300.0  # m


def distance(network: Network, first: str, second: str) -> float:
    """Along the pipes, between the middles of two of them, in m."""
    if first == second:
        return 0.0
    links = [network.link_names.index(name) for name in (first, second)]
    lengths = np.where(network.is_pipe, network.lengths, 1e-6)
    longest_first = np.argsort(-lengths)  # so that the shortest of parallel pipes is the one kept
    edges = {(network.starts[link], network.ends[link]): lengths[link] for link in longest_first}
    graph = csr_array((list(edges.values()), tuple(np.array(list(edges)).T)), shape=(len(network.node_names),) * 2)
    sources, targets = ([network.starts[link], network.ends[link]] for link in links)
    between = dijkstra(graph, directed=False, indices=sources, min_only=True)[targets].min()
    return float(between + lengths[links].sum() / 2)


def matches(network: Network, holes: Sequence[Hole], alarms: Sequence[tuple[float, str]]) -> dict[int, int]:
    """For each hole that was found, the alarm that found it. An alarm is a time and a pipe.

    Earliest first, each alarm finds the nearest hole within reach that is running and not yet found. Any other is
    false.
    """
    found: dict[int, int] = {}
    for number, (time, pipe) in sorted(enumerate(alarms), key=lambda item: item[1][0]):
        running = [i for i, hole in enumerate(holes) if hole.start <= time <= hole.end and i not in found]
        gaps = {i: distance(network, pipe, holes[i].pipe) for i in running}
        if gaps and min(gaps.values()) <= REACH:
            found[min(gaps, key=gaps.__getitem__)] = number
    return found
