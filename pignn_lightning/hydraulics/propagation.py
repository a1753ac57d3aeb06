"""The paper's f2: heads from flows, by passing the highest head downstream (eqs. 6 and 7)."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics.graph import Graph
from pignn_lightning.hydraulics.kernels import buffers, tree
from pignn_lightning.hydraulics.kernels.lanes import WIDTH


def propagate(graph: Graph, known: Tensor, losses: Tensor, signed: Tensor, tolls: Tensor | None = None) -> Tensor:
    """The fixed point of h_v ← max(h_v, max_u h_u − ReLU(loss from u to v)), with known heads held.

    That recursion picks a best edge for each node, and the gradient follows those edges alone.

    Args:
        known: [nodes, samples], −∞ where the head is unknown.
        losses: [links, samples], φ(q̂) from each link's start to its end.
        signed: [1, samples]. Where true, the head changes along the chosen edges by the whole loss, not by
            its ReLU. A node behind a pump or with no inflow needs that; other nodes end up the same.
        tolls: [links, samples], added to the cost of choosing a link but not to its loss.
    """
    if not buffers.compiled(losses):
        return plain_propagate(graph, known, losses, signed, tolls)
    if losses.requires_grad or known.requires_grad:
        return _Propagate.apply(graph, known, losses, signed, tolls)
    return _run(graph, known, losses, signed, tolls)[0]


def _parents_and_drops(graph: Graph, edges: Tensor, losses: Tensor, signed: Tensor) -> tuple[Tensor, Tensor]:
    """Each node's parent (itself for a root) and the head lost on the way from it."""
    reached, edge = edges >= 0, edges.clamp(min=0)
    own = torch.arange(graph.nodes, device=edges.device)[:, None]
    parents = torch.where(reached, torch.cat([graph.starts, graph.ends])[edge], own)
    drops = torch.cat([losses, -losses]).gather(0, edge)
    return parents, torch.where(reached & (signed | (drops > 0)), drops, 0.0)


def best_edges(graph: Graph, known: Tensor, losses: Tensor, tolls: Tensor | None = None) -> tuple[Tensor, int]:
    """Run the recursion as the paper writes it. Returns each node's best edge, and the steps J it took."""
    sources, targets = torch.cat([graph.starts, graph.ends]), torch.cat([graph.ends, graph.starts])
    costs = torch.cat([losses, -losses]).relu() + (0 if tolls is None else tolls.repeat(2, 1))
    index = targets[:, None].expand_as(costs)
    numbers = torch.arange(len(costs), device=costs.device)[:, None]
    labels, edges = known, torch.full_like(known, -1, dtype=torch.int64)
    for steps in range(graph.nodes):  # noqa: B007
        messages = labels[sources] - costs
        best = labels.scatter_reduce(0, index, messages, "amax")
        better = (best > labels) & known.isinf()
        if not better.any():
            break
        offers = torch.where(messages == best[targets], numbers, -1)
        edges = torch.where(better, torch.full_like(edges, -1).scatter_reduce(0, index, offers, "amax"), edges)
        labels = torch.where(better, best, labels)
    return edges, steps


def plain_propagate(graph: Graph, known: Tensor, losses: Tensor, signed: Tensor, tolls: Tensor | None = None) -> Tensor:
    """The twin of the kernel: sum the drops along the tree of best edges by pointer jumping."""
    edges, _ = best_edges(graph, known.detach(), losses.detach(), tolls)
    parents, drops = _parents_and_drops(graph, edges, losses, signed)
    for _ in range(graph.nodes.bit_length()):
        drops, parents = drops + drops.gather(0, parents), parents.gather(0, parents)
    return known.gather(0, parents) - drops


def _run(graph: Graph, known: Tensor, losses: Tensor, signed: Tensor, tolls: Tensor | None) -> tuple[Tensor, Tensor]:
    samples = losses.shape[1]
    start = buffers.padded(known.expand(graph.nodes, samples))
    heads, edges = np.empty_like(start), np.empty_like(start)
    tree.propagate(
        graph.plan.starts,
        graph.plan.ends,
        graph.sweep,
        start,
        buffers.padded(losses),
        start[:0] if tolls is None else buffers.padded(tolls.expand_as(losses)),
        buffers.padded(signed.double().expand(1, samples)),
        buffers.scratch(3 * graph.nodes, WIDTH),
        np.empty(graph.nodes, dtype=np.int32),
        heads,
        edges,
    )
    return buffers.trimmed(heads, samples), buffers.trimmed(edges, samples)


class _Propagate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, graph: Graph, known: Tensor, losses: Tensor, signed: Tensor, tolls: Any) -> Tensor:
        heads, edges = _run(graph, known, losses, signed, tolls)
        ctx.graph = graph
        ctx.save_for_backward(edges.long(), losses, signed)
        return heads

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_heads: Tensor) -> tuple[None, Tensor, Tensor, None, None]:
        graph, (edges, losses, signed) = ctx.graph, ctx.saved_tensors
        parents, drops = _parents_and_drops(graph, edges, losses, signed)
        totals = by_heads.clone(memory_format=torch.contiguous_format)  # becomes the sum over each subtree
        tree.accumulate(parents.contiguous().numpy(), totals.numpy(), np.empty(graph.nodes, dtype=np.int64))
        passed = torch.where((edges >= 0) & (signed | (drops > 0)), totals, 0.0)
        by_edges = losses.new_zeros(2 * graph.links, losses.shape[1]).scatter_add_(0, edges.clamp(min=0), passed)
        return None, totals * (edges < 0), by_edges[graph.links :] - by_edges[: graph.links], None, None
