"""f2's head propagation and its gradient in kernels. The twin is `model.f2.propagate`."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from pignn_lightning.hydraulics.graph import Graph
from pignn_lightning.hydraulics.kernels import buffers
from pignn_lightning.hydraulics.kernels.compiler import inlined, kernel
from pignn_lightning.hydraulics.kernels.lanes import WIDTH, Array, Lanes, count, double, larger, load, store, where

# A node that has no best edge has one of these in its place.
_UNREACHED = -1.0
_KNOWN = -2.0


def propagate(graph: Graph, known: Tensor, losses: Tensor, signed: Tensor, penalties: Tensor | None = None) -> Tensor:
    if losses.requires_grad or known.requires_grad:
        return _Propagate.apply(graph, known, losses, signed, penalties)
    return _run(graph, known, losses, signed, penalties)[0]


@inlined
def _relax(work: Array, source: int, target: int, edge: float, cost: Lanes, drop: Lanes) -> int:
    """Offer `target` a message from `source`. Rows of `work` are label, head and edge for each node."""
    label = load(work, 3 * source, 0) - cost
    head = load(work, 3 * source + 1, 0) - drop
    old_label = load(work, 3 * target, 0)
    old_head = load(work, 3 * target + 1, 0)
    old_edge = load(work, 3 * target + 2, 0)
    is_better = (label > old_label) & (old_edge > _KNOWN)
    is_update = (old_edge == edge) & (head != old_head)
    take = is_better | is_update
    store(work, 3 * target, 0, where(take, label, old_label))
    store(work, 3 * target + 1, 0, where(take, head, old_head))
    store(work, 3 * target + 2, 0, where(take, edge, old_edge))
    return count(take)


@kernel
def _sweep(
    starts: Array,
    ends: Array,
    sweep: Array,
    known: Array,
    losses: Array,
    penalties: Array,
    signed: Array,
    work: Array,
    changed: Array,
    heads: Array,
    edges: Array,
) -> None:
    """Relax links in the order `sweep`, out and back, until nothing changes.

    `known` is −∞ where a head is unknown. `edges` receives each node's best edge: link l if it is reached
    along l, links + l if against it, and a negative number if it is known or never reached.
    """
    nodes = known.shape[0]
    links = len(starts)
    for lane in range(0, known.shape[1], WIDTH):
        for node in range(nodes):
            head = load(known, node, lane)
            changed[node] = -1
            store(work, 3 * node, 0, head)
            store(work, 3 * node + 1, 0, head)
            store(work, 3 * node + 2, 0, where(head > -np.inf, _KNOWN, double(_UNREACHED)))
        full = load(signed, 0, lane) > 0.0
        for turn in range(2 * nodes + 2):
            changes = 0
            for position in range(links):
                link = sweep[position if turn % 2 == 0 else links - 1 - position]
                start = np.int64(starts[link])
                end = np.int64(ends[link])
                if max(changed[start], changed[end]) < turn - 1:
                    continue  # neither end has changed since the last visit
                loss = load(losses, link, lane)
                penalty = load(penalties, link, lane) if penalties.shape[0] else double(0.0)
                along = larger(loss, 0.0)
                against = larger(0.0 - loss, 0.0)
                forth = _relax(work, start, end, link, along + penalty, where(full, loss, along))
                back = _relax(work, end, start, links + link, against + penalty, where(full, 0.0 - loss, against))
                changed[end] = turn if forth else changed[end]
                changed[start] = turn if back else changed[start]
                changes += forth + back
            if changes == 0:
                break
        for node in range(nodes):
            store(heads, node, lane, load(work, 3 * node + 1, 0))
            store(edges, node, lane, load(work, 3 * node + 2, 0))


@kernel
def _accumulate(parents: Array, totals: Array, waiting: Array) -> None:
    """Add each node's total to its parent's, leaves first. A root is its own parent."""
    nodes = parents.shape[0]
    for sample in range(parents.shape[1]):
        for node in range(nodes):
            waiting[node] = 0
        for node in range(nodes):
            waiting[parents[node, sample]] += 1  # a root waits on itself for ever
        for leaf in range(nodes):
            node = leaf
            while waiting[node] == 0:
                waiting[node] = -1
                parent = parents[node, sample]
                totals[parent, sample] += totals[node, sample]
                waiting[parent] -= 1
                node = parent


def _run(
    graph: Graph, known: Tensor, losses: Tensor, signed: Tensor, penalties: Tensor | None
) -> tuple[Tensor, Tensor]:
    samples = losses.shape[1]
    start = buffers.padded(known.expand(graph.nodes, samples))
    heads = np.empty_like(start)
    edges = np.empty_like(start)
    _sweep(
        graph.plan.starts,
        graph.plan.ends,
        graph.sweep,
        start,
        buffers.padded(losses),
        start[:0] if penalties is None else buffers.padded(penalties.expand_as(losses)),
        buffers.padded(signed.double().expand(1, samples)),
        buffers.scratch(3 * graph.nodes, WIDTH),
        np.empty(graph.nodes, dtype=np.int32),
        heads,
        edges,
    )
    return buffers.trimmed(heads, samples), buffers.trimmed(edges, samples)


class _Propagate(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, graph: Graph, known: Tensor, losses: Tensor, signed: Tensor, penalties: Any) -> Tensor:
        heads, edges = _run(graph, known, losses, signed, penalties)
        ctx.graph = graph
        ctx.save_for_backward(edges.long(), losses, signed)
        return heads

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, by_heads: Tensor) -> tuple[None, Tensor, Tensor, None, None]:
        graph = ctx.graph
        edges, losses, signed = ctx.saved_tensors
        reached = edges >= 0
        edge = edges.clamp(min=0)
        parents = torch.where(reached, torch.cat([graph.starts, graph.ends])[edge], torch.arange(graph.nodes)[:, None])
        totals = by_heads.clone(memory_format=torch.contiguous_format)  # This becomes the sum over each subtree.
        _accumulate(parents.contiguous().numpy(), totals.numpy(), np.empty(graph.nodes, dtype=np.int64))
        passed = torch.where(reached & (signed | (torch.cat([losses, -losses]).gather(0, edge) > 0)), totals, 0.0)
        by_edges = losses.new_zeros(2 * graph.links, losses.shape[1]).scatter_add_(0, edge, passed)
        return None, totals * ~reached, by_edges[graph.links :] - by_edges[: graph.links], None, None
