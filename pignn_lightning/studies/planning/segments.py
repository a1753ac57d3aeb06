"""Valve segments: the least parts of a network that its isolation valves can shut off."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pignn_lightning.errors import InputError, printable
from pignn_lightning.network.network import Network
from pignn_lightning.simulation.scenarios import numbers_of


class Segment(NamedTuple):
    """One valve segment. Its links and nodes are given by their numbers."""

    links: list[int]
    nodes: list[int]
    #: These valves shut it off. Each is given as its link and the node that it stands beside.
    valves: list[tuple[int, int]]

    @property
    def closed_links(self) -> list[int]:
        """Return the segment's own links, and those outside it that have one of its valves."""
        return sorted({*self.links, *(link for link, _ in self.valves)})


def segments_of(network: Network, isolation_valves: Any) -> list[Segment]:
    """Find the valve segments.

    Every link and node is in one segment. They come in the order of their first links; those with none come last.

    Links and nodes are the vertices of a graph here, in which a link is joined to each end where it has no valve.
    """
    valves = _checked(network, isolation_valves)
    links = len(network.link_names)
    ends = [(link, int(node)) for link in range(links) for node in (network.starts[link], network.ends[link])]
    joints = np.array([(link, links + node) for link, node in ends if (link, node) not in valves], dtype=int)
    size = links + len(network.node_names)
    graph = coo_array((np.ones(len(joints)), tuple(joints.reshape(-1, 2).T)), shape=(size, size))
    labels = connected_components(graph, directed=False)[1].tolist()
    segments = {label: Segment([], [], []) for label in dict.fromkeys(labels)}
    for link, label in enumerate(labels[:links]):
        segments[label].links.append(link)
    for node, label in enumerate(labels[links:]):
        segments[label].nodes.append(node)
    for link, node in sorted(valves):
        if labels[link] != labels[links + node]:  # a valve with the same segment on both sides shuts nothing off
            segments[labels[link]].valves.append((link, node))
            segments[labels[links + node]].valves.append((link, node))
    return list(segments.values())


def _checked(network: Network, given: Any) -> set[tuple[int, int]]:
    pairs = _pairs(given)
    links = numbers_of(network, [link for link, _ in pairs], "link", "isolation_valves")
    nodes = numbers_of(network, [node for _, node in pairs], "node", "isolation_valves")
    for link, node in zip(links, nodes, strict=True):
        if node not in (network.starts[link], network.ends[link]):
            raise InputError(
                f"isolation_valves has a valve on link {printable(network.link_names[link])} beside node "
                f"{printable(network.node_names[node])}, which is not an end of that link."
            )
    return set(zip(links, nodes, strict=True))


def _pairs(given: Any) -> list[tuple[Any, Any]]:
    if hasattr(given, "columns"):
        columns = {str(column).strip().lower(): column for column in given.columns}
        link = columns.get("pipe", columns.get("link"))
        if link is not None and "node" in columns:
            return list(zip(given[link], given[columns["node"]], strict=True))
    elif isinstance(given, Iterable):
        rows = [tuple(row) if isinstance(row, Iterable) and not isinstance(row, str) else () for row in given]
        if all(len(row) == 2 for row in rows):
            return [(row[0], row[1]) for row in rows]
    raise InputError(
        "isolation_valves must be pairs of a link's ID and a node's, or a data frame with the columns pipe and node."
    )
