"""The routed rule's two sweeps: down from the sources for heads, as in f2, and back up to them for mass balance.

Flows are in m³/s and heads in m. Tensors are [links or nodes, samples], and are flattened as in `graph.py`.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.sparse.csgraph import breadth_first_order, minimum_spanning_tree
from torch import Tensor
from torch.nn.functional import pad

from pignn_lightning.model.kernels import sweep as kernels
from pignn_lightning.model.kernels.twins import faster_on_cpu
from pignn_lightning.model.routed.graph import GROUND, BatchGraph, adjacency


@faster_on_cpu(kernels.sweep)
def sweep(values: Tensor, shares: Tensor, senders: Tensor, receivers: Tensor) -> Tensor:
    """Return the totals of a sweep.

    Each node's total is its own value, plus a share of the sender's total for each pipe that it receives by.

    The pipes form no cycle, and each is listed after all that its sender receives by. So one pass in that order
    finds the totals, as the kernel does. Here all pipes pass their shares at once, as often as the longest path needs.
    """
    totals = values
    waiting = torch.ones_like(values, dtype=torch.bool)
    while waiting.any():
        totals = values.index_add(0, receivers, shares * totals[senders])
        waiting = torch.zeros_like(waiting).index_fill(0, receivers[waiting[senders]], True)
    return totals


@dataclass(frozen=True)
class Order:
    """This is an order of the nodes that begins at the sources. Each pipe feeds its later node from its earlier one."""

    graph: BatchGraph
    directions: Tensor  # [links, samples]: 1 if a pipe feeds its end, −1 if its start, and 0 between two sources
    pipes: Tensor  # the pipes that feed a junction, in the order of the junctions
    upstream: Tensor  # the earlier node of each of these pipes
    downstream: Tensor

    @classmethod
    def of(cls, graph: BatchGraph, conductances: Tensor) -> "Order":
        """Walk outwards along the spanning tree of greatest conductance, so that each junction has a good feed."""
        pairs = graph.grounded()
        resistances = adjacency(pairs, conductances.flatten().numpy(), graph.junctions + 1).power(-1.0)
        walk = breadth_first_order(minimum_spanning_tree(resistances), GROUND, False, return_predecessors=False)
        ranks = np.empty_like(walk)
        ranks[walk] = np.arange(len(walk))
        at_starts, at_ends = torch.from_numpy(ranks[pairs])
        directions = (at_ends - at_starts).sign()
        pipes = torch.maximum(at_starts, at_ends).argsort(stable=True)
        pipes = pipes[directions[pipes] != 0]
        return cls(
            graph=graph,
            directions=directions.double().view(conductances.shape),
            pipes=pipes,
            upstream=torch.where(directions > 0, graph.starts, graph.ends)[pipes],
            downstream=torch.where(directions > 0, graph.ends, graph.starts)[pipes],
        )

    def listed(self, values: Tensor) -> Tensor:
        """Turn values [links, samples] into a value for each of `pipes`."""
        return values.flatten().index_select(0, self.pipes)

    def unlisted(self, values: Tensor) -> Tensor:
        """Turn a value for each of `pipes` into values [links, samples], with zero for a pipe between two sources."""
        return values.new_zeros(self.directions.numel()).index_copy(0, self.pipes, values).view_as(self.directions)

    def summed(self, values: Tensor) -> Tensor:
        """Return, as [nodes · samples], the sum of listed values over the pipes that feed each node."""
        return values.new_zeros(self.graph.nodes).index_add(0, self.downstream, values)


@dataclass(frozen=True)
class Routes:
    """This is an order with shares p, which sum to 1 over the pipes that feed a junction."""

    order: Order
    shares: Tensor  # for each of the order's pipes

    @classmethod
    def of(cls, order: Order, weights: Tensor) -> "Routes":
        """Return routes with shares in proportion to positive weights [links, samples]."""
        weights = order.listed(weights)
        return cls(order, weights / order.summed(weights).index_select(0, order.downstream))

    def down(self, losses: Tensor, fixed_heads: Tensor) -> Tensor:
        """Return the heads: each junction's is the p-weighted mean, over its feeds, of the head upstream less
        the loss.
        """
        order = self.order
        falls = order.summed(self.shares * order.listed(losses * order.directions))
        values = pad(fixed_heads.flatten(), (order.graph.junctions, 0)) - falls
        return sweep(values, self.shares, order.upstream, order.downstream).view(-1, losses.shape[1])

    def up(self, needs: Tensor) -> Tensor:
        """Return the flows that bring each junction what it needs: it asks its feeds for that, with all that it passes
        on.
        """
        order = self.order
        values = pad(needs.flatten(), (0, order.graph.nodes - order.graph.junctions))
        totals = sweep(values, self.shares.flip(0), order.downstream.flip(0), order.upstream.flip(0))
        return order.unlisted(self.shares * totals.index_select(0, order.downstream)) * order.directions
